"""A local quadratic model of an objective that has only noisy values, fitted to all nearby past values."""
