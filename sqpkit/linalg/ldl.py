"""Sparse LDL' factorisations without pivoting, whose ordering is kept from one matrix to the next.

Ordering a banded matrix costs ten times as much as factoring it, and a run's matrices share a few patterns.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array, Matrix
from sqpkit.linalg.compressed import row_numbers, same_pattern
from sqpkit.linalg.patterns import fills_in

Indices = NDArray[np.int64]


class Block(NamedTuple):
    """Compressed rows without duplicates, and where their first entry sits. Its mirror image is implied."""

    matrix: Matrix
    row: int = 0
    column: int = 0


class _Pattern:
    """The places of an upper triangle's entries, as ``column * size + row`` ascending, and its one solver."""

    def __init__(self, size: int, places: Indices) -> None:
        from scipy import sparse

        self.size, self.places = size, places
        starts = np.searchsorted(places, size * np.arange(size + 1))
        self.diagonal = starts[1:] - 1
        rows = places - np.repeat(size * np.arange(size), np.diff(starts))
        self._upper = sparse.csc_matrix((np.zeros(len(places)), rows, starts), shape=(size, size))
        self._lower = self._upper.T
        self._solver: Any = None
        self._loaded: Array | None = None

    def product(self, entries: Array, vector: Array) -> Array:
        """The product with the matrix that has these entries, its diagonal counted twice."""
        self._upper.data = self._lower.data = entries
        return self._upper @ vector + self._lower @ vector

    def solver(self, entries: Array) -> Any:
        """qdldl's solver, holding the factors of these entries. It has room for one set of factors."""
        if entries is not self._loaded:
            self._loaded = None
            if self._solver is None:
                self._solver = self._ordered(entries)
            else:
                self._upper.data = entries
                self._solver.update(self._upper, upper=True)
            self._loaded = entries
        return self._solver

    def _ordered(self, entries: Array) -> Any:
        import qdldl

        self._upper.data = entries
        try:
            return qdldl.Solver(self._upper, upper=True)
        except RuntimeError:
            # A zero pivot is an error only in the first factorisation; later ones leave it to be seen.
            identity = self._upper.copy()
            identity.data[:] = 0
            identity.data[self.diagonal] = 1
            solver = qdldl.Solver(identity, upper=True)
            solver.update(self._upper, upper=True)
            return solver


class Symmetric:
    """A symmetric matrix on a kept pattern. It is factored on first use, and again after another was."""

    def __init__(self, pattern: _Pattern, entries: Array) -> None:
        self._pattern, self._entries = pattern, entries
        self.diagonal: Array = entries[pattern.diagonal]

    def with_diagonal(self, diagonal: Array) -> Symmetric:
        """The matrix with its diagonal replaced."""
        entries = self._entries.copy()
        entries[self._pattern.diagonal] = diagonal
        return Symmetric(self._pattern, entries)

    def off_diagonal(self, vector: Array) -> Array:
        """The product with the matrix less its diagonal."""
        return self._pattern.product(self._entries, vector) - 2 * self.diagonal * vector

    def pivots(self) -> Array:
        """D, whose signs are the inertia. After a zero pivot, neither the rest nor `solve` means anything."""
        return self._pattern.solver(self._entries).factors()[1]

    def solve(self, right: Array) -> Array:
        """The solution for one right-hand side, without refinement."""
        return self._pattern.solver(self._entries).solve(right)


class Ordering:
    """Assembles a sequence of matrices on one pattern, which grows when an entry appears outside it."""

    def __init__(self) -> None:
        self._pattern: _Pattern | None = None
        self._blocks: Sequence[Block] = ()
        self._positions: list[Indices] = []
        self._entries_judged, self._fills_in = 0, False

    def fills_in(self, matrix: Matrix) -> bool:
        """Whether this symmetric block is too dear to factor. The verdict stands until its entries double."""
        if matrix.nnz > 2 * self._entries_judged:
            self._entries_judged, self._fills_in = matrix.nnz, fills_in(matrix)
        return self._fills_in

    def assemble(self, size: int, blocks: Sequence[Block]) -> Symmetric:
        """The symmetric matrix made of these blocks, which must not overlap."""
        pattern = self._pattern
        if pattern is None or pattern.size != size or not _alike(blocks, self._blocks):
            pattern = self._locate(size, blocks)
        entries = np.zeros(len(pattern.places))
        for block, positions in zip(blocks, self._positions, strict=True):
            entries[positions] = block.matrix.data
        return Symmetric(pattern, entries)

    def _locate(self, size: int, blocks: Sequence[Block]) -> _Pattern:
        wanted = [_places(block, size) for block in blocks]
        pattern, needed = self._pattern, [(size + 1) * np.arange(size), *wanted]
        if pattern is not None and pattern.size == size:
            found = [np.searchsorted(pattern.places, places) for places in wanted]
            if all(map(np.array_equal, (pattern.places[at] for at in found), wanted)):
                self._blocks, self._positions = blocks, found
                return pattern
            # SciPy drops entries that happen to be zero, so a pattern that has gone tends to come back.
            if len(pattern.places) <= 2 * sum(map(len, needed)):
                needed.append(pattern.places)
        places = np.sort(np.concatenate(needed))
        pattern = _Pattern(size, places[np.diff(places, prepend=-1) > 0])
        found = [np.searchsorted(pattern.places, places) for places in wanted]
        self._pattern, self._blocks, self._positions = pattern, blocks, found
        return pattern


class Orderings(collections.defaultdict[str, Ordering]):
    """One run's orderings, by purpose. Runs share none, so that no run's rounding depends on another."""

    def __init__(self) -> None:
        super().__init__(Ordering)

    def __reduce__(self) -> tuple[Any, ...]:
        return Orderings, ()


def _places(block: Block, size: int) -> Indices:
    matrix = block.matrix
    row = block.row + row_numbers(matrix)
    column = block.column + matrix.indices.astype(np.int64)
    return size * np.maximum(row, column) + np.minimum(row, column)


def _alike(first: Sequence[Block], second: Sequence[Block]) -> bool:
    return len(first) == len(second) and all(
        one[1:] == other[1:] and same_pattern(one.matrix, other.matrix)
        for one, other in zip(first, second, strict=True)
    )
