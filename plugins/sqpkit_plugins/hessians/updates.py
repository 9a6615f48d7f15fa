"""Powell's damping, which keeps a BFGS update positive definite."""

from __future__ import annotations

from sqpkit.plugin import Array

DAMPING = 0.2
"""Powell's value (Nocedal and Wright, procedure 18.2)."""


def damped(step: Array, change: Array, predicted: Array, share: float = DAMPING) -> Array:
    """The change y, moved toward the model's ``predicted`` Bs until ``s.y >= share * s.Bs``."""
    measured, modelled = step.dot(change), step.dot(predicted)
    if measured >= share * modelled:
        return change
    return predicted + (change - predicted) * ((1 - share) * modelled / (modelled - measured))
