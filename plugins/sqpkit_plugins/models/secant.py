"""The constraints' share of a secant of the Lagrangian."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Point


def constraint_secant(earlier: Point, later: Point, multipliers: Array) -> Array:
    """``(G(later) - G(earlier)).T @ lambda``, which makes the objective gradient's change the Lagrangian's.

    Both ends take the same multipliers, ``later``'s, so that they belong to one function.
    """
    zero, earlier = np.zeros(len(later.x)), later.like(earlier)
    return later.lagrangian_gradient(zero, multipliers) - earlier.lagrangian_gradient(zero, multipliers)
