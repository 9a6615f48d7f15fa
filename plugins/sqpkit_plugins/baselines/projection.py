"""Projection onto a problem's constraints and bounds, for the stochastic gradient methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqpkit import Problem
from sqpkit.plugin import Array

_NEWTON_STEPS, _BACKTRACKS, _RELINEARISATIONS = 50, 30, 50
_ACCURACY = 1e-12
_SHIFT = 1e-10
"""Relative. It keeps the dual Hessian regular when rows are dependent, or their variables clipped."""


class Projection:
    """The nearest feasible point, in the norm ``sqrt(sum(step**2 / weights))``.

    Each finite limit of a constraint is one row of ``A x <= b``, or ``A x = b``. For multipliers m, the
    nearest point within the bounds is ``clip(target - weights * (A' m))``. Projected Newton steps on the
    dual find m, from where the last call left it.
    """

    def __init__(self, problem: Problem) -> None:
        self._constraints, self._box = rows, _ = problem.constraints, problem.bounds
        above = np.flatnonzero(rows.upper < np.inf)
        below = np.flatnonzero((rows.lower > -np.inf) & (rows.lower < rows.upper))
        self._rows, self._signs = np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])
        self._limits = np.r_[rows.upper[above], -rows.lower[below]]
        self._least = np.where((rows.lower == rows.upper)[self._rows], -np.inf, 0.0)
        self._multipliers = np.zeros(len(self._rows))
        self._linear: tuple[Any, Array] | None = None

    def step(self, x: Array, target: Array, weights: Array) -> Array:
        """The point nearest to ``target`` under the constraints as linearised at ``x``."""
        if not len(self._rows):
            return self._box.clip(target)
        matrix, limits = self._linear or self._linearise(x)
        lengths = (matrix * matrix) @ weights
        lengths = np.where(lengths > 0, lengths, 1.0)
        rounding = _ACCURACY * (abs(matrix) @ np.abs(x) + np.abs(limits))

        def dual(multipliers: Array) -> tuple[float, Array, Array, Array]:
            free = target - weights * (multipliers @ matrix)
            point = self._box.clip(free)
            residual = matrix @ point - limits
            return (
                (point - target) ** 2 @ (0.5 / weights) + multipliers @ residual,
                point,
                residual,
                point == free,
            )

        multipliers = self._multipliers
        value, point, residual, inside = dual(multipliers)
        for _ in range(_NEWTON_STEPS):
            working = (multipliers > self._least) | (residual > 0)
            if (np.abs(residual) <= rounding)[working].all():
                break
            change = np.zeros(len(multipliers))
            change[working] = _solve(
                matrix[working], weights * inside, _SHIFT * lengths[working], residual[working]
            )
            for _ in range(_BACKTRACKS):
                trial = np.maximum(multipliers + change, self._least)
                reached = dual(trial)
                # A concave function that still rises has risen. That test survives rounding.
                if reached[0] > value or reached[2] @ (trial - multipliers) >= 0:
                    break
                change /= 4
            else:
                break
            multipliers, (value, point, residual, inside) = trial, reached
        self._multipliers = multipliers if np.isfinite(multipliers).all() else np.zeros(len(multipliers))
        return point

    def restore(self, x: Array, weights: Array) -> Array:
        """A feasible point near ``x``, by Gauss-Newton steps."""
        for _ in range(_RELINEARISATIONS):
            self._multipliers = np.zeros(len(self._rows))
            earlier, x = x, self.step(x, x, weights)
            if self._constraints.linear or np.array_equal(x, earlier):
                break
        return x

    def _linearise(self, x: Array) -> tuple[Any, Array]:
        matrix = self._constraints.jacobian(x)[self._rows] * self._signs[:, None]
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
        linear = matrix, self._limits - self._signs * self._constraints.values(x)[self._rows] + matrix @ x
        self._linear = linear if self._constraints.linear else None
        return linear


def _solve(rows: Any, weights: Array, shifts: Array, right: Array) -> Array:
    """Solve with ``rows @ diag(weights) @ rows.T + diag(shifts)``."""
    gram = (rows * weights) @ rows.T
    if isinstance(gram, np.ndarray):
        return (
            right / (gram[0] + shifts) if len(right) == 1 else np.linalg.solve(gram + np.diag(shifts), right)
        )
    from scipy.sparse import diags_array, linalg

    return linalg.spsolve((gram + diags_array(shifts)).tocsc(), right)
