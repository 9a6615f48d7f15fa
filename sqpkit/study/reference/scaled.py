"""A problem's true form without units, so that one set of tolerances serves every problem."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from sqpkit.errors import NonFinite
from sqpkit.linalg.arrays import Array, densify
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.finite_differences import shifted
from sqpkit.problem.problem import Problem

LARGEST_DENSE = 2000
"""Above this many variables nothing takes an evaluation for each variable, or a dense Hessian."""

_SECANT = 1e-2
"""The share of a unit over which curvature is measured: wide enough to pass over kinks."""
_MOST_CHANGE = 1e3
"""What one secant may change a unit by. Over the wrong width it gives only the direction."""
_PASSES = 4


class Scaled:
    """The problem in ``y = x / units``, near ``x``.

    The objective is divided by ``size`` and has unit curvature in each variable in which it has any. Each
    constraint's gradient has length 1.
    """

    def __init__(self, problem: Problem, x: Array, size: float, units: Array) -> None:
        from scipy import sparse

        self._truth = problem.truth()
        self._rows, self._box = self._truth.constraints, problem.bounds
        self.size, self.units = size, units.copy()
        if len(x) <= LARGEST_DENSE:
            self._measure_units(x)
        self.box = Box(self._box.lower / self.units, self._box.upper / self.units)
        lengths = np.sqrt(sparse.csr_array(self._rows.jacobian(x)).power(2) @ self.units**2)
        self.row_units = np.where(lengths > 0, lengths, 1.0)
        self.lower, self.upper = self._rows.lower / self.row_units, self._rows.upper / self.row_units

    def x(self, y: Array) -> Array:
        return self._box.clip(y * self.units)

    def value(self, y: Array) -> float:
        try:
            return self._truth.value(self.x(y)) / self.size
        except NonFinite:
            return math.inf

    def gradient(self, y: Array) -> Array:
        return self._truth.gradient(self.x(y)) * (self.units / self.size)

    def rows(self, y: Array) -> Array:
        return self._rows.values(self.x(y)) / self.row_units

    def jacobian(self, y: Array) -> Any:
        return self._rows.jacobian(self.x(y)) * self.units / self.row_units[:, None]

    def dense_jacobian(self, y: Array) -> Array:
        return densify(self.jacobian(y))

    def excess(self, y: Array) -> Array:
        """How far each row is above its upper limit, or (negative) below its lower."""
        rows = self.rows(y)
        return rows - np.clip(rows, self.lower, self.upper)

    def lagrangian_gradient(self, y: Array, multipliers: Array) -> Array:
        return (
            self.gradient(y) + self._rows.jacobian(self.x(y)).T @ (multipliers / self.row_units) * self.units
        )

    def _measure_units(self, x: Array) -> None:
        """Make each unit ``sqrt(size / curvature)``, by secants whose width follows the unit."""
        gradient, above, below = self._truth.gradient(x), self._box.upper - x, x - self._box.lower
        for index in np.flatnonzero(above + below > 0).tolist():
            for _ in range(_PASSES):
                unit, change = self.units[index], 1 / _MOST_CHANGE
                width = _SECANT * unit
                step = (
                    min(width, above[index] / 2)
                    if above[index] >= below[index]
                    else -min(width, below[index] / 2)
                )
                with contextlib.suppress(NonFinite):
                    rise = abs(self._truth.gradient(shifted(x, index, step))[index] - gradient[index])
                    curved = rise > 1e-8 * abs(gradient[index])
                    change = math.sqrt(self.size * abs(step) / rise) / unit if curved else 1.0
                self.units[index] *= min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
                if _SECANT < change < 1 / _SECANT:
                    break
