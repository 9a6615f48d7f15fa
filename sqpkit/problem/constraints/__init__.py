"""Bounds and constraints in SciPy's forms, their Jacobians, and differences within the bounds."""
