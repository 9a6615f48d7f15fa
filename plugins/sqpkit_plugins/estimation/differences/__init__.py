"""Derivatives by finite differences of values, inside the bounds, with their truncation error."""
