"""What every kind of objective provides to the sampler."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from sqpkit.errors import BudgetSpent, ProblemError
from sqpkit.linalg.arrays import EPSILON, Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.batch import Batch

if TYPE_CHECKING:
    from sqpkit.problem.workers.crew import Crew

Hire: TypeAlias = "Callable[[Callable[..., Any]], Crew]"
"""Gives workers that evaluate a function."""
Order: TypeAlias = Literal[0, 1, 2]
"""Which derivative: 0 for values, 1 for gradients, 2 for Hessians."""


class Tally:
    """The samples a run has evaluated, by order, and the limits on them."""

    __slots__ = ("counts", "deadline", "limit", "listener", "lost", "total")

    def __init__(self) -> None:
        self.counts = [0, 0, 0]
        self.total = 0
        self.lost = 0
        """How many of them gave NaN or infinity at random, and were replaced."""
        self.limit: float = math.inf
        self.deadline: float | None = None
        self.listener: Callable[[], None] | None = None
        """Called before each evaluation, by the progress display."""

    def affordable(self, calls: int, samples: int) -> int:
        """How many of these calls, each of so many samples, the budget allows."""
        return max(0, int(min(calls * samples, self.limit - self.total) // samples))

    def spend(self, order: Order, samples: int) -> None:
        """Count samples about to be evaluated, or refuse them."""
        if self.total + samples > self.limit:
            raise BudgetSpent("samples")
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise BudgetSpent("time")
        if self.listener is not None:
            self.listener()
        self.counts[order] += samples
        self.total += samples


class Feed(ABC):
    """The samples behind one estimate: one derivative at a few points, on batches that they share."""

    population = 1
    """The sample size that an exact answer stands for."""

    @abstractmethod
    def means(self, size: int, count: int) -> Array:
        """Means of ``count`` new groups of ``size`` samples at each point: shape (points, count, ...)."""

    def remaining(self) -> float:
        """How many more samples make the answer exact: zero if it needs none, infinite if none can."""
        return math.inf


class Source(ABC):
    """An objective during one run."""

    precision = EPSILON
    """The relative rounding error of the objective's outputs."""
    paired = False
    """Whether the points of one feed see the same random draws."""
    population: float = math.inf
    """How many rows a finite sum has."""

    def __init__(self, dimension: int, tally: Tally) -> None:
        self.dimension = dimension
        self.tally = tally

    @abstractmethod
    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        """Start one estimate."""

    @abstractmethod
    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
        """The mean Hessian of one batch, without a dense matrix unless the user's function makes one."""

    @abstractmethod
    def spread(self, hire: Hire) -> None:
        """From now on, have workers call the user's functions."""

    def batch(self, size: int, rng: np.random.Generator, *, supplied: bool) -> Batch:
        """Draw samples to hold. A generator that the caller ``supplied`` must be the one that draws them."""
        return _UnpairedBatch(self, size, rng)

    def batch_of(self, rows: Any) -> Batch:
        """The batch of a finite sum's rows at these positions."""
        raise ProblemError(
            "a component chose rows, but the objective is no FiniteSum; it should declare the need "
            "'problem:finite'"
        )

    def averages(self, order: Order) -> bool:
        """Whether the user's function returns batch means, so that single samples take a call each."""
        return False

    def recheck(self, x: Array) -> bool:
        """Test again, at ``x``, a belief that the objective is deterministic; False if it fails."""
        return True


class _UnpairedBatch(Batch):
    """Of an objective that makes its own noise: only the size can be held."""

    def __init__(self, source: Source, size: int, rng: np.random.Generator) -> None:
        super().__init__(size)
        self._source, self._rng = source, rng

    def hessian(self, x: Array) -> Curvature:
        return self._source.curvature(x, len(self), self._rng)

    def _mean(self, order: Order, x: Array) -> Array:
        return self._source.feed(order, (x,), self._rng).means(len(self), 1)[0, 0]

    def _each(self, order: Order, x: Array) -> Array:
        return self._source.feed(order, (x,), self._rng).means(1, len(self))[0]


class Objective(ABC):
    """A description of an objective, free of run state."""

    @property
    @abstractmethod
    def traits(self) -> frozenset[str]:
        """Any of "gradient", "hessian" (from hess or hessp), "paired" (one batch serves many points) and
        "finite" (one pass over the data is exact).
        """

    @abstractmethod
    def source(self, dimension: int, tally: Tally) -> Source:
        """A fresh source for one run."""


class Recent:
    """The exact results at the last few points, so that none is paid for twice."""

    def __init__(self, dimension: int) -> None:
        # Enough for a difference stencil on a small problem, and a fixed amount of memory on a large one.
        self._capacity = 4 * dimension + 8 if dimension <= 100 else 4
        self._results: list[dict[bytes, Array]] = [{}, {}, {}]

    def get(self, order: Order, x: Array) -> Array | None:
        results, key = self._results[order], x.tobytes()
        if (known := results.pop(key, None)) is not None:
            results[key] = known
        return known

    def put(self, order: Order, x: Array, result: Array) -> Array:
        results, key = self._results[order], x.tobytes()
        results.pop(key, None)
        results[key] = result
        if len(results) > (self._capacity if order < 2 else 2):
            del results[next(iter(results))]
        return result
