"""The unknowns of a problem with bounds or inequalities, and the barrier on their limits."""

from __future__ import annotations

import numpy as np

from sqpkit.linalg.arrays import EPSILON, Array
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.jacobians import Mask
from sqpkit.problem.constraints.stacked import Constraints

_NEAREST = 1e-40
_FARTHEST = 1e100
_PUSH = 1e-2
_MANY_ROWS = 50
"""About where dense factorisations, cubic in the rows, begin to cost more than sparse ones."""
_RANGE = 10
"""A barrier term ends at this distance, times the size of its limit if that is over 1."""


class Layout:
    """The variables that are not fixed, then a slack for each inequality, which stands for the row's value.

    Arrays of distances have two rows: to the lower limits, and to the upper ones.
    """

    def __init__(self, constraints: Constraints, box: Box) -> None:
        self.constraints, self.box = constraints, box
        self.free = _has_interior(box.lower, box.upper)
        # Steps need an entry, even if it cannot move.
        self.free[0] |= not self.free.any()
        self.slacked = _has_interior(constraints.lower, constraints.upper)
        self.variables = int(np.count_nonzero(self.free))
        slacks = int(np.count_nonzero(self.slacked))
        self.sparse = slacks >= _MANY_ROWS and slacks > 2 * self.variables
        """Whether to factor sparsely even in a small problem, as the working Jacobian is mostly slacks."""
        self.lower = np.concatenate([box.lower[self.free], constraints.lower[self.slacked]])
        self.upper = np.concatenate([box.upper[self.free], constraints.upper[self.slacked]])
        ends = np.array([self.lower, self.upper])
        self.limits = int(np.count_nonzero(np.isfinite(ends)))
        sizes = np.where(np.isfinite(ends), np.abs(ends), 0.0)
        self.nearest = np.maximum(EPSILON * sizes, _NEAREST)
        """The least distances that rounding can tell from zero."""
        self._sizes = np.clip(sizes, 1, _FARTHEST / 1e3)
        self._range = _RANGE * self._sizes

    def distances(self, unknowns: Array) -> Array:
        """The distances to the limits, kept positive and finite."""
        distances = np.array([unknowns - self.lower, self.upper - unknowns])
        return np.minimum(np.maximum(distances, self.nearest, out=distances), _FARTHEST, out=distances)

    def clear(self, unknowns: Array) -> Array:
        """The nearest values within the limits. Rounding may put one on its limit, unless that is zero."""
        return np.minimum(np.maximum(unknowns, self.lower + _NEAREST), self.upper - _NEAREST)

    def reach(self, unknowns: Array) -> Array:
        """How far each unknown can move toward its limits."""
        return np.clip([unknowns - self.lower - _NEAREST, self.upper - unknowns - _NEAREST], 0, _FARTHEST)

    def first_slacks(self, values: Array, *, warm: bool) -> Array:
        """Slacks for the rows' values: as far inside a limit as the row is outside it."""
        first = self.variables
        lower, upper, values = self.lower[first:], self.upper[first:], values[self.slacked]
        least = self.nearest[:, first:] if warm else _PUSH * self._sizes[:, first:]
        gaps = np.array([values - lower, upper - values])
        margins = np.where(gaps > self.nearest[:, first:], 0.0, np.maximum(least, -gaps))
        margins = np.minimum(margins, upper / 4 - lower / 4)
        return np.clip(values, lower + margins[0], upper - margins[1])

    def barrier_terms(self, distances: Array) -> Array:
        """Minus the logarithm near a limit, fading smoothly to zero, so that it drives nothing far."""
        share = np.minimum(distances / self._range, 1.0)
        return (1 - share) * (share - 3) / 2 - np.log(share)

    def barrier_slopes(self, distances: Array) -> Array:
        """How fast each barrier term falls with its distance."""
        return np.maximum(1 - distances / self._range, 0.0) ** 2 / distances

    def barrier_bends(self, distances: Array) -> Array:
        """The second derivative of each barrier term."""
        return np.maximum(1 / distances**2 - 1 / self._range**2, 0.0)


def _has_interior(lower: Array, upper: Array) -> Mask:
    """Limits within rounding of each other count as equal."""
    width = upper / 2 - lower / 2
    return np.isinf(width) | (width > np.maximum(8 * EPSILON * np.abs(lower), 4 * _NEAREST))
