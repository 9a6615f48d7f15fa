"""Gradients measured by what they are worth in the objective."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Point, State

_FLAT = 1e-12
"""The least curvature assumed, as a share of the greatest."""


def decrements(state: State, point: Point, errors: Array, diagonal: Array) -> tuple[float, float]:
    """``r' inv(|H|) r`` for the residual r at ``point``, and the sum of the same over the rows of ``errors``.

    That is twice the decrease of a Newton step on the null space. On the large-scale path ``diagonal``, in
    the user's variables, stands for H.
    """
    rows = np.vstack([state.residual, point.lift(errors)])
    if point.geometry.basis is None:
        bends = point.lift(np.sqrt(diagonal)) ** 2
        rows[1:] = point.geometry.project(rows[1:])
        squares = rows[:, bends > 0] ** 2 @ (1 / bends[bends > 0])
    else:
        values, vectors = state.tangent.spectrum
        squares = (rows @ vectors) ** 2 @ (1 / (np.abs(values) + _FLAT * np.abs(values).max(initial=1e-100)))
    return float(squares[0]), float(squares[1:].sum())
