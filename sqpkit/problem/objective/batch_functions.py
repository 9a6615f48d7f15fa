"""Evaluating batch functions in chunks, so that memory does not grow with the sample size."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, all_finite, is_sparse
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.inputs import as_curvature, as_floats, non_finite, not_given, precision_of, wrong_shape
from sqpkit.problem.objective.containers import copied, entries, same
from sqpkit.problem.objective.source import Feed, Order, Source, Tally

_MOST_ROWS = 2**14
_MOST_ENTRIES = 2**20
_AMPLE_ROWS = 2**11
_FIRST_ROWS = 256
_WATCHED_POINTS = 3
_AXES = {"value": 0, "grad": 1, "hess": 2, "hessp": 1}

Draw = Callable[[int], Any]
"""Gives the next batch of so many samples."""
Batches = Callable[[], Iterable[tuple[Any, int]]]
"""Gives the same chunks, with their sizes, each time it is called."""


class BatchFunctions(NamedTuple):
    value: Callable[..., Any]
    grad: Callable[..., Any] | None
    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    args: tuple[Any, ...]


def pieces(total: int, most: int | Callable[[], int]) -> Iterator[int]:
    """Sizes that add up to ``total``. A limit given as a function is asked anew for each piece."""
    while total > 0:
        yield (size := min(most() if callable(most) else most, total))
        total -= size


class BatchSource(Source):
    """Calls batch functions and checks what they return."""

    paired = True
    _width: int
    """How many numbers a function may be expected to hold for each sample, apart from its result."""

    def __init__(self, functions: BatchFunctions, dimension: int, tally: Tally) -> None:
        super().__init__(dimension, tally)
        self._functions = functions
        self._width = dimension
        self._per_sample: dict[str, bool] = {}
        self._names = ("value", "grad", "hess" if functions.hess else "hessp")
        self._watched: dict[str, set[bytes]] = {name: set() for name in _AXES}
        self._changes_batch: set[str] = set()

    def averages(self, order: Order) -> bool:
        return self._per_sample.get(self._names[order]) is False

    def chunk(self, order: Order) -> int:
        """The most rows in one call."""
        return self._chunk(self._names[order])

    def _chunk(self, name: str) -> int:
        result = self.dimension ** _AXES[name] if self._per_sample.get(name, True) else 1
        rows = _MOST_ENTRIES // max(result, self._width)
        # A smaller chunk stays in the processor's cache, which pays as long as calls remain few.
        return max(1, min(_MOST_ROWS, rows, max(rows // 4, _AMPLE_ROWS)))

    def curvature_chunk(self) -> int:
        """The most rows in one call of `batch_curvature`."""
        return self._chunk("hessp" if self._functions.hessp else "hess")

    def group_means(self, order: Order, points: Sequence[Array], draw: Draw, size: int, count: int) -> Array:
        """What `Feed.means` returns, on batches from ``draw``."""
        name, done, filled = self._names[order], 0, 0
        if size * count <= self._chunk(name) and (count == 1 or self._per_sample.get(name)):
            batch = draw(size * count)
            return np.array([self.sums(order, x, batch, size, count) for x in points]) / size
        sums = np.zeros((len(points), count) + (self.dimension,) * order)
        while done < count:
            chunk = self._chunk(name)
            rows = min(chunk, size - filled)
            # A function that returns the batch's mean must be called once for each group.
            together = min(count - done, chunk // size) if rows == size and self._per_sample.get(name) else 1
            batch = draw(together * rows)
            for index, x in enumerate(points):
                sums[index, done : done + together] += self.sums(order, x, batch, rows, together)
            filled += rows
            if filled == size:
                done, filled = done + together, 0
        return sums / size

    def sums(self, order: Order, x: Array, batch: Any, size: int, count: int = 1) -> Array:
        """Sums over the ``count`` consecutive groups of ``size`` samples in a batch."""
        if order == 2 and self._functions.hess is None:
            columns = [self._call("hessp", (x, unit), batch, size, count) for unit in np.eye(self.dimension)]
            matrices = np.stack(columns, axis=-1)
            return (matrices + matrices.swapaxes(-1, -2)) / 2
        return self._call(self._names[order], (x,), batch, size, count)

    def batch_curvature(self, x: Array, batches: Batches, size: int) -> Curvature:
        """The mean Hessian over a fixed batch: by products if there is hessp, else from hess's matrices."""
        if self._functions.hessp is not None:

            def product(vector: Array) -> Array:
                sums = (self._call("hessp", (x, vector), batch, rows, 1)[0] for batch, rows in batches())
                return functools.reduce(np.add, sums) / size

            return Curvature(product, self.dimension)
        total, operators = None, []
        for batch, rows in batches():
            output = self._output("hess", (x,), batch, rows)
            if hasattr(output, "matvec"):
                self._per_sample["hess"] = False
                operators.append(as_curvature(output * (rows / size), self.dimension, "the objective's hess"))
            elif is_sparse(output):
                self._per_sample["hess"] = False
                total = as_curvature(output * (rows / size), self.dimension, "the objective's hess") + total
            else:
                total = Curvature(self._grouped("hess", output, rows, 1)[0] / size) + total
        if operators:
            # Summed in a loop: nested sums of many chunks would overflow the stack.
            return (
                Curvature(lambda v: np.sum([term @ v for term in operators], axis=0), self.dimension) + total
            )
        assert total is not None
        return total

    def _call(self, name: str, vectors: tuple[Array, ...], batch: Any, size: int, count: int) -> Array:
        return self._grouped(name, self._output(name, vectors, batch, size * count), size, count)

    def _output(self, name: str, vectors: tuple[Array, ...], batch: Any, rows: int) -> Any:
        """One call. A batch serves several points and may be a view of the data, so it must not change.

        Copying each would be slow, so only a function that changed one at its first few points gets copies.
        """
        self.tally.spend(0 if name == "value" else 1 if name == "grad" else 2, rows)
        if (function := getattr(self._functions, name)) is None:
            raise not_given(1 if name == "grad" else 2)
        watched = self._watched[name]
        watch = len(watched) < _WATCHED_POINTS and (key := vectors[0].tobytes()) not in watched
        given = copied(batch) if watch or name in self._changes_batch else batch
        output = function(*[v.copy() for v in vectors], given, *self._functions.args)
        if watch:
            watched.add(key)
            self.precision = max(self.precision, precision_of(output))
            if not same(batch, given):
                self._changes_batch.add(name)
        return output

    def _grouped(self, name: str, output: Any, size: int, count: int) -> Array:
        what, rows, shape = f"the objective's {name}", size * count, (self.dimension,) * _AXES[name]
        if hasattr(output, "matvec"):
            output = as_curvature(output, self.dimension, what).dense()
        array = output if type(output) is np.ndarray and output.dtype == float else as_floats(output, what)
        # With one variable, the axes of length one may be left out.
        lone = self.dimension == 1
        per_sample = array.shape in ((rows, *shape), (rows, *shape, 1)) or (lone and array.shape == (rows,))
        mean = (
            array.shape == shape or (bool(shape) and array.shape == (*shape, 1)) or (lone and not array.ndim)
        )
        if not (per_sample or mean):
            expected = f"{(rows, *shape)} for {rows} samples or {shape} for their mean"
            raise wrong_shape(what, expected, array.shape)
        if count > 1 and not per_sample:
            raise ProblemError(f"{what} returned one result a sample before and a mean now; keep to one")
        # One row of one variable can fit both readings, and then settles nothing.
        if per_sample != mean:
            self._per_sample[name] = per_sample
        sums = (
            array.reshape(count, size, *shape).sum(axis=1) if per_sample else size * array.reshape(1, *shape)
        )
        if not all_finite(sums):
            raise non_finite(what, array if per_sample else None)
        return sums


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
        self._width, self._measured = max(dimension, _MOST_ENTRIES // _FIRST_ROWS), False

    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        draw = functools.partial(self._sampler if self._measured else self._draw, rng)
        return _FreshFeed(functools.partial(self.group_means, order, points, draw))

    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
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
