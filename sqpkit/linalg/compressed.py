"""Operations on compressed rows that keep the pattern, and cost less than SciPy's general ones."""

from __future__ import annotations

import copy

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix, is_sparse


def compressed(matrix: Matrix) -> Matrix:
    """The matrix as compressed rows of floats, sorted and without duplicates. The input is left alone."""
    from scipy.sparse import csr_array

    if type(matrix) is np.ndarray and matrix.size and 2 * np.count_nonzero(matrix) > matrix.size:
        # Keeping the few zeros is quicker than finding them, and the pattern then never changes.
        count, size = matrix.shape
        pattern = np.tile(np.arange(size), count), size * np.arange(count + 1)
        return csr_array((matrix.astype(float).ravel(), *pattern), shape=matrix.shape)
    rows = matrix if type(matrix) is csr_array and matrix.dtype == float else csr_array(matrix, dtype=float)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def with_entries(rows: Matrix, entries: Array) -> Matrix:
    """A matrix that shares the pattern of ``rows``."""
    other = copy.copy(rows)
    other.data = entries
    return other


def scaled(rows: Matrix, left: Array | None = None, right: Array | None = None) -> Matrix:
    """``diag(left) @ rows @ diag(right)``, for an array or compressed rows."""
    if not is_sparse(rows):
        rows = rows if left is None else rows * left[:, None]
        return rows if right is None else rows * right
    entries = rows.data if left is None else rows.data * np.repeat(left, np.diff(rows.indptr))
    return with_entries(rows, entries if right is None else entries * right.take(rows.indices))


def row_lengths(matrix: Matrix) -> Array:
    """The 2-norm of each row."""
    if not is_sparse(matrix):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    rows = compressed(matrix)
    return np.sqrt(with_entries(rows, rows.data**2) @ np.ones(rows.shape[1]))
