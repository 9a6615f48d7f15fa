"""What quasi-Newton updates share: the secant pair of the Lagrangian, and Powell's damping."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Point, State

DAMPING = 0.2
"""Powell's value (Nocedal and Wright, procedure 18.2)."""


def constraint_secant(earlier: Point, state: State) -> Array:
    """``(G(x) - G(earlier)).T @ lambda``, which makes the objective gradient's change the Lagrangian's.

    Both ends take the new multipliers, so that they belong to one function.
    """
    zero, multipliers = np.zeros(len(state.x)), state.multipliers
    return state.point.lagrangian_gradient(zero, multipliers) - earlier.lagrangian_gradient(zero, multipliers)


def damped(step: Array, change: Array, predicted: Array, share: float = DAMPING) -> Array:
    """The change y, moved toward the model's ``predicted`` Bs until ``s.y >= share * s.Bs``."""
    measured, modelled = step.dot(change), step.dot(predicted)
    if measured >= share * modelled:
        return change
    return predicted + (change - predicted) * ((1 - share) * modelled / (modelled - measured))
