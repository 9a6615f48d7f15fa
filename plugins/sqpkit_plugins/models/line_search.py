"""The merit function ``tau f + |c|_1`` of the line-search methods."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array, Point, norm


def merit_norm(point: Point, values: Array) -> float:
    """The norm of constraint values in the merit function used at ``point``.

    It is the 1-norm, except under a rank-deficient Jacobian, where a least-squares step may raise that.
    There it is the 2-norm.
    """
    return float(np.abs(values).sum()) if point.geometry.full_rank else norm(values)


def largest_weight(reduction: float, excess: float, sigma: float) -> float:
    """The largest weight of the objective (tau) that keeps the share ``sigma`` of the reduction."""
    return (1 - sigma) * reduction / excess if excess > 0 and reduction > 0 else math.inf
