"""The linearised constraints at one point: the interface that steps see, and its dense form."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from sqpkit.linalg.arrays import EPSILON, Array, Matrix
from sqpkit.linalg.ldl import Orderings

_MARGIN = 100
"""Singular values within this factor of the entries' error count as zero."""


class Geometry(ABC):
    """A constraint Jacobian G, factored once. Dependent rows are solved in the least-squares sense."""

    jacobian: Matrix
    full_rank: bool
    """Whether the rows are known to be independent, so that ``G @ least_norm(c) == -c``."""
    basis: Array | None = None
    """Orthonormal columns spanning the null space (Z); None on the large-scale path."""
    orderings: Orderings | None = None
    """For the framework: what the run keeps of its sparse factorisations; None on the dense path."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """The spectral norm of G."""

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """The part in the null space of G of one vector, or of each row of a matrix."""

    @abstractmethod
    def multipliers(self, gradient: Array) -> Array:
        """The y that minimises ``|gradient + G.T @ y|``."""

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """`multipliers` and `project` of one vector, which may share their work."""
        return self.multipliers(gradient), self.project(gradient)

    @abstractmethod
    def least_norm(self, values: Array) -> Array:
        """The shortest v that minimises ``|values + G @ v|``."""


class DenseGeometry(Geometry):
    """Geometry from a singular value decomposition.

    ``accuracy`` is the relative error of the Jacobian's entries; it decides what counts as dependent.
    """

    basis: Array

    def __init__(self, jacobian: Array, accuracy: float = EPSILON) -> None:
        self.jacobian = jacobian
        rows, columns = jacobian.shape
        if rows and columns:
            left, singular, right, failed = lapack.dgesdd(jacobian)
            if failed:
                left, singular, right, _ = lapack.dgesvd(jacobian)
            self._norm, rank = singular.item(0), len(singular)
            if singular.item(-1) <= _MARGIN * accuracy * self._norm:
                rank = _rank(jacobian, singular, accuracy)
                left, singular = left[:, :rank], singular[:rank]
            elif rank < rows:
                left = left[:, :rank]
        else:
            left, singular, right = np.zeros((rows, 0)), np.zeros(0), np.eye(columns)
            self._norm, rank = 0.0, 0
        self.full_rank = rank == rows
        self._free = right[rank:]
        self.basis = self._free.T
        self._negative_inverse = (left / -singular).dot(right[:rank])

    @property
    def norm(self) -> float:
        return self._norm

    def project(self, vectors: Array) -> Array:
        return vectors.dot(self.basis).dot(self._free)

    def multipliers(self, gradient: Array) -> Array:
        return self._negative_inverse.dot(gradient)

    def least_norm(self, values: Array) -> Array:
        return values.dot(self._negative_inverse)


def _rank(jacobian: Array, singular: Array, accuracy: float) -> int:
    """The numerical rank. Too high a rank hides part of the gradient from the residual."""
    # Rows in different units also give small singular values, so judge dependence on unit rows.
    lengths = np.linalg.norm(jacobian, axis=1)
    kept = lengths > accuracy * singular[0]
    if not kept.any():
        return 0
    balanced = np.linalg.svd(jacobian[kept] / lengths[kept, None], compute_uv=False)
    independent = np.count_nonzero(balanced > _MARGIN * accuracy * balanced[0])
    return int(min(independent, np.count_nonzero(singular > EPSILON * singular[0])))
