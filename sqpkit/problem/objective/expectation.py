"""Drawing the batches of an `Expectation`."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.batch import Batch
from sqpkit.problem.objective.batch_functions import (
    MOST_ENTRIES,
    BatchFunctions,
    BatchSource,
    pieces,
)
from sqpkit.problem.objective.chunked_batch import ChunkedBatch
from sqpkit.problem.objective.containers import copied, entries, restore
from sqpkit.problem.objective.source import Feed, Order, Tally

_FIRST_ROWS = 256
_MOST_HELD_ENTRIES = 2**22


class ExpectationSource(BatchSource):
    """Batches from the user's sampler."""

    def __init__(
        self,
        functions: BatchFunctions,
        dimension: int,
        tally: Tally,
        sampler: Callable[[np.random.Generator, int], Any],
    ) -> None:
        super().__init__(functions, dimension, tally)
        self._sampler = sampler
        # Until a batch has shown how large a sample is, assume it is large.
        self._width, self._measured = max(dimension, MOST_ENTRIES // _FIRST_ROWS), False
        self._rng: np.random.Generator | None = None
        self.spare_samples = self._spares

    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        self._rng = rng
        draw = functools.partial(self._sampler if self._measured else self._draw, rng)
        return _FreshFeed(functools.partial(self.group_means, order, points, draw))

    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
        self._rng = rng
        seed, chunk = int(rng.integers(2**63)), self.curvature_chunk()
        # Every product must cut the batch into the same chunks.
        most = chunk if self._functions.hessp else self.curvature_chunk

        def batches() -> Iterator[tuple[Any, int]]:
            # Drawing the batch again for each product takes no memory.
            replay = np.random.default_rng(seed)
            return ((self._draw(replay, rows), rows) for rows in pieces(size, most))

        if size > chunk:
            return self.batch_curvature(x, batches, size)
        # Copied, as the sampler may write its next batch over this one.
        return self.batch_curvature(x, [(copied(batch), rows) for batch, rows in batches()].copy, size)

    def batch(self, size: int, rng: np.random.Generator, *, supplied: bool) -> Batch:
        """The first chunks are kept. The rest are drawn again when needed, from a copy of the generator."""
        self._rng = self._rng if supplied else rng
        kept: list[tuple[Any, int]] = []
        left = size
        while left and (size - left) * self._width < _MOST_HELD_ENTRIES:
            rows = min(left, self.held_chunk())
            # Copied, as the sampler may write its next batch over this one.
            kept.append((copied(self._draw(rng, rows)), rows))
            left -= rows
        if not left:
            return ChunkedBatch(self, kept.copy, size)
        most = self.held_chunk()
        origin = copy.deepcopy(rng) if supplied else np.random.default_rng(rng.integers(2**63))
        for rows in pieces(left if supplied else 0, most):
            # The caller's next batch must not repeat this one.
            self._draw(rng, rows)

        def chunks() -> Iterator[tuple[Any, int]]:
            replay = copy.deepcopy(origin)
            yield from kept
            yield from ((self._draw(replay, rows), rows) for rows in pieces(left, most))

        return ChunkedBatch(self, chunks, size)

    def _spares(self, beside: Any, rows: int) -> Any:
        """New samples from the stream last used. The sampler may write them over the batch ``beside``."""
        self._rng, saved = self._rng or np.random.default_rng(self.tally.total), copied(beside)
        spares = copied(self._sampler(self._rng, rows))
        restore(beside, saved)
        return spares

    def _draw(self, rng: np.random.Generator, rows: int) -> Any:
        batch = self._sampler(rng, rows)
        if not self._measured:
            self._width, self._measured = max(self.dimension, entries(batch) // rows), True
        return batch


class _FreshFeed(Feed):
    def __init__(self, means: Callable[[int, int], Array]) -> None:
        self._means = means

    def means(self, size: int, count: int) -> Array:
        return self._means(size, count)
