"""Constraints that can only be sampled: their forms, their samples, and the model that steps see."""
