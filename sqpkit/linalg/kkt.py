"""The KKT matrix ``[[H, G.T], [G, 0]]`` of a large problem, factored directly (Nocedal and Wright, 19.3)."""

from __future__ import annotations

import numpy as np

from sqpkit.errors import NonFinite
from sqpkit.linalg.arrays import Array, Matrix, all_finite, norm
from sqpkit.linalg.compressed import row_lengths, scaled, with_entries
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.ldl import Block, Ordering, Symmetric
from sqpkit.linalg.terms import Terms

_PRIMAL, _DUAL = 1e-8, 1e-12
"""The least pivots of a variable and of a unit row, where H's diagonal is about 1. Without pivoting, such a
pivot d errs by d itself and by rounding / d. Refinement removes both."""
_FIRST_SHIFT, _GROWTH, _MOST_SHIFTS = 1e-4, 8.0, 60
"""Inertia correction (Nocedal and Wright, algorithm B.1), relative to H's diagonal."""
_MOST_REFINEMENTS = 4
_MOST_PRODUCTS = 200


class KKTMatrix:
    """The entries of the KKT matrix, with the rows of G at unit length. Only its diagonal can change."""

    def __init__(self, curvature: Curvature, jacobian: Matrix, ordering: Ordering) -> None:
        terms = curvature.terms
        if terms.matrix is not None and ordering.fills_in(terms.matrix):
            terms = terms.without_couplings()
        self.curvature, self.terms, (self.rows, self.size) = curvature, terms, jacobian.shape
        lengths = row_lengths(jacobian)
        self.row_scale = 1 / np.where(lengths > 0, lengths, 1.0)
        blocks = [Block(scaled(jacobian, self.row_scale), self.size)]
        if terms.matrix is not None:
            blocks.append(Block(terms.matrix))
        self.entries = ordering.assemble(self.size + self.rows, blocks)
        self.diagonal = self.entries.diagonal[: self.size] + terms.diagonal
        self._dominant = _dominant_diagonal(terms)

    def factor(self, added: Array | float, shift: float) -> KKTFactors:
        """The factors with ``added + shift`` on H's diagonal. The shift grows until the inertia is right."""
        for _ in range(_MOST_SHIFTS):
            diagonal = self.diagonal + (added + shift)
            # The entries span many orders of magnitude: a mean follows the largest, and a median the least.
            typical = float(np.sqrt(np.abs(diagonal)).mean()) ** 2 or 1.0
            primal = np.where(np.abs(diagonal) < _PRIMAL * typical, _PRIMAL * typical, diagonal)
            regular = self.entries.with_diagonal(
                np.concatenate([primal, np.full(self.rows, -_DUAL / typical)])
            )
            if (diagonal > self._dominant).all():
                # H is convex as a whole, which saves copying the factors to read their inertia.
                return KKTFactors(self, regular, added, shift)
            pivots = regular.pivots()
            if pivots.all() and all_finite(pivots):
                factors = KKTFactors(self, regular, added, shift)
                if np.count_nonzero(pivots < 0) + factors.low_rank_negatives == self.rows:
                    return factors
            shift = _GROWTH * shift or _FIRST_SHIFT * typical
        raise NonFinite("the factors of the KKT matrix are NaN or infinite")


def _dominant_diagonal(terms: Terms) -> Array:
    """A diagonal above which H is positive definite, by Gershgorin's theorem."""
    least = np.full(len(terms.diagonal), 0.0 if terms.signs is None else np.inf)
    if (matrix := terms.matrix) is not None:
        sums = with_entries(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[0])
        least[: len(sums)] += sums - np.abs(matrix.diagonal())
    return least


class KKTFactors:
    """Solves ``min gradient @ p + p @ H @ p / 2`` subject to ``values + G @ p == 0``; None stands for zeros.

    A low-rank term of H enters by the Sherman-Morrison-Woodbury formula.
    """

    def __init__(self, matrix: KKTMatrix, regular: Symmetric, added: Array | float, shift: float) -> None:
        self._matrix, self._regular, self._added = matrix, regular, added + shift
        self.shift = shift
        """The multiple of the identity in H that makes it convex in the null space."""
        self.exact = matrix.terms.exact
        """Whether all of H was factored. If not, `solve` iterates, and H may not be convex after all."""
        self.low_rank_negatives = 0
        """How many negative eigenvalues the low-rank term adds, by Haynsworth's inertia formula."""
        vectors, signs = matrix.terms.vectors, matrix.terms.signs
        if vectors is not None and signs is not None:
            self._solved = np.array([regular.solve(self._padded(vector)) for vector in vectors])
            values, axes = np.linalg.eigh(np.diag(signs) + self._solved[:, : matrix.size] @ vectors.T)
            self._inverse = (axes / np.where(values == 0, 1.0, values)) @ axes.T
            self.low_rank_negatives = int(np.count_nonzero(values > 0) - np.count_nonzero(signs > 0))

    def precondition(self, gradient: Array, values: Array | None = None) -> Array:
        """The p from one pass through the factors."""
        return self._pass(-self._padded(gradient, values))[: self._matrix.size]

    def solve(self, gradient: Array, values: Array | None = None, tolerance: float = 1e-3) -> Array:
        """The p to about this relative error; at negative curvature, the best that was found before it."""
        right = -self._padded(gradient, values)
        return self._refined(right, tolerance) if self.exact else self._conjugate_gradients(right, tolerance)

    def _refined(self, right: Array, tolerance: float) -> Array:
        matrix, solution = self._matrix, self._pass(right)
        step, diagonal = solution[: matrix.size], matrix.diagonal + self._added
        vectors, signs, last = matrix.terms.vectors, matrix.terms.signs, norm(step)
        for _ in range(_MOST_REFINEMENTS):
            miss = right - matrix.entries.off_diagonal(solution)
            miss[: matrix.size] -= diagonal * step
            if vectors is not None and signs is not None:
                miss[: matrix.size] -= signs * (vectors @ step) @ vectors
            change = self._pass(miss)
            if not (moved := norm(change[: matrix.size])) < last:
                break
            solution += change
            if moved * moved / last <= tolerance * norm(step):
                break
            last = moved
        return step

    def _conjugate_gradients(self, right: Array, tolerance: float) -> Array:
        """Projected conjugate gradients with the factors as preconditioner (Nocedal and Wright, 16.3)."""
        matrix, size = self._matrix, self._matrix.size

        def product(vector: Array) -> Array:
            return matrix.curvature @ vector + self._added * vector

        step = self._refined(np.concatenate([np.zeros(size), right[size:]]), tolerance)
        residual = right[:size] - product(step) if step.any() else right[:size]
        direction, previous, first = np.zeros(size), np.inf, 0.0
        for count in range(_MOST_PRODUCTS):
            solution = self._pass(self._padded(residual))
            preconditioned = solution[:size].copy()
            # What the multipliers absorb leaves the residual, or its rounding would swamp the rest.
            solution[:size] = 0
            if matrix.rows:
                residual = residual - matrix.entries.off_diagonal(solution)[:size]
            level = float(residual.dot(preconditioned))
            # The first iteration settles what the barrier dominates, so progress counts from there.
            first = level if not count else max(level, tolerance**2 * first) if count == 1 else first
            if not level > tolerance**2 * abs(first):
                break
            direction = preconditioned + (level / previous) * direction
            image = product(direction)
            if (bend := float(direction.dot(image))) <= 0:
                return step if count else step + direction
            step, residual, previous = step + level / bend * direction, residual - level / bend * image, level
        return step

    def _padded(self, gradient: Array, values: Array | None = None) -> Array:
        matrix = self._matrix
        return np.concatenate(
            [gradient, np.zeros(matrix.rows) if values is None else values * matrix.row_scale]
        )

    def _pass(self, right: Array) -> Array:
        solution, vectors = self._regular.solve(right), self._matrix.terms.vectors
        if not all_finite(solution):
            raise NonFinite("the solution of the KKT system is NaN or infinite")
        if vectors is not None:
            solution -= self._inverse @ (vectors @ solution[: self._matrix.size]) @ self._solved
        return solution
