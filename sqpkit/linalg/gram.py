"""Factorisations that solve with the Gram matrix ``A @ A.T`` of a Jacobian with unit rows.

Each returns a function of a vector, whose answers the caller refines.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from sqpkit.linalg.arrays import Array, Matrix, densify, is_sparse
from sqpkit.linalg.compressed import row_lengths, some_columns
from sqpkit.linalg.ldl import Block, Ordering
from sqpkit.linalg.patterns import band_order, crowded

Solve = Callable[[Array], Array]

_LEAST_PIVOT = 1e-12
"""Keeps a row that has entries only in dense columns from giving a zero pivot. Refinement removes it."""
_FEW_ROWS = 4
"""Rows are few if a dense triangle has at most this many cells for each of their entries. Pivoting among
such long rows, as a transport problem has, would fill sparse factors."""


def cholesky(rows: Matrix, ordering: Ordering, diagonal: Array | None = None) -> Solve:
    """The fast way, with a positive ``diagonal`` added if one is given.

    It squares the condition number, so the caller must test its answers.
    """
    count, size = rows.shape
    if not is_sparse(rows):
        if diagonal is not None and count > size:
            return _tall(rows, diagonal)
        gram = rows @ rows.T if diagonal is None else rows @ rows.T + np.diag(diagonal)
        triangle = linalg.cholesky(gram, check_finite=False)
        return lambda right: lapack.dpotrs(triangle, right)[0]
    lengths = np.bincount(rows.indices, minlength=size)
    long = lengths > 1 if 2 * np.count_nonzero(lengths > 1) < count else crowded(lengths)
    if not long.any():
        system = ordering.assemble(count, [Block(rows @ rows.T)])
        return (system if diagonal is None else system.with_diagonal(system.diagonal + diagonal)).solve
    # Dense columns U would fill the Gram matrix, so they border that of the rest, R: [[R R', U], [U', -I]].
    # With many rows in few variables R holds only the slacks, and the work is linear in the rows.
    rest, border = some_columns(rows, ~long), some_columns(rows, long)
    zeros, blocks = np.zeros(border.shape[1]), [Block(border, 0, count)]
    if lengths[~long].max(initial=0) > 1:
        blocks.append(Block(rest @ rest.T))
    system = ordering.assemble(count + len(zeros), blocks)
    pivots = row_lengths(rest) ** 2 + (0.0 if diagonal is None else diagonal)
    system = system.with_diagonal(
        np.concatenate([np.maximum(pivots + _LEAST_PIVOT / 100, _LEAST_PIVOT), zeros - 1])
    )
    return lambda right: system.solve(np.concatenate([right, zeros]))[:count]


def _tall(rows: Array, diagonal: Array) -> Solve:
    """The Sherman-Morrison-Woodbury formula, whose work is linear in the rows."""
    root = np.sqrt(diagonal)
    basis = np.linalg.qr(np.vstack([rows / root[:, None], np.eye(rows.shape[1])]))[0][: len(rows)]
    return lambda right: (right / root - basis @ (right / root @ basis)) / root


def damped(rows: Matrix, damping: float) -> Solve:
    """The safe way: it solves with ``A @ A.T + damping**2 * I`` without forming it, whatever the rank."""
    count, size = rows.shape
    if not is_sparse(rows) or count * count <= _FEW_ROWS * rows.nnz:
        triangle = _triangle(rows, damping)
        return lambda right: lapack.dpotrs(triangle, right)[0]
    from scipy.sparse.linalg import splu

    # With the damping shared between the diagonal blocks, the condition number is only 1 / damping.
    system = sparse.block_array(
        [[damping * sparse.eye_array(size), rows.T], [rows, -damping * sparse.eye_array(count)]], format="csr"
    )
    stretched = _stretched(system)
    factors = splu(stretched.tocsc())

    def solve(right: Array) -> Array:
        padded = np.zeros(stretched.shape[0])
        padded[size : size + count] = right / -damping
        return factors.solve(padded)[size : size + count]

    return solve


def _triangle(rows: Matrix, damping: float) -> Array:
    """R of the QR factorisation of ``[A.T; damping * I]``. A sparse A is made dense a piece at a time."""
    count, size = rows.shape
    triangle = damping * np.eye(count)
    columns, piece = (
        (rows.T.tocsr(), max(4 * count, rows.nnz // count)) if is_sparse(rows) else (rows.T, size)
    )
    for first in range(0, size, piece):
        stacked = np.vstack([densify(columns[first : first + piece]), triangle])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle


def _stretched(system: Matrix) -> Matrix:
    """A symmetric system without dense lines, whose solution begins with that of ``system``.

    Pivoting on a dense line would fill the factors. Its unknown is therefore replaced by a chain of copies,
    held equal by further equations, and each copy meets one stretch of neighbouring unknowns.
    """
    long = crowded(np.diff(system.indptr))
    if not long.any():
        return system
    size, lines = len(long), np.flatnonzero(long)
    stretch = np.zeros(size, dtype=np.intp)
    stretch[~long] = band_order(system[~long][:, ~long])[1] // max(8, len(lines))
    added = stretch.max() * len(lines)
    copies = np.vstack([lines, size + np.arange(added).reshape(-1, len(lines))])
    entries, number = system.tocoo(), np.cumsum(long) - 1
    row, column = (
        np.where(long[own], copies[stretch[other], number[own]], own)
        for own, other in ((entries.row, entries.col), (entries.col, entries.row))
    )
    spread = sparse.coo_array((entries.data, (row, column)), shape=(size + added,) * 2)
    units = sparse.eye_array(size + added, format="csr")
    links = units[copies[1:].ravel()] - units[copies[:-1].ravel()]
    return sparse.block_array([[spread, links.T], [links, None]])
