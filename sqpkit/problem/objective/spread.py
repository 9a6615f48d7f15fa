"""The calls of a batch function, cut up for workers and put together again."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.problem.inputs import as_floats, precision_of
from sqpkit.problem.objective.containers import rows_of

if TYPE_CHECKING:
    from sqpkit.problem.workers.crew import Crew


class Spread:
    """One function on one batch. ``shape`` is that of one sample's result.

    ``per_sample`` is whether the function gives a result for each sample; None if that is not known yet.
    """

    def __init__(
        self, crew: Crew, name: str, shape: tuple[int, ...], batch: Any, rows: int, per_sample: bool | None
    ) -> None:
        self._per_sample = per_sample
        self._crew, self._name, self._shape, self._batch, self._rows = crew, name, shape, batch, rows
        self.precision = 0.0
        """The largest rounding unit of the outputs so far."""

    def whole(self, places: Sequence[tuple[Array, ...]]) -> Generator[Any]:
        """The output at each place, from one call each."""

        def calls(first: int, stop: int) -> list[tuple[Any, ...]]:
            return [(self._name, vectors, self._batch) for vectors in places[first:stop]]

        with contextlib.closing(self._crew.outputs((self._name, self._rows), len(places), calls)) as outputs:
            for output in outputs:
                self.precision = max(self.precision, precision_of(output))
                lost = self._shape if self._per_sample is False else (self._rows, *self._shape)
                yield np.full(lost, np.nan) if output is self._crew.died else output

    def by_rows(self, places: Sequence[tuple[Array, ...]]) -> Generator[Any]:
        """The same outputs, with the samples shared out too.

        Unless it is known that there is a result for each sample, the pieces must show it. Means of
        pieces would not add up to the same bits as the whole, so the whole is then evaluated after all.
        """
        rows, spans = self._rows, deque[slice]()

        def calls(first: int, stop: int) -> list[tuple[Any, ...]]:
            made = []
            for place in range(first // rows, math.ceil(stop / rows)):
                spans.append(span := slice(max(first - place * rows, 0), min(stop - place * rows, rows)))
                made.append((self._name, places[place], rows_of(self._batch, span, rows)))
            return made

        with contextlib.closing(self._crew.outputs(self._name, len(places) * rows, calls)) as outputs:
            for index, vectors in enumerate(places):
                pieces = list(self._pieces(vectors, outputs, spans))
                if not all(self._fits(piece, size) for piece, size in pieces):
                    outputs.close()
                    yield from self.whole(places[index:])
                    return
                yield np.concatenate([piece.reshape(size, *self._shape) for piece, size in pieces])

    def _pieces(
        self, vectors: tuple[Array, ...], outputs: Iterator[Any], spans: deque[slice]
    ) -> Iterator[tuple[Array, int]]:
        """The next outputs, which cover the batch once, with their numbers of samples."""
        for output in outputs:
            span = spans.popleft()
            size = span.stop - span.start
            if output is self._crew.died and size > 1:
                # Only the sample that ends the process is lost.
                output = self._singly(vectors, span)
            self.precision = max(self.precision, precision_of(output))
            yield self._array(output), size
            if span.stop == self._rows:
                return

    def _singly(self, vectors: tuple[Array, ...], span: slice) -> Array:
        def calls(first: int, stop: int) -> list[tuple[Any, ...]]:
            rows = range(span.start + first, span.start + stop)
            return [(self._name, vectors, rows_of(self._batch, slice(r, r + 1), self._rows)) for r in rows]

        outputs = self._crew.outputs(self._name, span.stop - span.start, calls)
        return np.array([self._array(output).reshape(self._shape) for output in outputs])

    def _array(self, output: Any) -> Array:
        if output is self._crew.died:
            return np.full((1, *self._shape), np.nan)
        return as_floats(output, f"the objective's {self._name}")

    def _fits(self, piece: Array, size: int) -> bool:
        known = bool(self._per_sample)
        if piece.size != size * math.prod(self._shape):
            return False
        return (known and size == 1) or (
            piece.shape[:1] == (size,) and (known or piece.ndim > len(self._shape))
        )
