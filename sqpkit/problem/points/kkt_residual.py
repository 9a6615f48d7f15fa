"""The KKT residual of a problem with bounds or inequalities, at the best multipliers of the right sign."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix, is_sparse, norm
from sqpkit.linalg.compressed import row_lengths
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.ldl import Orderings
from sqpkit.problem.constraints.jacobians import Mask, with_slacks
from sqpkit.problem.constraints.stacked import Constraints

_FAR = 1e100
"""A limit at this distance or more takes no multiplier."""
_SURE = 5.0
"""Standard errors that settle a multiplier's sign."""
_MOST_SWAPS = 12


class Fit(NamedTuple):
    """Multipliers of the right sign, and what they leave of stationarity and complementarity."""

    residual: float
    rows: Array
    bounds: Array
    upper: Mask
    """For each variable and then each row: whether its multiplier belongs to the upper limit."""


class _System(NamedTuple):
    """The least-squares problem for one choice of sides."""

    geometry: Geometry
    weights: Array
    kept: Mask
    factors: Array

    def lift(self, vectors: Array) -> Array:
        slacks = self.geometry.jacobian.shape[1] - len(self.weights)
        return np.concatenate([vectors * self.weights, np.zeros((*vectors.shape[:-1], slacks))], axis=-1)

    def multipliers(self, gradient: Array) -> Array:
        multipliers = np.zeros(len(self.kept))
        multipliers[self.kept] = self.factors * self.geometry.multipliers(self.lift(gradient))
        return multipliers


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
        self._jacobian = jacobian.tocsr() if is_sparse(jacobian) else jacobian
        self._below, self._above = np.minimum(below, _FAR), np.minimum(above, _FAR)
        self._sided = self._below != self._above
        self._inequality = (below + above)[self._size :] > 0
        self._lengths = row_lengths(jacobian)
        self._systems: dict[bytes, _System] = {}
        self._last: tuple[Array, Fit] | None = None
        self._settled = False

    def fit(self, gradient: Array, guess: Callable[[], Array], *, rough: bool = False) -> Fit:
        """The best multipliers for this objective gradient.

        A large problem starts from the rows' multipliers that ``guess`` gives. With ``rough`` it keeps them,
        unless better ones are known already.
        """
        if self._last is None or not np.array_equal(self._last[0], gradient):
            self._settled = not (self._constraints.large and len(self._lengths))
            if not len(self._lengths):
                best = self._judge(gradient, np.zeros(0))
            else:
                best = self._least(gradient) if self._settled else self._judge(gradient, guess())
            self._last = gradient.copy(), best
        if not (rough or self._settled):
            self._last, self._settled = (self._last[0], self._pivot(gradient, self._last[1])), True
        return self._last[1]

    def lower_bound(self, gradient: Array, direction: Array) -> float:
        """What no multipliers can beat, by weak duality, given a direction that keeps the equalities."""
        moves = np.concatenate([direction, np.where(self._inequality, self._jacobian @ direction, 0.0)])
        shares = moves / np.maximum(self._distances(moves > 0), 1 / _FAR)
        size = math.hypot(norm(direction), norm(shares))
        return -gradient.dot(direction) / size if size else 0.0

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
            system = self._system(fit.upper)
            shifts[:] = [system.multipliers(error) for error in errors]
        spread = np.linalg.norm(np.concatenate([errors + shifts @ self._jacobian, shifts], axis=1), axis=0)
        strength = np.abs(np.concatenate([gradient + fit.rows @ self._jacobian, fit.rows]))
        upper = np.where(strength > _SURE * spread, fit.upper, self._above > self._below)
        if not len(self._lengths):
            return errors * _weights(self._distances(upper)[:size])
        system = self._system(upper)
        return system.geometry.project(system.lift(errors))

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

    def _pivot(self, gradient: Array, best: Fit) -> Fit:
        """Guess each multiplier's side, solve, and swap the sides that came out wrong, while that helps."""
        upper, promised = self._above < self._below, math.inf
        for _ in range(_MOST_SWAPS):
            system = self._system(upper)
            rows = system.multipliers(gradient)
            fit, pull = self._judge(gradient, rows), gradient + rows @ self._jacobian
            best = fit if fit.residual < best.residual else best
            # A row that was left out would take a multiplier against what remains of the gradient.
            wanted = np.where(system.kept, rows, -(self._jacobian @ (system.weights**2 * pull)))
            wanted = np.concatenate([-pull, wanted])
            wrong = self._sided & np.where(upper, wanted < 0, wanted > 0)
            gaps = self._distances(upper)[self._size :]
            before, promised = promised, math.hypot(norm(system.weights * pull), norm(rows * gaps))
            if (
                not wrong.any()
                or max(abs(before - promised), abs(fit.residual - promised)) <= 0.01 * promised
            ):
                break
            upper = upper ^ wrong
        return best

    def _judge(self, gradient: Array, rows: Array) -> Fit:
        """The fit of these row multipliers, less those of a forbidden sign, and the best for the bounds."""
        size = self._size
        rows = np.where(np.where(rows > 0, self._above[size:], self._below[size:]) < _FAR, rows, 0.0)
        pull = gradient + rows @ self._jacobian
        signed = np.concatenate([-pull, rows])
        upper = np.where(signed == 0, self._above > self._below, signed > 0)
        distances = self._distances(upper)
        bounds = np.where(distances[:size] < _FAR, -pull / (1 + distances[:size] ** 2), 0.0)
        residual = math.hypot(norm(pull * _weights(distances[:size])), norm(rows * distances[size:]))
        return Fit(residual, rows, bounds, upper)

    def _distances(self, upper: Mask) -> Array:
        return np.where(upper, self._above, self._below)

    def _system(self, upper: Mask) -> _System:
        key = (upper & self._sided).tobytes()
        if key not in self._systems:
            if len(self._systems) >= (2 if self._constraints.large else 16):
                del self._systems[next(iter(self._systems))]
            distances = self._distances(upper)
            weights, kept = _weights(distances[: self._size]), distances[self._size :] < _FAR
            gaps = distances[self._size :][kept]
            # A far limit must not set the scale by which the other rows are judged dependent.
            factors = 1 / np.maximum(1, gaps / (1 + self._lengths[kept]))
            rows = self._jacobian if kept.all() else self._jacobian[kept]
            rows = rows.multiply(factors[:, None]) if is_sparse(rows) else rows * factors[:, None]
            matrix = with_slacks(
                rows, weights, gaps > 0, (gaps * factors)[gaps > 0], large=self._constraints.large
            )
            self._systems[key] = _System(
                self._constraints.factor(matrix, self._orderings, "residual"), weights, kept, factors
            )
        return self._systems[key]


def _weights(distances: Array) -> Array:
    """The share of a gradient entry that remains after the best multiplier of a bound at this distance."""
    return distances / np.hypot(1, distances)
