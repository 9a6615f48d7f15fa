"""A held batch of an `Expectation` or a `FiniteSum`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.batch import Batch
from sqpkit.problem.objective.batch_functions import Batches, BatchSource, with_spares
from sqpkit.problem.objective.source import Order


class ChunkedBatch(Batch):
    """A batch whose ``chunks`` are the same each time."""

    def __init__(self, source: BatchSource, chunks: Batches, size: int, rows: Any = None) -> None:
        super().__init__(size)
        self._source, self._chunks, self.rows = source, chunks, rows
        self._mended = with_spares(chunks)

    def hessian(self, x: Array) -> Curvature:
        return self._source.batch_curvature(x, self._chunks, len(self))

    def _mean(self, order: Order, x: Array) -> Array:
        sums = (
            self._source.sums(order, x, chunk, rows, 1, spares)[0] for chunk, rows, spares in self._mended()
        )
        return functools.reduce(np.add, sums) / len(self)

    def _each(self, order: Order, x: Array) -> Array:
        return np.concatenate([self._source.singles(order, x, *chunk) for chunk in self._mended()])
