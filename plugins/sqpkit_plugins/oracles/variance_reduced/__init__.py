"""Oracles that evaluate one batch at several points, so that most of its noise cancels."""
