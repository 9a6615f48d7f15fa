"""Jacobians with scaled columns and slack columns, dense or sparse."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array, Matrix, is_sparse
from sqpkit.linalg.compressed import compressed, scaled

Mask: TypeAlias = NDArray[np.bool_]


def columns(matrix: Matrix, kept: Mask) -> Matrix:
    """These columns of the matrix."""
    return matrix if kept.all() else (matrix.tocsr() if is_sparse(matrix) else matrix)[:, kept]


def with_slacks(matrix: Matrix, scale: Array, rows: Mask, entries: Array, *, large: bool) -> Matrix:
    """The matrix with scaled columns, then one column for each of ``rows`` that holds its entry there."""
    count, size = matrix.shape
    at = np.flatnonzero(rows), np.arange(len(entries))
    if not is_sparse(matrix) and not (large and len(entries) > size):
        slacks = np.zeros((count, len(entries)))
        slacks[at] = entries
        return np.concatenate([matrix * scale, slacks], axis=1)
    from scipy import sparse

    old = scaled(compressed(matrix), None, scale)
    if not len(entries):
        return old
    starts = old.indptr.astype(np.int64)
    starts[1:] += np.cumsum(rows)
    last, others = starts[1:][rows] - 1, np.ones(starts[-1], dtype=bool)
    others[last] = False
    values, indices = np.empty(len(others)), np.empty(len(others), dtype=np.int64)
    values[others], values[last] = old.data, entries
    indices[others], indices[last] = old.indices, size + at[1]
    return sparse.csr_array((values, indices, starts), shape=(count, size + len(entries)))
