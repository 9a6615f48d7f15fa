"""Evaluating an objective side by side, in other processes or on a cluster."""
