"""The linearised constraints on the large-scale path: no null-space basis, and no square dense array."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from sqpkit.linalg import gram
from sqpkit.linalg.arrays import EPSILON, Array, Matrix, densify, is_sparse, norm
from sqpkit.linalg.compressed import compressed, row_lengths, scaled
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.lanczos import generic_vector, spectral_norm
from sqpkit.linalg.ldl import Ordering, Orderings

_LEAST_DAMPING = 1e-10
_MOST_PASSES = 12
_ROUNDING = 1e-14
_SPARE = 4
_LEAST_SHIFT = 1e-12
"""Enough on the diagonal of a singular Gram matrix of unit rows to outweigh the rounding in its factors."""


def large_geometry(
    jacobian: Matrix, accuracy: float = EPSILON, orderings: Orderings | None = None, purpose: str = "gram"
) -> Geometry:
    """The geometry of a sparse or dense Jacobian whose entries have the relative error ``accuracy``.

    It is factored in the ordering that ``orderings`` keeps for this ``purpose``.
    """
    return SparseGeometry(jacobian, accuracy, Orderings() if orderings is None else orderings, purpose)


class SparseGeometry(Geometry):
    """Geometry from one factorisation of the Jacobian with its rows scaled to unit length."""

    def __init__(self, jacobian: Matrix, accuracy: float, orderings: Orderings, purpose: str) -> None:
        self.jacobian, self.orderings = jacobian, orderings
        rows = _best_storage(jacobian)
        lengths = row_lengths(rows)
        kept = lengths > accuracy * lengths.max(initial=0.0)
        self._kept = slice(None) if kept.all() else kept
        self._lengths = lengths[self._kept]
        self._cutoff = max(_LEAST_DAMPING, 100 * accuracy)
        unit = scaled(rows if kept.all() else rows[kept], 1 / self._lengths)
        self._unit = _Rows(unit, self._cutoff, orderings[purpose])
        self.full_rank = bool(kept.all()) and self._unit.independent

    @cached_property
    def norm(self) -> float:
        unit, lengths = self._unit, self._lengths
        return math.sqrt(
            spectral_norm(lambda y: lengths * (unit.matrix @ (unit.transpose @ (lengths * y))), len(lengths))
        )

    def project(self, vectors: Array) -> Array:
        if vectors.ndim == 2:
            return np.array([self.project(vector) for vector in vectors]).reshape(vectors.shape)
        return self._cleaned(self._unit.nearest(vectors, None)[0], norm(vectors))

    def multipliers(self, gradient: Array) -> Array:
        return self._in_units(self._unit.nearest(gradient, None)[1])

    def split(self, gradient: Array) -> tuple[Array, Array]:
        projected, weights = self._unit.nearest(gradient, None)
        return self._in_units(weights), self._cleaned(projected, norm(gradient))

    def _cleaned(self, projected: Array, before: float) -> Array:
        """What is left of a vector that nearly cancels is mostly rounding, and not in the null space."""
        for _ in range(2):
            if norm(projected) >= 1e-5 * before:
                return projected
            projected, before = self._unit.nearest(projected, None)[0], norm(projected)
        return projected if norm(projected) >= 1e-5 * before else np.zeros_like(projected)

    def _in_units(self, weights: Array) -> Array:
        multipliers = np.zeros(self.jacobian.shape[0])
        multipliers[self._kept] = self._unit.reachable(weights) / self._lengths
        return multipliers

    def least_norm(self, values: Array) -> Array:
        wanted = values[self._kept] / self._lengths
        reached = self._unit.reachable(wanted)
        if reached is not wanted and norm(wanted - reached) > 1e-10 * norm(wanted):
            # Rows that contradict each other must be weighed in the user's units.
            missed = self._weighted.reachable((wanted - reached) * self._lengths)
            reached = self._unit.reachable(reached + missed / self._lengths)
        return self._unit.nearest(np.zeros(self.jacobian.shape[1]), reached)[0]

    @cached_property
    def _weighted(self) -> _Rows:
        """The rows at their own relative lengths; a second factorisation, for inconsistent rows only."""
        return _Rows(scaled(self._unit.matrix, self._lengths / self._lengths.max()), self._cutoff, Ordering())


class SlackGeometry(SparseGeometry):
    """For a small problem with many slacks: a sparse factorisation, and the basis that dense methods need."""

    @cached_property
    def basis(self) -> Array:  # type: ignore[override]
        rows, size = self.jacobian.shape
        # Projections of generic vectors span the null space, and a few spare ones do so evenly.
        count = min(size, size - rows + _SPARE) if self.full_rank else size
        spanning = self.project(np.linalg.qr(np.random.default_rng(size).normal(size=(size, count)))[0].T)
        _, lengths, directions = np.linalg.svd(spanning, full_matrices=False)
        return directions[: size - rows if self.full_rank else np.count_nonzero(lengths > 0.5)].T


class _Rows:
    """A factored matrix A, with rows no longer than one. Singular values under ``cutoff`` count as zero."""

    def __init__(self, matrix: Matrix, cutoff: float, ordering: Ordering) -> None:
        self.matrix, self.transpose = matrix, matrix.T
        self.independent = True
        self._damping = 0.0
        self._error = 0.0
        """The share of its error that a pass of refinement leaves, roughly."""
        self._solve: gram.Solve = np.copy
        if matrix.shape[0]:
            probe = generic_vector(matrix.shape[0])
            with np.errstate(all="ignore"):
                if not (
                    self._factor_fast(probe, cutoff, ordering)
                    or self._factor_shifted(probe, cutoff, ordering)
                ):
                    self._factor_safely(probe, cutoff)

    def _factor_fast(self, probe: Array, cutoff: float, ordering: Ordering) -> bool:
        """Use Cholesky's factorisation if it recovers a known solution, which dependent rows prevent."""
        try:
            self._solve = gram.cholesky(self.matrix, ordering)
        except LinAlgError:
            return False
        missed = self._missed(probe)
        miss = norm(missed)
        self._error = miss / norm(probe)
        if 1e-4 <= miss < 1:
            # A second pass removes what ill-conditioning left, but not what dependent rows did.
            again = norm(self._missed(missed))
            self._error, miss = again / miss, again if again < 1e-2 * miss else miss
        return miss < 1e-4 and (cutoff < 1e-8 or cutoff**2 * norm(self._solve(probe)) < 1e-2)

    def _factor_shifted(self, probe: Array, cutoff: float, ordering: Ordering) -> bool:
        """Use it with a shift if rows are redundant, as a network's are, but otherwise well conditioned.

        Then all that the shifted factors cannot recover of the probe has a singular value under the cutoff.
        """
        if not is_sparse(self.matrix) or cutoff > _LEAST_DAMPING:
            return False
        self._solve = gram.cholesky(self.matrix, ordering, np.full(len(probe), _LEAST_SHIFT))
        self._error, self.independent = 1.0, False
        missed = self._missed(self._missed(probe))
        return norm(self.transpose @ missed) <= cutoff and norm(missed) >= 1e-4

    def _missed(self, weights: Array) -> Array:
        """What a solve fails to recover of these weights from their product with the Gram matrix."""
        return weights - self._solve(self.matrix @ (self.transpose @ weights))

    def _factor_safely(self, probe: Array, cutoff: float) -> None:
        self._error, self._damping = 1.0, cutoff
        self._solve = gram.damped(self.matrix, cutoff)
        self.independent = norm(self._unreachable(probe)) < 1e-4

    def nearest(self, start: Array, values: Array | None) -> tuple[Array, Array]:
        """The v nearest to ``start`` with ``A @ v + values == 0``, and y with ``v == start + A.T @ y``."""
        point, weights, previous = start, None, math.inf
        for _ in range(_MOST_PASSES):
            miss = self.matrix @ point
            correction = self._solve(miss if values is None else miss + values)
            change = self.transpose @ correction
            point = point - change
            weights = -correction if weights is None else weights - correction
            if self._error <= _ROUNDING:
                break
            size = norm(change)
            if size * self._error <= _ROUNDING * norm(point) or size > previous / 2:
                break
            previous = size
        assert weights is not None
        return point, weights

    def reachable(self, values: Array) -> Array:
        """The part of ``values`` in the range of A."""
        if not self.independent:
            # The damping magnifies what is left outside the range, so it must go down to rounding.
            for _ in range(3):
                outside = self._unreachable(values)
                values = values - outside
                if norm(outside) <= 1e-9 * norm(values):
                    break
        return values

    def _unreachable(self, values: Array) -> Array:
        # Each pass keeps the share damping**2 / (damping**2 + s**2) of the part with singular value s.
        if self._damping:
            for _ in range(2):
                values = self._damping**2 * self._solve(values)
            return values
        # Rounding makes `_missed` an oblique projection. After its transpose it is orthogonal.
        for _ in range(2):
            values = values - self.matrix @ (self.transpose @ self._solve(values))
        return self._missed(self._missed(values))


def _best_storage(jacobian: Matrix) -> Matrix:
    """An array if the Jacobian is small or well filled, else compressed rows without duplicate entries."""
    cells = math.prod(jacobian.shape)
    entries = jacobian.nnz if is_sparse(jacobian) else np.count_nonzero(jacobian)
    if cells <= max(2000, 8 * entries):
        return densify(jacobian)
    return compressed(jacobian)
