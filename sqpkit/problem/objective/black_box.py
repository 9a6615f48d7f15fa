"""A plain callable as an objective: one call is one sample."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from sqpkit.errors import NonFinite, ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.inputs import as_curvature, as_shape, not_given, precision_of
from sqpkit.problem.objective.losses import ControlAtStart, Retries
from sqpkit.problem.objective.source import Feed, Hire, Objective, Order, Recent, Source, Tally

if TYPE_CHECKING:
    from sqpkit.problem.workers.crew import Crew

_NAMES = ["the objective's value (fun)", "the objective's gradient (jac)", "the objective's Hessian (hess)"]
_REPEATS = 3
_ROUNDING = 16
_AUDIT_GROWTH = 4
_COMPARED_CALLS = (2, 24)
"""How many calls two workers make to show that their noise differs: at first, and if those all agree."""


@attrs.frozen
class BlackBox(Objective):
    """SciPy's ``fun, jac, hess, hessp, args``. With ``jac=True``, ``fun`` returns (value, gradient)."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None = None
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()

    @property
    def traits(self) -> frozenset[str]:
        given = {"gradient": self.jac, "hessian": self.hess or self.hessp}
        return frozenset(trait for trait, function in given.items() if function)

    def source(self, dimension: int, tally: Tally) -> BlackBoxSource:
        return BlackBoxSource(self, dimension, tally)

    def call(self, order: Order, x: Array) -> Any:
        """The output of the function that gives the value (order 0) or the gradient."""
        return (self.jac if order and callable(self.jac) else self.fun)(x.copy(), *self.args)


class BlackBoxSource(Source):
    """Calls the functions, and finds out from repeated calls which of them are deterministic."""

    def __init__(self, objective: BlackBox, dimension: int, tally: Tally) -> None:
        super().__init__(dimension, tally)
        self._objective = objective
        self._shapes = [(), (dimension,), (dimension, dimension)]
        self._deterministic: list[bool | None] = [None, None, None]
        self._recent = Recent(dimension)
        self._points_seen, self._next_audit = [0, 0, 0], [2, 2, 2]
        self._retries, self._controls = Retries(tally), [ControlAtStart(), ControlAtStart()]
        self._start: Array | None = None
        self.crew: Crew | None = None

    def spread(self, hire: Hire) -> None:
        self.crew = hire(self._objective.call)

    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        if self._deterministic[order] is None:
            if order and ("gradient", "hessian")[order - 1] not in self._objective.traits:
                raise not_given(order)
            self._start = points[0].copy() if self._start is None else self._start
            noisy = order < 2 and self._noise_on_workers(order, points[0])
            self._deterministic[order] = not noisy and self._repeats(order, points[0])
        elif self._deterministic[order] and self._points_seen[order] >= self._next_audit[order]:
            # Noise can vanish at the start (it may be relative), so call twice again, ever more rarely.
            self._next_audit[order] = _AUDIT_GROWTH * self._points_seen[order]
            self._deterministic[order] = self._repeats(order, points[-1], 2)
        return (_ExactFeed if self._deterministic[order] else _NoisyFeed)(self, order, points)

    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
        # Products must be linear, so a noisy black box cannot be averaged anew for each: one call serves.
        return self._hessian(x)

    def _hessian(self, x: Array) -> Curvature:
        objective = self._objective
        if (hess := objective.hess) is None:
            return Curvature(lambda vector: self._retries.made(2, lambda: self._product(x, vector)), len(x))

        def matrix() -> Curvature:
            self.tally.spend(2, 1)
            return as_curvature(hess(x.copy(), *objective.args), self.dimension, _NAMES[2])

        return self._retries.made(2, matrix)

    def recheck(self, x: Array) -> bool:
        order: Order = 1 if self._objective.jac else 0
        if self._deterministic[order] and not self._repeats(order, x):
            self._deterministic = [False, False, None]
            return False
        return True

    def exact(self, order: Order, x: Array) -> Array:
        """The result of a function taken to be deterministic; a recent point costs no call."""
        known = self._recent.get(order, x)
        return self._remember(order, x, self.sample(order, x)) if known is None else known

    def _remember(self, order: Order, x: Array, result: Array) -> Array:
        self._points_seen[order] += 1
        return self._recent.put(order, x, result)

    def sample(self, order: Order, x: Array) -> Array:
        """One call, or more if it is lost."""
        if order == 2:
            return self._hessian(x).dense()
        try:
            return self._call(order, x)
        except NonFinite as error:
            return self._made_good(order, x, error)

    def samples(self, order: Order, points: Sequence[Array], each: int = 1) -> Generator[Array]:
        """`sample`, ``each`` times at every point, from the workers."""
        assert self.crew is not None
        total = len(points) * each

        def calls(first: int, stop: int) -> list[tuple[Any, ...]]:
            return [(order, points[call // each]) for call in range(first, stop)]

        with contextlib.closing(self.crew.outputs(order, self.tally.affordable(total, 1), calls)) as outputs:
            for call in range(total):
                self.tally.spend(order, 1)
                try:
                    result = self._checked(order, points[call // each], next(outputs))
                except NonFinite as error:
                    result = self._made_good(order, points[call // each], error)
                yield result

    def exact_at(self, order: Order, points: Sequence[Array]) -> list[Array]:
        """`exact` at each point, from the workers."""
        results = {x.tobytes(): self._recent.get(order, x) for x in points}
        missing = list({key: x for x in points if results[key := x.tobytes()] is None}.values())
        for x, result in zip(missing, self.samples(order, missing), strict=True):
            results[x.tobytes()] = self._remember(order, x, result)
        return [known for x in points if (known := results[x.tobytes()]) is not None]

    def _noise_on_workers(self, order: Order, x: Array) -> bool:
        """Whether copies of the function show noise. It is an error if it is the same noise on each.

        A generator that no reseeding reaches would otherwise pass for no noise, or understate its own.
        """
        if self.crew is None or not self.crew.has_copies:
            return False
        for calls in _COMPARED_CALLS:
            self.tally.spend(order, 2 * calls)
            try:
                first, second = (
                    np.array([self._checked(order, x, output) for output in outputs])
                    for outputs in self.crew.on_two_copies([(order, x)] * calls)
                )
            except NonFinite:
                return False
            if not np.array_equal(first, second) or self._agree(first[0], first):
                return not self._agree(first[0], np.append(first, second, axis=0))
        raise ProblemError(
            "every worker draws the same noise, from a source that sqpkit cannot reseed: a counter, a "
            "generator made on the first call, or one in compiled code. Take seeds as samples, with "
            "sqpkit.Expectation, or seed it from np.random in each call"
        )

    def _made_good(self, order: Order, x: Array, error: NonFinite) -> Array:
        control, start = self._controls[order], self._start
        if control.edge is None:
            result = self._retries.again(order, lambda: self._call(order, x), error)
            if start is None or np.array_equal(x, start):
                control.lost_at_start()
            elif self._deterministic[order] is False:
                # Without noise a repeat gives the very result that was lost, and can hide nothing.
                calls, lost = self.tally.counts[order], self._retries.lost[order]
                control.test(calls, lost, lambda most: self._fails_within(order, start, most))
            if control.edge is None:
                return result
        raise NonFinite(f"{error} {control.edge}")

    def _fails_within(self, order: Order, x: Array, calls: int) -> bool:
        try:
            for _ in range(calls):
                self._call(order, x)
        except NonFinite:
            self._retries.count(order, 1)
            return True
        return False

    def _call(self, order: Order, x: Array) -> Array:
        self.tally.spend(order, 1)
        if self.crew is None:
            return self._checked(order, x, self._objective.call(order, x))
        [output] = self.crew.outputs(order, 1, lambda first, stop: [(order, x)])
        return self._checked(order, x, output)

    def _checked(self, order: Order, x: Array, output: Any) -> Array:
        if self.crew is not None and output is self.crew.died:
            raise NonFinite(f"the call for {_NAMES[order]} ends its worker's process")
        if self._objective.jac is True:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise ProblemError(
                    f"with jac=True, fun must return (value, gradient), but got {output!r:.80}"
                )
            if order == 0 and self._deterministic[1] is not False and self._recent.get(1, x) is None:
                self._remember(1, x, as_shape(output[1], self._shapes[1], _NAMES[1]))
            output = output[1 if order else 0]
        if self._deterministic[order] is None:
            self.precision = max(self.precision, precision_of(output))
        return as_shape(output, self._shapes[order], _NAMES[order])

    def _product(self, x: Array, vector: Array) -> Array:
        assert self._objective.hessp is not None
        self.tally.spend(2, 1)
        output = self._objective.hessp(x.copy(), vector.copy(), *self._objective.args)
        return as_shape(output, self._shapes[1], "the objective's Hessian product (hessp)")

    def _repeats(self, order: Order, x: Array, calls: int = _REPEATS) -> bool:
        """Whether calls at ``x`` agree."""
        first = self.exact(order, x)
        return all(self._agree(first, self.sample(order, x)) for _ in range(calls - 1))

    def _agree(self, first: Array, others: Array) -> bool:
        """Up to the rounding of a threaded sum."""
        return others.tobytes() == first.tobytes() or bool(
            np.abs(others - first).max() <= _ROUNDING * self.precision * np.abs(first).max()
        )


class _NoisyFeed(Feed):
    def __init__(self, source: BlackBoxSource, order: Order, points: Sequence[Array]) -> None:
        self._source, self._order, self._points = source, order, points

    def means(self, size: int, count: int) -> Array:
        sample, order = self._source.sample, self._order
        if self._source.crew is None or order == 2:
            sums = [[sum(sample(order, x) for _ in range(size)) for _ in range(count)] for x in self._points]
        else:
            taken = self._source.samples(order, self._points, size * count)
            sums = [[sum(itertools.islice(taken, size)) for _ in range(count)] for _ in self._points]
        return np.array(sums) / size


class _ExactFeed(_NoisyFeed):
    def means(self, size: int, count: int) -> Array:
        exact, order, points = self._source.exact, self._order, self._points
        if len(points) == 1:
            results = np.array(exact(order, points[0]), ndmin=order + 2)
        elif self._source.crew is None or order == 2:
            results = np.array([[exact(order, x)] for x in points])
        else:
            results = np.array(self._source.exact_at(order, points))[:, None]
        return results if count == 1 else results.repeat(count, axis=1)

    def remaining(self) -> float:
        return 0
