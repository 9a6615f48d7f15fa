"""The KKT residual of a problem with bounds or inequalities, at the best multipliers of the right sign."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix, is_sparse, norm
from sqpkit.linalg.compressed import compressed, row_lengths
from sqpkit.linalg.ldl import Orderings
from sqpkit.problem.constraints.jacobians import Mask
from sqpkit.problem.constraints.stacked import Constraints
from sqpkit.problem.points.multiplier_systems import DenseSystem, SparseSystem

_FAR = 1e100
"""A limit at this distance or more takes no multiplier."""
_FAR_ROW = 1e8
"""The same for a unit row in the search, where rounding would decide so small a multiplier's sign."""
_SURE = 5.0
"""Standard errors that settle a multiplier's sign."""
_MOST_SWAPS = 12
_SETTLED = 0.01
"""Swaps end when they change the residual, or can change it, by less than this share."""


class Fit(NamedTuple):
    """Multipliers of the right sign, and what they leave of stationarity and complementarity."""

    residual: float
    rows: Array
    bounds: Array
    upper: Mask
    """For each variable and then each row: whether its multiplier belongs to the upper limit."""


class Residual:
    """Minimises ``|g + J.T @ y + z|**2 + |distance * (z, y)|**2`` over multipliers y and z.

    ``below`` and ``above`` hold the distances to the limits, of each variable and then of each row; they are
    zero for an equality. A positive multiplier pays the distance above, a negative one the distance below, so
    a missing limit forbids that sign. On the large-scale path the least value may be missed; whatever is
    returned is attained, and so never too low.
    """

    def __init__(
        self,
        constraints: Constraints,
        jacobian: Matrix,
        below: Array,
        above: Array,
        orderings: Orderings | None,
    ) -> None:
        self._orderings = orderings
        self._constraints, self._size = constraints, jacobian.shape[1]
        self._jacobian = compressed(jacobian) if is_sparse(jacobian) else jacobian
        self._below, self._above = np.minimum(below, _FAR), np.minimum(above, _FAR)
        self._sided = self._below != self._above
        self._inequality = (below + above)[self._size :] > 0
        self._lengths = row_lengths(jacobian)
        self._far = _FAR if orderings is None else _FAR_ROW * (1 + self._lengths)
        self._systems: dict[bytes, DenseSystem | SparseSystem] = {}
        self._last: tuple[Array, Fit] | None = None
        self._settled, self._floor = False, 0.0
        self._sides: Mask | None = None
        """Where the last sparse search ended. Estimates of one point's gradient mostly agree on the sides."""

    def fit(self, gradient: Array, guess: Callable[[], Array], against: float | None = None) -> Fit:
        """The best multipliers for this objective gradient.

        With sparse factorisations a search starts from the rows' multipliers that ``guess`` gives, or from
        this gradient's last fit. It ends once it is clear how the residual compares ``against`` a level.
        """
        if self._last is None or not self.knows(gradient):
            self._settled = self._orderings is None or not len(self._lengths)
            self._last, self._floor = (gradient.copy(), self._first(gradient, guess)), 0.0
        if not (self._settled or self._decided(self._last[1], against)):
            self._last = self._last[0], self._pivot(gradient, self._last[1], against)
        return self._last[1]

    def _first(self, gradient: Array, guess: Callable[[], Array]) -> Fit:
        if len(self._lengths) and self._orderings is None:
            return self._least(gradient)
        if len(self._lengths) and (fit := self._judge(gradient, guess())).residual <= norm(gradient):
            return fit
        return self._judge(gradient, np.zeros(len(self._lengths)))

    def knows(self, gradient: Array) -> bool:
        """Whether this is the gradient of the last `fit`."""
        return self._last is not None and np.array_equal(self._last[0], gradient)

    def _decided(self, best: Fit, against: float | None) -> bool:
        return against is not None and not self._floor < against < best.residual

    def lower_bound(self, gradient: Array, direction: Array, rows: Array) -> float:
        """What no multipliers can beat, by weak duality, given a direction that keeps the equalities.

        The multipliers ``rows`` discount what rounding lets the direction gain by leaving them.
        """
        changes = self._jacobian @ direction
        moves = np.concatenate([direction, changes * self._inequality])
        size = math.hypot(norm(direction), norm(moves / np.maximum(self._distances(moves > 0), 1 / _FAR)))
        return -(gradient.dot(direction) + rows.dot(changes * ~self._inequality)) / size if size else 0.0

    def looseness(self, fit: Fit) -> float:
        """The norm, over the limits, of the lesser of the multiplier's size and the distance."""
        return norm(np.minimum(np.abs(np.concatenate([fit.bounds, fit.rows])), self._distances(fit.upper)))

    def exposed(self, fit: Fit, gradient: Array, errors: Array) -> Array:
        """What the multipliers cannot absorb of each row of ``errors``.

        A multiplier whose sign the errors could flip absorbs only as much as it would on its worse side.
        """
        size = self._size
        shifts = np.zeros((len(errors), len(fit.rows)))
        if shifts.size:
            shifts = self._system(fit.upper if self._sides is None else self._sides).shifts(errors)
        spread = np.linalg.norm(np.concatenate([errors + shifts @ self._jacobian, shifts], axis=1), axis=0)
        strength = np.abs(np.concatenate([gradient + fit.rows @ self._jacobian, fit.rows]))
        upper = np.where(strength > _SURE * spread, fit.upper, self._above > self._below)
        if not len(self._lengths):
            return errors * _weights(self._distances(upper)[:size])
        return self._system(upper).unabsorbed(errors)

    def _least(self, gradient: Array) -> Fit:
        """Non-negative least squares, with an unknown for each limit."""
        from scipy.optimize import nnls

        size, accuracy = self._size, self._constraints.accuracy
        normals = np.vstack([np.eye(size), self._jacobian])
        # A small price on every multiplier, so that errors in dependent rows cannot absorb the gradient.
        least = np.concatenate([np.zeros(size), accuracy * (100 * self._lengths + self._lengths.max())])
        gaps = np.maximum([self._below, self._above], least)
        side, line = np.nonzero(gaps < _FAR)
        signs, rows = 2.0 * side - 1, np.zeros(len(normals))
        if len(line):
            matrix = np.vstack([normals[line].T * signs, np.diag(gaps[side, line])])
            lengths = np.maximum(row_lengths(matrix.T), 1e-300)
            wanted = np.concatenate([-gradient, np.zeros(len(line))])
            try:
                sizes = nnls(matrix / lengths, wanted, maxiter=30 * len(line))[0]
            except RuntimeError:
                return self._pivot(gradient, self._judge(gradient, np.zeros(len(self._lengths))))
            np.add.at(rows, line, signs * sizes / lengths)
        return self._judge(gradient, rows[size:])

    def _pivot(self, gradient: Array, best: Fit, against: float | None = None) -> Fit:
        """Guess each multiplier's side, solve, and swap the sides that came out wrong, while that helps."""
        upper, promised = self._above < self._below if self._sides is None else self._sides, math.inf
        for _ in range(_MOST_SWAPS):
            system, self._sides = self._system(upper), None if self._orderings is None else upper
            rows = system.improved(best.rows, gradient)
            fit, pull = self._judge(gradient, rows), gradient + rows @ self._jacobian
            best = fit if fit.residual < best.residual else best
            downhill = -(system.weights**2) * pull
            self._floor = max(self._floor, self.lower_bound(gradient, downhill, rows))
            if best.residual <= (1 + _SETTLED) * self._floor:
                break
            if self._decided(best, against):
                return best
            # A row that was left out would take a multiplier against what remains of the gradient.
            wanted = np.where(system.kept, rows, self._jacobian @ downhill)
            wanted = np.concatenate([-pull, wanted])
            wrong = self._sided & np.where(upper, wanted < 0, wanted > 0)
            gaps = self._distances(upper)[self._size :]
            before, promised = promised, math.hypot(norm(system.weights * pull), norm(rows * gaps))
            if (
                not wrong.any()
                or max(abs(before - promised), abs(fit.residual - promised)) <= _SETTLED * promised
            ):
                break
            upper = upper ^ wrong
        self._settled = True
        return best

    def _judge(self, gradient: Array, rows: Array) -> Fit:
        """The fit of these row multipliers, less those of a forbidden sign, and the best for the bounds."""
        size = self._size
        rows = np.where(np.where(rows > 0, self._above[size:], self._below[size:]) < self._far, rows, 0.0)
        pull = gradient + rows @ self._jacobian
        signed = np.concatenate([-pull, rows])
        upper = np.where(signed == 0, self._above > self._below, signed > 0)
        distances = self._distances(upper)
        bounds = np.where(distances[:size] < _FAR, -pull / (1 + distances[:size] ** 2), 0.0)
        residual = math.hypot(norm(pull * _weights(distances[:size])), norm(rows * distances[size:]))
        return Fit(residual, rows, bounds, upper)

    def _distances(self, upper: Mask) -> Array:
        return np.where(upper, self._above, self._below)

    def _system(self, upper: Mask) -> DenseSystem | SparseSystem:
        key, orderings = (upper & self._sided).tobytes(), self._orderings
        if key in self._systems:
            self._systems[key] = self._systems.pop(key)
        else:
            if len(self._systems) >= (16 if orderings is None else 2):
                del self._systems[next(iter(self._systems))]
            near, gaps = np.split(self._distances(upper), [self._size])
            problem = self._jacobian, _weights(near), gaps, gaps < self._far, self._constraints.accuracy
            self._systems[key] = (
                DenseSystem(*problem) if orderings is None else SparseSystem(*problem, orderings["residual"])
            )
        return self._systems[key]


def _weights(distances: Array) -> Array:
    """The share of a gradient entry that remains after the best multiplier of a bound at this distance."""
    return distances / np.hypot(1, distances)
