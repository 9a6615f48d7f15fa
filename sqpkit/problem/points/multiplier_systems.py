"""The least-squares problem for the rows' multipliers, once each multiplier's sign is given.

It is ``min |weights * (g + J.T @ y)|**2 + |gaps * y|**2``, with y zero outside the ``kept`` rows.
"""

from __future__ import annotations

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix
from sqpkit.linalg.compressed import row_lengths, scaled
from sqpkit.linalg.geometry import DenseGeometry
from sqpkit.linalg.ldl import Ordering
from sqpkit.problem.constraints.jacobians import Mask, with_slacks

_LEAST_DAMPING = 3e-7
"""Its square is about the least that keeps Cholesky's factorisation of dependent unit rows from failing."""
_PASSES = 3


class DenseSystem:
    """Solved exactly, by a singular value decomposition."""

    def __init__(self, jacobian: Array, weights: Array, gaps: Array, kept: Mask, accuracy: float) -> None:
        self.weights, self.kept = weights, kept
        rows, gaps = jacobian[kept], gaps[kept]
        # A far limit must not set the scale by which the other rows are judged dependent.
        self._factors = factors = 1 / np.maximum(1, gaps / (1 + row_lengths(jacobian)[kept]))
        matrix = with_slacks(
            scaled(rows, factors), weights, gaps > 0, (gaps * factors)[gaps > 0], large=False
        )
        self._geometry = DenseGeometry(matrix, accuracy)

    def improved(self, rows: Array, gradient: Array) -> Array:
        """The solution y. It does not depend on the multipliers ``rows`` to start from."""
        rows = np.zeros(len(self.kept))
        rows[self.kept] = self._factors * self._geometry.multipliers(self._lift(gradient))
        return rows

    def shifts(self, errors: Array) -> Array:
        """The change in y that each row of ``errors`` in g makes."""
        return np.array([self.improved(np.zeros(0), error) for error in errors])

    def unabsorbed(self, errors: Array) -> Array:
        """The change that each makes in the terms of the least-squares problem."""
        return self._geometry.project(self._lift(errors))

    def _lift(self, vectors: Array) -> Array:
        slacks = self._geometry.jacobian.shape[1] - len(self.weights)
        return np.concatenate([vectors * self.weights, np.zeros((*vectors.shape[:-1], slacks))], axis=-1)


class SparseSystem:
    """Solved by the damped normal equations.

    An inaccurate y only leaves more than it must: what is left is always computed from the y at hand.
    """

    def __init__(
        self, jacobian: Matrix, weights: Array, gaps: Array, kept: Mask, accuracy: float, ordering: Ordering
    ) -> None:
        from sqpkit.linalg.gram import cholesky

        self.weights, self.kept, self._gaps = weights, kept, np.where(kept, gaps, 0.0)
        self._weighted = scaled(jacobian, None, weights)
        self._transpose = self._weighted.T
        lengths = np.hypot(row_lengths(self._weighted), self._gaps)
        # Rows that are left out stay as zeros, so that every choice of signs has the same pattern.
        used = kept & (lengths > 0)
        self._scale = np.divide(1, lengths, out=np.zeros(len(kept)), where=used)
        diagonal = np.where(
            used, (self._gaps * self._scale) ** 2 + max(_LEAST_DAMPING, 100 * accuracy) ** 2, 1.0
        )
        self._solve = cholesky(scaled(self._weighted, self._scale), ordering, diagonal)

    def improved(self, rows: Array, gradient: Array) -> Array:
        """The solution y, as a correction to ``rows``: the damping then holds only that back."""
        rows = np.where(self.kept, rows, 0.0)
        for _ in range(_PASSES):
            slope = self._weighted @ (self.weights * gradient + self._transpose @ rows) + self._gaps**2 * rows
            rows = rows - self._scale * self._solve(self._scale * slope)
        return rows

    def shifts(self, errors: Array) -> Array:
        """The change in y that each row of ``errors`` in g makes."""
        slopes = (self._weighted @ (errors * self.weights).T).T * self._scale
        return np.array([self._solve(slope) for slope in slopes]).reshape(slopes.shape) * -self._scale

    def unabsorbed(self, errors: Array) -> Array:
        """The change that each makes in the terms of the least-squares problem."""
        shifts, paying = self.shifts(errors), self._gaps > 0
        left = errors * self.weights + (self._transpose @ shifts.T).T
        return (
            np.concatenate([left, shifts[:, paying] * self._gaps[paying]], axis=1) if paying.any() else left
        )
