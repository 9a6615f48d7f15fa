"""Positive definite matrices that are dense on small problems and diagonal on large ones."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from sqpkit.plugin import Array


def diagonal_of(matrix: Array) -> Array:
    """The diagonal of a matrix, which may be stored as that alone."""
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def times(vectors: Array, matrix: Array) -> Array:
    """Each row of ``vectors`` times a symmetric matrix, which may be stored as its diagonal."""
    return vectors * matrix if matrix.ndim == 1 else vectors @ matrix


class Metric:
    """``M = L L'``. A gradient g has the length ``|inv(L) g|``, and a step s the length ``|L' s|``."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        if matrix.ndim == 1:
            self._root = np.sqrt(matrix)
            self._inverse = 1 / self._root
            return
        self._root, failed = lapack.dpotrf(matrix, lower=True)
        if failed:
            self._root = np.diag(np.sqrt(matrix.diagonal()))
        self._inverse = lapack.dtrtri(self._root, lower=True)[0].T

    def whiten(self, gradients: Array) -> Array:
        """``inv(L) g``, for one vector or each row."""
        return times(gradients, self._inverse)

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten`."""
        return times(whitened, self._root.T)

    def whiten_step(self, step: Array) -> Array:
        """``L' s``."""
        return times(step, self._root)

    def square(self, gradients: Array) -> float:
        """``g' inv(M) g``, summed over the rows."""
        whitened = self.whiten(gradients)
        return float(np.vdot(whitened, whitened))

    def trace(self, covariance: Array) -> float:
        """``trace(inv(M) S)``: the mean square of a gradient error with this covariance."""
        if covariance.ndim == 1:
            return float(covariance @ (1 / self.matrix))
        return max(0.0, float(np.vdot(covariance @ self._inverse, self._inverse)))
