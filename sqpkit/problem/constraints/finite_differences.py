"""Finite differences that never leave the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sqpkit.linalg.arrays import Array, norm
from sqpkit.problem.constraints.bounds import Box


def stencil(x: Array, spacing: Array | float, box: Box) -> tuple[Array, Array]:
    """A second-order formula for each partial derivative: offsets of shape (d, 2), weights of shape (d, 3).

    The derivative in variable j is ``weights[j] @ (f(x), f(x + a e_j), f(x + b e_j))`` with
    ``a, b = offsets[j]``. It is central where there is room and one-sided near a bound. A fixed variable
    gets zeros.
    """
    below, above = x - box.lower, box.upper - x
    central = np.minimum(spacing, np.minimum(below, above))
    sided = np.minimum(spacing, np.maximum(below, above) / 2)
    is_central = central >= sided / 2
    inward = np.where(above >= below, sided, -sided)
    offsets = np.where(is_central, [-central, central], [inward, 2 * inward])
    # Take the offsets that rounding really produces, shaded so that adding them back stays inside.
    near, far = np.clip(x + 0.999 * offsets, box.lower, box.upper) - x
    moves = (near != 0) & (far != 0) & (near != far)
    a, b = np.where(moves, near, 1.0), np.where(moves, far, 2.0)
    weights = np.array([np.where(is_central, 0, -(a + b) / (a * b)), b / (a * (b - a)), a / (b * (a - b))])
    weights[1:] = np.where(is_central, np.array([-1 / (b - a), 1 / (b - a)]), weights[1:])
    return (np.array([near, far]) * moves).T, (weights * moves).T


def shifted(x: Array, index: int, offset: float) -> Array:
    """A copy of ``x`` with one entry moved."""
    moved = x.copy()
    moved[index] += offset
    return moved


def difference_jacobian(
    function: Callable[[Array], Array], x: Array, box: Box, precision: float, units: Array | float = 1.0
) -> Array:
    """The derivative of an exact function whose outputs have relative error ``precision``; variables last."""
    offsets, weights = stencil(x, precision ** (1 / 3) * np.maximum(units, np.abs(x)), box)
    centre = function(x) if weights[:, 0].any() else 0.0
    columns = [
        w[0] * centre + w[1] * function(shifted(x, j, a)) + w[2] * function(shifted(x, j, b))
        for j, ((a, b), w) in enumerate(zip(offsets, weights, strict=True))
    ]
    return np.stack(columns, axis=-1)


def directional_pair(x: Array, vector: Array, spacing: float, box: Box) -> tuple[Array, Array, float]:
    """Points ``a, b`` inside the bounds and a length h with ``b - a == h * vector``, to difference along it.

    One of them is ``x`` where possible. They are about ``spacing`` apart.
    """
    length = spacing / (norm(vector) or 1.0)
    if not box.bounded:
        return x, x + length * vector, length
    vector = np.where(box.lower < box.upper, vector, 0.0)
    moving = vector != 0
    length = np.min((box.upper - box.lower)[moving] / np.abs(vector[moving]) / 2, initial=length)
    end = np.clip(x + length * vector, box.lower, box.upper)
    start = np.where(end == x + length * vector, x, np.clip(end - length * vector, box.lower, box.upper))
    return start, end, float(length)
