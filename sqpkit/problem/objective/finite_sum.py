"""Sampling the rows of a finite sum without replacement, at most one pass an estimate."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, is_sparse
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.batch import Batch
from sqpkit.problem.objective.batch_functions import BatchFunctions, BatchSource, pieces
from sqpkit.problem.objective.chunked_batch import ChunkedBatch
from sqpkit.problem.objective.containers import each, entries, select, tables
from sqpkit.problem.objective.source import Feed, Order, Recent, Tally


class FiniteSumSource(BatchSource):
    """Batches of rows. Each random stream shuffles them once; an estimate reads on from a random place."""

    def __init__(self, functions: BatchFunctions, dimension: int, tally: Tally, data: Any) -> None:
        super().__init__(functions, dimension, tally)
        self._data = data
        self.rows: int = next(tables(data)).shape[0]
        self.population, self._has_rows = self.rows, True
        self.recent = Recent(dimension)
        self._shuffles: dict[np.random.Generator, Any] = {}
        self._unread: dict[np.random.Generator, Any] = {}
        # Sparse rows are used as they are; chunks sized for dense ones would hold only a few of them.
        sparse = any(map(is_sparse, tables(data)))
        self._width = max(1 if sparse else dimension, entries(data) // self.rows)

    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        return _RowFeed(self, order, points, self._cursor(rng))

    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
        most = self.curvature_chunk
        if size >= self.rows:
            return self.batch_curvature(x, lambda: self.in_order(most), self.rows)
        cursor = self._cursor(rng)

        def batches() -> Iterator[tuple[Any, int]]:
            replay = copy.copy(cursor)
            return ((self.select(replay.advance(rows)), rows) for rows in pieces(size, most))

        return self.batch_curvature(x, batches if size > most() else list(batches()).copy, size)

    def batch(self, size: int, rng: np.random.Generator, *, supplied: bool) -> Batch:
        """The next rows of a shuffle, which is renewed when too few are left: random reshuffling."""
        size = min(size, self.rows)
        if supplied:
            return self.batch_of(rng.choice(self.rows, size, replace=False))
        unread = self._unread.get(rng, ())
        unread = unread if len(unread) >= size else rng.permutation(self.rows)
        self._unread[rng] = unread[size:]
        return self.batch_of(unread[:size])

    def batch_of(self, rows: Any) -> Batch:
        given = np.atleast_1d(rows)
        whole = given.ndim == 1 and len(given) and given.dtype.kind in "iu"
        if not (whole and given.min() >= 0 and given.max() < self.rows):
            raise ProblemError(
                f"rows must be one or more whole numbers from 0 to {self.rows - 1}, but are {rows!r:.80}"
            )
        positions = given.astype(np.intp)
        positions.setflags(write=False)
        return ChunkedBatch(
            self, lambda: self.in_order(self.held_chunk, positions), len(positions), positions
        )

    def select(self, rows: Any) -> Any:
        """The batch at these positions, in the form of the data."""
        return each(self._data, lambda table: select(table, rows))

    def in_order(self, most: Callable[[], int], positions: Any = None) -> Iterator[tuple[Any, int]]:
        """The rows at these positions, in chunks; by default all rows, as slices, which copy nothing."""
        first = 0
        for rows in pieces(self.rows if positions is None else len(positions), most):
            span = slice(first, first + rows)
            yield self.select(span if positions is None else positions[span]), rows
            first += rows

    def _cursor(self, rng: np.random.Generator) -> _Cursor:
        if rng not in self._shuffles:
            self._shuffles[rng] = rng.permutation(self.rows)
        return _Cursor(self._shuffles[rng], int(rng.integers(self.rows)))


class _Cursor:
    def __init__(self, shuffle: Any, first: int) -> None:
        self._shuffle, self._first = shuffle, first
        self.taken = 0

    def advance(self, size: int) -> Any:
        first = self._first + self.taken
        self.taken += size
        if first + size <= len(self._shuffle):
            return self._shuffle[first : first + size]
        return self._shuffle.take(np.arange(first, first + size), mode="wrap")

    def rest(self) -> Any:
        """The positions not yet taken, ascending: memory is read faster in order."""
        unread = np.ones(len(self._shuffle), dtype=bool)
        unread[_Cursor(self._shuffle, self._first).advance(self.taken)] = False
        self.taken = len(unread)
        return np.flatnonzero(unread)


class _RowFeed(Feed):
    def __init__(
        self, source: FiniteSumSource, order: Order, points: Sequence[Array], cursor: _Cursor
    ) -> None:
        self._source, self._order, self._points, self._cursor = source, order, points, cursor
        self.population = source.rows
        self._known = [source.recent.get(order, x) for x in points]
        self._missing = [index for index, known in enumerate(self._known) if known is None]
        self._sums = np.zeros((len(points),) + (source.dimension,) * order)

    def remaining(self) -> float:
        return self._source.rows - self._cursor.taken if self._missing else 0

    def means(self, size: int, count: int) -> Array:
        if size * count >= self.remaining():
            return self._exact()[:, None].repeat(count, axis=1)
        source = self._source
        means = source.group_means(
            self._order, self._points, lambda rows: source.select(self._cursor.advance(rows)), size, count
        )
        self._sums += size * means.sum(axis=1)
        return means

    def _exact(self) -> Array:
        """Finish the pass, for the points whose exact result is not known yet."""
        source, order, cursor = self._source, self._order, self._cursor
        if missing := self._missing:
            chunk, points = functools.partial(source.chunk, order), [self._points[i] for i in missing]
            for batch, rows in source.in_order(chunk, cursor.rest() if cursor.taken else None):
                for index, sums in zip(missing, source.sums_at(order, points, batch, rows, 1), strict=True):
                    self._sums[index] += sums[0]
            for index in missing:
                self._known[index] = source.recent.put(
                    order, self._points[index], self._sums[index] / source.rows
                )
            self._missing = []
        return np.array(self._known)
