"""The only way a solver reaches the objective. Every sample is counted."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.batch import Batch
from sqpkit.problem.objective.source import Feed, Order, Source, Tally

EVERYTHING = 2**62
"""A sample size that exhausts any finite sum."""

_DIFFERENCE = np.array([-1.0, 1.0])


class Draws:
    """The stream of samples behind one estimate. Taking more adds new samples to it."""

    __slots__ = ("_feeds", "_largest", "_largest_size", "_weights", "samples")

    def __init__(self, feeds: Sequence[Feed], weights: Array | None) -> None:
        self._feeds, self._weights = feeds, weights
        self._largest: Array | None = None
        self._largest_size = 0
        self.samples = 0
        """How many samples have been taken, at each of the stream's points."""

    @property
    def remaining(self) -> float:
        """How many more samples give the exact answer.

        Zero for a deterministic function, the unread rows for a finite sum, otherwise infinite.
        """
        feeds = self._feeds
        return feeds[0].remaining() if len(feeds) == 1 else max([feed.remaining() for feed in feeds])

    def take(self, size: int, count: int = 1) -> Array:
        """The means of ``count`` independent groups of ``size`` new samples, one along the first axis each.

        ``take(1, n)`` gives n single samples. If the request reaches `remaining`, only what is left is
        evaluated, and every group holds the exact answer.
        """
        if size < 1 or count < 1:
            raise ValueError(f"cannot take {count} groups of {size} samples: both must be at least 1")
        feeds, weights = self._feeds, self._weights
        if len(feeds) == 1:
            remaining, means = feeds[0].remaining(), feeds[0].means(size, count)
        else:
            remaining, means = self.remaining, np.concatenate([feed.means(size, count) for feed in feeds])
        wanted = size * count
        self.samples += int(wanted if wanted < remaining else remaining)
        if wanted >= self._largest_size or wanted >= remaining:
            self._largest, self._largest_size = means, wanted
        if weights is None:
            return means[0]
        if means.ndim == 2:
            return means.T.dot(weights.T)
        combined = np.tensordot(weights, means, axes=1)
        return combined if weights.ndim == 1 else combined.swapaxes(0, 1)

    def mean(self, size: int) -> Array:
        """The mean of ``size`` new samples."""
        return self.take(size)[0]

    def level(self, index: int) -> float | None:
        """The objective at the stream's point of this index, from the largest take so far, if any."""
        if (means := self._largest) is None:
            return None
        return means.item(index) if means.shape[1] == 1 else float(means[index].mean())

    @property
    def population(self) -> int:
        """The sample size that an exact answer stands for, also when it was remembered and cost nothing."""
        return self._feeds[0].population


class Sampler:
    """Opens streams of samples of the objective, all drawn from one random generator."""

    def __init__(self, source: Source, rng: np.random.Generator) -> None:
        self._source, self._rng = source, rng
        self._latest: tuple[Array, Draws] | None = None

    @property
    def precision(self) -> float:
        """The relative rounding error of the objective's outputs, as seen so far."""
        return self._source.precision

    @property
    def spent(self) -> int:
        """All samples evaluated in this run, on any stream."""
        return self._source.tally.total

    @property
    def tally(self) -> Tally:
        """The run's counts and limits, which the engine sets."""
        return self._source.tally

    @property
    def remaining(self) -> float:
        """How many more samples the budget lets the iteration evaluate; infinite if there is no limit."""
        return self._source.tally.limit - self._source.tally.total

    @property
    def seconds_left(self) -> float:
        """The time until the budget's end; infinite if there is no limit."""
        deadline = self._source.tally.deadline
        return math.inf if deadline is None else deadline - time.monotonic()

    @property
    def population(self) -> float:
        """How many rows a finite sum has; infinite for any other objective."""
        return self._source.population

    def draw(self, size: int, rng: Any = None) -> Batch:
        """A batch of new samples, to hold. Of a finite sum: distinct rows, so at most all of them.

        ``rng`` replaces this component's generator. An `Expectation`'s sampler is called with it, so it may
        be any object that has the methods which that sampler uses.
        """
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"cannot draw a batch of {size!r} samples: give a whole number, at least 1")
        return self._source.batch(int(size), self._rng if rng is None else rng, supplied=rng is not None)

    def rows(self, positions: Any) -> Batch:
        """The batch of a finite sum's rows at these positions, which may repeat."""
        return self._source.batch_of(positions)

    def values(self, x: Array) -> Draws:
        """Samples of the objective at ``x``."""
        return self.combination(0, (x,), None)

    def gradients(self, x: Array) -> Draws:
        """Samples of the gradient at ``x``."""
        return Draws((self._source.feed(1, (x,), self._rng),), None)

    def hessians(self, x: Array) -> Draws:
        """Samples of the Hessian at ``x`` as dense matrices. On large problems use `curvature`."""
        return Draws((self._source.feed(2, (x,), self._rng),), None)

    def differences(self, x: Array, trial: Array, *, common: bool = False) -> Draws:
        """Samples of ``f(trial) - f(x)``; with ``common``, both values of one come from the same draw."""
        draws = self.combination(0, (x, trial), _DIFFERENCE, common=common)
        self._latest = trial, draws
        return draws

    def combination(
        self, order: Order, points: Sequence[Array], weights: Array | None, *, common: bool = False
    ) -> Draws:
        """Samples of ``weights @ [F(p) for p in points]``, for F the objective's derivative of this order.

        ``weights`` is a vector, or a matrix with a row for each combination. ``common`` uses common random
        numbers where the objective has them.
        """
        source, rng = self._source, self._rng
        if common or not source.paired:
            return Draws((source.feed(order, points, rng),), weights)
        return Draws([source.feed(order, (x,), rng) for x in points], weights)

    def curvature(self, x: Array, size: int) -> Curvature:
        """The mean Hessian of one batch as an operator. If it is matrix-free, each product costs ``size``."""
        return self._source.curvature(x, size, self._rng)

    def averages(self, order: Order) -> bool:
        """Whether the function of this order was seen to return batch means, which makes groups slow."""
        return self._source.averages(order)

    def recheck(self, x: Array) -> bool:
        """Test again at ``x`` that a black box is deterministic. If not, it counts as noisy from now on."""
        return self._source.recheck(x)

    def recent_value(self, x: Array) -> float | None:
        """The objective at ``x`` if the latest difference ended there, at no cost; for the log."""
        return self._latest[1].level(1) if self._latest and self._latest[0] is x else None
