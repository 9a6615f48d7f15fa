"""Curvature restricted to the null space of the constraints."""

from __future__ import annotations

import numpy as np

from sqpkit.linalg.arrays import Array, dot, eigh, is_sparse
from sqpkit.linalg.compressed import compressed
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.kkt import KKTFactors, KKTMatrix
from sqpkit.linalg.lanczos import MOST_PRODUCTS, lowest_eigenpair

_MOST_DENSE_WORK = 1e8
"""The most operations on a dense Jacobian to leave to a sparse factorisation, which is slow at them."""
_CONVEX_SOLVES = 2


class TangentSpace:
    """The reduced Hessian (Z'HZ), acting on full-length vectors that lie in the null space."""

    __slots__ = ("_kkt", "_lowest", "_spectrum", "curvature", "geometry")

    def __init__(self, geometry: Geometry, curvature: Curvature) -> None:
        self.geometry = geometry
        self.curvature = curvature
        self._kkt: KKTMatrix | None = None
        self._spectrum: tuple[Array, Array] | None = None
        self._lowest: tuple[float, Array] | None = None

    def __matmul__(self, vector: Array) -> Array:
        return self.geometry.project(self.curvature @ vector)

    def model(self, gradient: Array, step: Array) -> float:
        """The quadratic model's change along ``step``."""
        return dot(gradient, step) + 0.5 * dot(step, self.curvature @ step)

    @property
    def factorable(self) -> bool:
        """Whether `factor` works, and can do better than conjugate gradients without a preconditioner."""
        geometry, curvature = self.geometry, self.curvature
        if geometry.orderings is None or isinstance(curvature.matrix, np.ndarray):
            return False
        rows, columns = geometry.jacobian.shape
        if not is_sparse(geometry.jacobian) and rows * rows * columns > _MOST_DENSE_WORK:
            return False
        return curvature.terms.matrix is not None or bool(np.ptp(curvature.terms.diagonal))

    def factor(self, added: Array | float = 0.0, shift: float = 0.0) -> KKTFactors:
        """The factored KKT matrix, with ``added + shift`` on the curvature's diagonal. Large problems only.

        The shift grows until what is known of the curvature is convex in the null space.
        """
        if self._kkt is None:
            if self.geometry.orderings is None:
                raise TypeError("only the large-scale path factors the KKT matrix; see `factorable`")
            jacobian = compressed(self.geometry.jacobian)
            self._kkt = KKTMatrix(self.curvature, jacobian, self.geometry.orderings["kkt"])
        return self._kkt.factor(added, shift)

    @property
    def spectrum(self) -> tuple[Array, Array]:
        """Ascending eigenvalues, and full-length eigenvectors as columns. Dense problems only."""
        if self._spectrum is None:
            basis = self.geometry.basis
            if basis is None:
                raise TypeError(
                    "the large-scale path has no null-space basis; declare the need 'problem:dense'"
                )
            if basis.shape[1]:
                values, vectors = eigh(self._reduced(basis))
                self._spectrum = values, basis.dot(vectors)
            else:
                self._spectrum = np.zeros(0), basis
        return self._spectrum

    @property
    def lowest(self) -> tuple[float, Array]:
        """The smallest eigenvalue (tau) and a unit eigenvector; zeros if the null space is empty."""
        if self._lowest is None:
            size = self.curvature.size
            if self.geometry.basis is None:
                self._lowest = self._lowest_iteratively()
            else:
                values, vectors = self.spectrum
                self._lowest = (float(values[0]), vectors[:, 0]) if len(values) else (0.0, np.zeros(size))
        return self._lowest

    def _reduced(self, basis: Array) -> Array:
        if self.geometry.orderings is None:
            return basis.T.dot(self.curvature.dense()).dot(basis)
        return np.array([self.curvature @ column for column in basis.T]).dot(basis)

    def _lowest_iteratively(self) -> tuple[float, Array]:
        curvature, project = self.curvature, self.geometry.project
        if not (self.factorable and curvature.terms.exact and (factors := self.factor()).exact):
            return lowest_eigenpair(curvature.__matmul__, project, curvature.size)
        # The lowest eigenvalue dominates the shifted inverse. Without a shift, the inertia shows its sign.
        most = MOST_PRODUCTS if factors.shift else _CONVEX_SOLVES
        vector = lowest_eigenpair(factors.precondition, project, curvature.size, most)[1]
        return dot(vector, curvature @ vector), vector
