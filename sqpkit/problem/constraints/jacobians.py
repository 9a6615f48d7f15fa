"""Jacobians with scaled columns and slack columns, dense or sparse."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array, Matrix, is_sparse

Mask: TypeAlias = NDArray[np.bool_]


def columns(matrix: Matrix, kept: Mask) -> Matrix:
    """These columns of the matrix."""
    return matrix if kept.all() else (matrix.tocsr() if is_sparse(matrix) else matrix)[:, kept]


def row_lengths(matrix: Matrix) -> Array:
    """The 2-norm of each row."""
    if is_sparse(matrix):
        return np.sqrt(matrix.multiply(matrix) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def with_slacks(matrix: Matrix, scale: Array, rows: Mask, entries: Array, *, large: bool) -> Matrix:
    """The matrix with scaled columns, then one column for each of ``rows`` that holds its entry there."""
    count, size = matrix.shape
    at = np.flatnonzero(rows), np.arange(len(entries))
    if not is_sparse(matrix) and not (large and len(entries) > size):
        slacks = np.zeros((count, len(entries)))
        slacks[at] = entries
        return np.concatenate([matrix * scale, slacks], axis=1)
    from scipy import sparse

    scaled = sparse.csr_array(matrix, dtype=float, copy=True)
    scaled.data *= scale[scaled.indices]
    if not len(entries):
        return scaled
    return sparse.hstack([scaled, sparse.csr_array((entries, at), shape=(count, len(entries)))], format="csr")
