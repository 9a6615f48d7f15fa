"""Calling a sampled function of several rows, and reading what it returns."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, all_finite
from sqpkit.problem.inputs import as_floats, non_finite, precision_of, wrong_shape
from sqpkit.problem.objective.containers import copied, each, entries, has_rows, rows_of, select
from sqpkit.problem.objective.forms import Batched, Expectation, FiniteSum
from sqpkit.problem.objective.source import Hire, Order, Tally

if TYPE_CHECKING:
    from sqpkit.problem.workers.crew import Crew


@attrs.frozen(eq=False)
class Function:
    """A user's function and its derivative. ``form`` gives its batches; a callable has none."""

    label: str
    value: Callable[..., Any]
    grad: Callable[..., Any] | None
    form: Batched | None
    width: int = 1
    """How many entries one sample's value has."""
    precision: float = 0.0
    """The rounding unit of its values."""
    sample_entries: int = 0
    """How many numbers one sample of its batches holds."""

    @staticmethod
    def probed(fun: Any, jac: Any, label: str, start: Array) -> Function:
        """The function, with its shape from one sample at ``start``. Every run counts that sample."""
        batch = None
        if isinstance(fun, Batched):
            function = Function(label, *fun.of_rows(), fun)
            if isinstance(fun, Expectation):
                batch = fun.sampler(np.random.default_rng(0), 1)
            elif isinstance(fun, FiniteSum):
                batch = each(fun.data, lambda table: select(table, slice(1)))
        else:
            function = Function(label, fun, jac, None)
        output = function.call(0, start, batch)
        first = as_floats(output, f"the value of {label}")
        if not first.size or first.size != max(first.shape, default=1):
            raise wrong_shape(f"the value of {label}", "(1,) or (1, m) for one sample", first.shape)
        return attrs.evolve(
            function, width=first.size, precision=precision_of(output), sample_entries=entries(batch)
        )

    def call(self, order: Order, x: Array, batch: Any) -> Any:
        """One call, on copies of its arguments."""
        function = self.grad if order else self.value
        assert function is not None
        return function(x.copy(), *(() if self.form is None else (copied(batch), *self.form.args)))


class Caller:
    """A `Function` during one run. It counts each sample, and learns whether outputs are batch means."""

    def __init__(self, function: Function, tally: Tally, hire: Hire | None) -> None:
        self.function, self._tally = function, tally
        self._crew: Crew | None = None if hire is None else hire(function.call)
        self.per_sample = [function.form is None] * 2
        """By order, whether the function was seen to give a result for each sample."""

    def results(self, order: Order, points: Sequence[Array], batch: Any, rows: int) -> Array:
        """Shape (points, rows, width), or (points, rows, width, d); the second length is 1 for a mean."""
        calls = self._here if self._crew is None else self._on_workers
        with contextlib.closing(calls(order, points, batch, rows)) as outputs:  # type: ignore[type-var]
            pieces = [self._read(order, output, size, len(points[0])) for output, size in outputs]
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        if not all_finite(joined):
            raise non_finite(self._name(order), joined if len(joined) == len(points) * rows else None)
        return joined.reshape(len(points), -1, *joined.shape[1:])

    def _here(
        self, order: Order, points: Sequence[Array], batch: Any, rows: int
    ) -> Iterator[tuple[Any, int]]:
        size = 1 if self.function.form is None else rows
        for x in points:
            for _ in range(rows // size):
                self._tally.spend(order, size)
                yield self.function.call(order, x, batch), size

    def _on_workers(
        self, order: Order, points: Sequence[Array], batch: Any, rows: int
    ) -> Iterator[tuple[Any, int]]:
        """A unit of work is one sample at one point, or a whole batch if that cannot be taken apart."""
        assert self._crew is not None
        single = self.function.form is None
        units = rows if single or (self.per_sample[order] and has_rows(batch, rows)) else 1
        sizes: list[int] = []

        def calls(first: int, stop: int) -> list[tuple[Any, ...]]:
            made = []
            while first < stop:
                point, unit = divmod(first, units)
                taken = 1 if single else min(stop - first, units - unit)
                part = batch if single or units == 1 else rows_of(batch, slice(unit, unit + taken), rows)
                made.append((order, points[point], part))
                sizes.append(taken * rows // units)
                first += taken
            return made

        self._tally.spend(order, len(points) * rows)
        with contextlib.closing(self._crew.outputs(order, len(points) * units, calls)) as outputs:
            for index, output in enumerate(outputs):
                if output is self._crew.died:
                    raise non_finite(f"{self._name(order)}, whose call ends its worker's process,")
                yield output, sizes[index]

    def _read(self, order: Order, output: Any, rows: int, dimension: int) -> Array:
        """An output with a first axis for the samples, or of length one for a mean."""
        array, shape = as_floats(output, self._name(order)), (self.function.width, dimension)[: order + 1]
        lengths = _without_ones(array.shape)
        if lengths == _without_ones((rows, *shape)):
            self.per_sample[order] |= rows > 1
        elif lengths != _without_ones(shape) or self.per_sample[order]:
            shown = shape[shape[0] == 1 :]
            batched = f"{(rows, *shown)} for {rows} samples" + f" or {shown} for their mean" * (
                not self.per_sample[order]
            )
            raise wrong_shape(self._name(order), batched if self.function.form else str(shown), array.shape)
        return array.reshape(-1, *shape)

    def _name(self, order: Order) -> str:
        return f"the {'derivative' if order else 'value'} of {self.function.label}"

    def require_samples(self, results: Array, rows: int) -> Array:
        """``results``, unless they are batch means."""
        if results.shape[1] != rows:
            raise ProblemError(
                f"{self.function.label} is a ChanceConstraint, whose functions must return one result for "
                "each sample, not the batch's mean"
            )
        return results


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
