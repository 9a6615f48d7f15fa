"""Evaluating batch functions in chunks, so that memory does not grow with the sample size."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, all_finite, is_sparse
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.inputs import as_curvature, non_finite, not_given, precision_of
from sqpkit.problem.objective.batch_outputs import AXES, changed_form, group_sums, read
from sqpkit.problem.objective.containers import copied, has_rows, rows_of, same
from sqpkit.problem.objective.losses import Retries
from sqpkit.problem.objective.lost_rows import Call, LostRows, Spare
from sqpkit.problem.objective.source import Hire, Order, Source, Tally
from sqpkit.problem.objective.spread import Spread

if TYPE_CHECKING:
    from sqpkit.problem.workers.crew import Crew

_FLOAT = np.dtype(float)
_MOST_ROWS = 2**14
MOST_ENTRIES = 2**20
_AMPLE_ROWS = 2**11
_WATCHED_POINTS = 3
_ORDERS: dict[str, Order] = {"value": 0, "grad": 1, "hess": 2, "hessp": 2}

Vectors = tuple[Array, ...]
"""The point, and for hessp the vector."""
Draw = Callable[[int], Any]
"""Gives the next batch of so many samples."""
Batches = Callable[[], Iterable[tuple[Any, int]]]
"""Gives the same chunks, with their sizes, each time it is called."""
Spares = list[Spare]
"""The samples that have replaced lost ones in a batch. Each batch has one list, for all its evaluations."""


class BatchFunctions(NamedTuple):
    value: Callable[..., Any]
    grad: Callable[..., Any] | None
    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    args: tuple[Any, ...]

    def call(self, name: str, vectors: Vectors, batch: Any) -> Any:
        """One call, on copies of its arguments."""
        return getattr(self, name)(*[v.copy() for v in vectors], copied(batch), *self.args)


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
    spare_samples: Callable[[Any, int], Any] | None = None
    """Draws samples to replace lost ones, where that is allowed."""

    def __init__(self, functions: BatchFunctions, dimension: int, tally: Tally) -> None:
        super().__init__(dimension, tally)
        self._functions = functions
        self._width = dimension
        self._per_sample: dict[str, bool] = {}
        self._names = ("value", "grad", "hess" if functions.hess else "hessp")
        self._watched: dict[str, set[bytes]] = {name: set() for name in AXES}
        self._shapes = {name: (dimension,) * axes for name, axes in AXES.items()}
        self._changes_batch: set[str] = set()
        self._has_rows: bool | None = None
        self._retries = Retries(tally)
        self._start: Array | None = None
        self._crew: Crew | None = None

    def spread(self, hire: Hire) -> None:
        self._crew = hire(self._functions.call)

    def averages(self, order: Order) -> bool:
        return self._per_sample.get(self._names[order]) is False

    def chunk(self, order: Order) -> int:
        """The most rows in one call."""
        return self._chunk(self._names[order])

    def _chunk(self, name: str) -> int:
        result = self.dimension ** AXES[name] if self._per_sample.get(name, True) else 1
        rows = MOST_ENTRIES // max(result, self._width)
        # A smaller chunk stays in the processor's cache, which pays as long as calls remain few.
        return max(1, min(_MOST_ROWS, rows, max(rows // 4, _AMPLE_ROWS)))

    def curvature_chunk(self) -> int:
        """The most rows in one call of `batch_curvature`."""
        return self._chunk("hessp" if self._functions.hessp else "hess")

    def held_chunk(self) -> int:
        """The most rows in one chunk of a batch that any of the functions may be asked about."""
        dense_hessians = self._functions.hess is not None and self._functions.hessp is None
        return self._chunk("hess" if dense_hessians else "grad")

    def group_means(self, order: Order, points: Sequence[Array], draw: Draw, size: int, count: int) -> Array:
        """What `Feed.means` returns, on batches from ``draw``."""
        name, done, filled = self._names[order], 0, 0
        if size * count <= self._chunk(name) and (count == 1 or self._per_sample.get(name)):
            return np.array(self.sums_at(order, points, draw(size * count), size, count)) / size
        sums = np.zeros((len(points), count) + (self.dimension,) * order)
        while done < count:
            chunk = self._chunk(name)
            rows = min(chunk, size - filled)
            # A function that returns the batch's mean must be called once for each group.
            together = min(count - done, chunk // size) if rows == size and self._per_sample.get(name) else 1
            sums[:, done : done + together] += self.sums_at(
                order, points, draw(together * rows), rows, together
            )
            filled += rows
            if filled == size:
                done, filled = done + together, 0
        return sums / size

    def sums_at(
        self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int
    ) -> list[Array]:
        """`sums` at each point, on one batch."""
        name, rows = self._names[order], size * count
        spares: Spares = []
        if name == "hessp":
            return [self.sums(order, x, batch, size, count, spares) for x in points]
        sums = []
        if self._crew is None:
            for x in points:
                output = self._output(name, (x,), batch, rows)
                sums.append(self._summed(name, (x,), batch, output, size, count, spares))
            return sums
        with contextlib.closing(self._from_workers(name, [(x,) for x in points], batch, rows)) as outputs:
            for x, output in zip(points, outputs, strict=True):
                sums.append(self._summed(name, (x,), batch, output, size, count, spares))
        return sums

    def sums(self, order: Order, x: Array, batch: Any, size: int, count: int, spares: Spares) -> Array:
        """Sums over the ``count`` consecutive groups of ``size`` samples in a batch."""
        if order == 2 and self._functions.hess is None:
            columns = [self._call("hessp", (x, unit), batch, size, count, spares) for unit in np.eye(len(x))]
            matrices = np.stack(columns, axis=-1)
            return (matrices + matrices.swapaxes(-1, -2)) / 2
        return self._call(self._names[order], (x,), batch, size, count, spares)

    def singles(self, order: Order, x: Array, batch: Any, size: int, spares: Spares) -> Array:
        """Each sample's result. A function that returns means is called on one row after another."""
        name = self._names[order]
        if self._per_sample.get(name) is None and size > 1:
            output = self._output(name, (x,), batch, size)
            self._read(name, output, size)
            if self._per_sample.get(name):
                return self._summed(name, (x,), batch, output, 1, size, spares)
        elif self._per_sample.get(name) or size == 1:
            return self.sums(order, x, batch, 1, size, spares)
        if False in (self._has_rows, has_rows(batch, size)):
            raise ProblemError(
                f"a component asked for each sample's {name}, but the objective returns the mean, and its "
                "batch is not arrays with a row for each sample. Return one result for each sample"
            )
        rows = (rows_of(batch, slice(row, row + 1), size) for row in range(size))
        return np.concatenate([self.sums(order, x, row, 1, 1, []) for row in rows])

    def batch_curvature(self, x: Array, batches: Batches, size: int) -> Curvature:
        """The mean Hessian over a fixed batch: by products if there is hessp, else from hess's matrices."""
        if self._functions.hessp is not None:
            chunks = with_spares(batches)

            def product(vector: Array) -> Array:
                sums = (
                    self._call("hessp", (x, vector), b, rows, 1, spares)[0] for b, rows, spares in chunks()
                )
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
                total = Curvature(self._summed("hess", (x,), batch, output, rows, 1, [])[0] / size) + total
        if operators:
            # Summed in a loop: nested sums of many chunks would overflow the stack.
            return (
                Curvature(lambda v: np.sum([term @ v for term in operators], axis=0), self.dimension) + total
            )
        assert total is not None
        return total

    def _call(self, name: str, vectors: Vectors, batch: Any, size: int, count: int, spares: Spares) -> Array:
        output = self._output(name, vectors, batch, size * count)
        return self._summed(name, vectors, batch, output, size, count, spares)

    def _output(self, name: str, vectors: Vectors, batch: Any, rows: int) -> Any:
        """One call. A batch serves several points and may be a view of the data, so it must not change.

        Copying each would be slow, so only a function that changed one at its first few points gets copies.
        """
        if self._crew is not None:
            with contextlib.closing(self._from_workers(name, [vectors], batch, rows)) as outputs:
                return next(outputs)
        self.tally.spend(_ORDERS[name], rows)
        if (function := getattr(self._functions, name)) is None:
            raise not_given(1 if name == "grad" else 2)
        watched = self._watched[name]
        watch = len(watched) < _WATCHED_POINTS and (key := vectors[0].tobytes()) not in watched
        given = copied(batch) if watch or name in self._changes_batch else batch
        output = function(*[v.copy() for v in vectors], given, *self._functions.args)
        if watch:
            watched.add(key)
            self._start = vectors[0].copy() if self._start is None else self._start
            self._divisible(batch, rows)
            self.precision = max(self.precision, precision_of(output))
            if not same(batch, given):
                self._changes_batch.add(name)
        return output

    def _from_workers(self, name: str, places: Sequence[Vectors], batch: Any, rows: int) -> Generator[Any]:
        """`_output` at each place. Each counts when it is taken, so the run is the one without workers."""
        assert self._crew is not None
        if getattr(self._functions, name) is None:
            raise not_given(_ORDERS[name])
        self._start = places[0][0].copy() if self._start is None else self._start
        affordable = places[: self.tally.affordable(len(places), rows)]
        # A Hessian may be sparse or an operator, which cannot be cut up.
        per_sample = self._per_sample.get(name, False if name == "hess" else None)
        spread = Spread(self._crew, name, self._shapes[name], batch, rows, per_sample)
        if rows > 1 and per_sample is not False and self._divisible(batch, rows):
            outputs = spread.by_rows(affordable)
        else:
            outputs = spread.whole(affordable)
        with contextlib.closing(outputs):
            for _ in places:
                self.tally.spend(_ORDERS[name], rows)
                output = next(outputs)
                self.precision = max(self.precision, spread.precision)
                yield output

    def _divisible(self, batch: Any, rows: int) -> bool:
        """Whether the batch's samples can be taken apart, going by it and by the earlier ones."""
        if rows > 1 and self._has_rows is not False and (found := has_rows(batch, rows)) is not None:
            self._has_rows = found
        return rows == 1 or bool(self._has_rows)

    def _summed(
        self, name: str, vectors: Vectors, batch: Any, output: Any, size: int, count: int, spares: Spares
    ) -> Array:
        """The sums in a call's output, with its lost samples made good."""
        rows, shape = size * count, self._shapes[name]
        usual = type(output) is np.ndarray and output.dtype is _FLOAT and output.shape == (rows, *shape)
        if usual and self._per_sample.get(name):
            array, per_sample = output, True
        else:
            array, per_sample = self._read(name, output, rows)
        if count > 1 and not per_sample:
            raise changed_form(name)
        sums = group_sums(array, per_sample, size, count)
        if not spares and all_finite(sums):
            return sums
        return self._mended(name, vectors, batch, (array, per_sample), size, count, spares)

    def _mended(
        self,
        name: str,
        vectors: Vectors,
        batch: Any,
        reading: tuple[Array, bool],
        size: int,
        count: int,
        spares: Spares,
    ) -> Array:
        (array, per_sample), rows = reading, size * count
        error = non_finite(f"the objective's {name}", array if per_sample else None)

        def evaluate(x: Array, samples: Any, number: int) -> Array:
            results, each = self._read(name, self._output(name, (x, *vectors[1:]), samples, number), number)
            if per_sample and not each and number > 1:
                raise changed_form(name)
            return results.copy()

        def checked(results: Array) -> Array:
            if not all_finite(sums := group_sums(results, per_sample, size, count)):
                raise error
            return sums

        order, x = _ORDERS[name], vectors[0]
        if spares or ((per_sample or rows == 1) and self._divisible(batch, rows)):
            call = Call(order, evaluate, x, batch, error, self.tally.total - rows)
            return checked(self._lost_rows.mend(call, batch, array.copy(), spares))
        return self._retries.again(order, lambda: checked(evaluate(x, batch, rows)), error, rows)

    @functools.cached_property
    def _lost_rows(self) -> LostRows:
        assert self._start is not None
        return LostRows(self.tally, self._retries, self._start, self.spare_samples)

    def _read(self, name: str, output: Any, rows: int) -> tuple[Array, bool]:
        return read(output, name, rows, self.dimension, self._per_sample)


def with_spares(batches: Batches) -> Callable[[], Iterator[tuple[Any, int, Spares]]]:
    """The same chunks, each with its own list of spares."""
    spares: dict[int, Spares] = collections.defaultdict(list)
    return lambda: ((batch, rows, spares[index]) for index, (batch, rows) in enumerate(batches()))
