"""Operations on compressed rows that keep the pattern, and cost less than SciPy's general ones."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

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
    other = object.__new__(type(rows))
    vars(other).update(vars(rows), data=entries)
    return other


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """Whether two sets of compressed rows store their entries in the same places."""
    return all(
        one is other or np.array_equal(one, other)
        for one, other in ((first.indptr, second.indptr), (first.indices, second.indices))
    )


def summed(first: Matrix, second: Matrix) -> Matrix:
    """The sum of two sparse matrices, with their stored zeros. Dropping those would cost a new ordering."""
    from scipy.sparse import csr_array

    first, second = compressed(first), compressed(second)
    if not (first.nnz and second.nnz):
        return first if first.nnz else second
    if same_pattern(first, second):
        return with_entries(first, first.data + second.data)
    if first.data.all() and second.data.all():
        return first + second
    parts = ((rows.data, row_numbers(rows), rows.indices) for rows in (first, second))
    entries, row, column = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((entries, (row, column)), shape=first.shape)


def row_numbers(rows: Matrix) -> NDArray[np.intp]:
    """The row of each stored entry."""
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def some_columns(rows: Matrix, kept: NDArray[np.bool_]) -> Matrix:
    """``rows[:, kept]``, for compressed rows."""
    taken = kept.take(rows.indices)
    starts = np.zeros(len(taken) + 1, rows.indptr.dtype)
    np.cumsum(taken, out=starts[1:])
    numbers = np.cumsum(kept, dtype=rows.indices.dtype) - 1
    parts = rows.data[taken], numbers.take(rows.indices[taken]), starts.take(rows.indptr)
    return type(rows)(parts, shape=(rows.shape[0], np.count_nonzero(kept)))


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
