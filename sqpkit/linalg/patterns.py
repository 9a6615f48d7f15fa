"""What a sparse matrix's pattern says of the cost of factoring it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Matrix

_WORK_PER_ENTRY = 2000
"""About what conjugate gradients spend on each entry of a matrix in a hard solve."""


def band_order(matrix: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """An order of a symmetric matrix's lines that narrows its band, and each line's place in it."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix.tocsr(), symmetric_mode=True).astype(np.intp)
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return order, place


def crowded(counts: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Which of the lines with these numbers of entries are cheaper to treat as dense."""
    limit = max(40.0, math.sqrt(len(counts)))
    long = counts > limit
    # Where long lines are the rule, there is no sparse rest to protect.
    while np.count_nonzero(long) > min(len(counts) / 2, 2 * limit):
        limit *= 2
        long = counts > limit
    return long


def fills_in(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is cheaper to iterate on than to factor, as one of random pattern is.

    The width of its band estimates the largest separator, whose block of the factors is dense.
    """
    affordable = _WORK_PER_ENTRY * matrix.nnz
    if matrix.shape[0] ** 3 <= affordable or _width(matrix, np.arange(matrix.shape[0])) ** 3 <= affordable:
        return False
    short = ~crowded(np.diff(matrix.indptr))
    rest = matrix[short][:, short]
    return _width(rest, band_order(rest)[1]) ** 3 > affordable


def _width(matrix: Matrix, place: NDArray[np.intp]) -> int:
    return int((np.repeat(place, np.diff(matrix.indptr)) - place[matrix.indices]).max(initial=0))
