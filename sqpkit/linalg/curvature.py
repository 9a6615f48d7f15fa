"""Curvature as something that multiplies a vector."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix, densify, eigh, is_sparse, norm
from sqpkit.linalg.compressed import compressed, scaled, summed
from sqpkit.linalg.lanczos import generic_vector, spectral_norm
from sqpkit.linalg.terms import Terms

_LARGEST_FILLED = 300
"""Beyond this size, a sparse factorisation of a dense matrix costs more than conjugate gradients."""


class Curvature:
    """A symmetric operator: a dense matrix, a sparse matrix, or a function of a vector.

    ``size`` is needed for a function. ``norm`` saves computing the spectral norm.
    """

    __slots__ = ("_norm", "_product", "_terms", "matrix", "size")

    def __init__(
        self,
        source: Matrix | Callable[[Array], Array],
        size: int | None = None,
        *,
        norm: float | None = None,
        terms: Callable[[], Terms] | None = None,
    ) -> None:
        self._product: Callable[[Array], Array]
        self.matrix: Matrix | None
        if callable(source):
            if size is None:
                raise TypeError("Curvature needs the size of the vectors that its function multiplies")
            self.matrix, self._product, self.size = None, source, size
        else:
            self.matrix, self._product, self.size = source, source.dot, source.shape[0]
        self._norm = norm
        self._terms: Terms | Callable[[], Terms] | None = terms

    @staticmethod
    def diagonal(
        entries: Array, vectors: Array | None = None, signs: Array | None = None, *, norm: float | None = None
    ) -> Curvature:
        """``diag(entries) + vectors.T @ diag(signs) @ vectors``, in a form that a direct step can factor.

        ``vectors`` has a few rows, and each sign is 1 or -1.
        """

        def product(vector: Array) -> Array:
            image = entries * vector
            return image if vectors is None or signs is None else image + signs * (vectors @ vector) @ vectors

        return Curvature(product, len(entries), norm=norm, terms=lambda: Terms(entries, None, vectors, signs))

    @staticmethod
    def of(source: Curvature | Matrix) -> Curvature:
        """``source`` itself if it is a Curvature already, else wrapped."""
        return source if isinstance(source, Curvature) else Curvature(source)

    def __matmul__(self, vector: Array) -> Array:
        return self._product(vector)

    def __add__(self, other: Curvature | Matrix | None) -> Curvature:
        """The sum; None stands for zero."""
        if other is None:
            return self
        term = Curvature.of(other)
        first, second = self.matrix, term.matrix
        if first is None or second is None:
            return Curvature(
                lambda vector: self @ vector + term @ vector,
                self.size,
                terms=lambda: self.terms.plus(term.terms),
            )
        if type(first) is not np.ndarray and is_sparse(first) and is_sparse(second):
            return Curvature(summed(first, second))
        if type(first) is not type(second):
            first, second = densify(first), densify(second)
        return Curvature(first + second)

    def scaled(self, factors: Array) -> Curvature:
        """``diag(factors) @ self @ diag(factors)``: the curvature in other units of the variables."""
        if self.matrix is not None:
            matrix = compressed(self.matrix) if is_sparse(self.matrix) else self.matrix
            return Curvature(scaled(matrix, factors, factors))
        return Curvature(
            lambda vector: factors * (self @ (factors * vector)),
            self.size,
            terms=lambda: self.terms.lifted(np.ones(self.size, dtype=bool), factors, np.zeros(self.size)),
        )

    @property
    def norm(self) -> float:
        """The spectral norm: exact for a dense matrix, a Lanczos estimate otherwise."""
        if self._norm is None:
            if isinstance(self.matrix, np.ndarray):
                values = eigh(self.matrix, vectors=False)[0]
                self._norm = max(-values.item(0), values.item(-1))
            else:
                self._norm = spectral_norm(self._product, self.size)
        return self._norm

    @property
    def terms(self) -> Terms:
        """For the framework: the entries as far as they are known.

        A function stands in as a multiple of the identity, at the cost of one product.
        """
        if not isinstance(self._terms, Terms):
            self._terms = (self._terms or self._own_terms)()
        return self._terms

    def _own_terms(self) -> Terms:
        matrix, size = self.matrix, self.size
        if matrix is None:
            probe = generic_vector(size)
            return Terms(np.full(size, norm(self @ probe) / norm(probe)), exact=False)
        if is_sparse(matrix) or size <= _LARGEST_FILLED:
            return Terms(np.zeros(size), compressed(matrix))
        return Terms(np.abs(matrix.diagonal()), exact=False)

    def dense(self) -> Array:
        """The operator as an array. Not for the large-scale path."""
        if self.matrix is not None:
            return densify(self.matrix)
        columns = np.array([self._product(unit) for unit in np.eye(self.size)])
        return (columns + columns.T) / 2
