"""The functions of a source of samples, each turned into group means on a batch that it is given."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import EPSILON, Array, densify
from sqpkit.problem.objective.sampler import EVERYTHING, Sampler
from sqpkit.problem.objective.source import Order, Recent, Tally
from sqpkit.problem.sampled import quantile
from sqpkit.problem.sampled.forms import NoisyBlock
from sqpkit.problem.sampled.functions import Caller


class Member(ABC):
    """Some outputs of a problem: output 0 is the objective, and output i the i-th sampled row."""

    differentiable: bool
    """Whether it gives gradients of its own."""
    precision = EPSILON
    gradient_cost = 1
    """The evaluations in one sample of those."""
    least = 1
    """The fewest samples in a batch."""

    def __init__(self, first: int, size: int) -> None:
        self.outputs = np.arange(first, first + size)

    @abstractmethod
    def means(self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int) -> Array:
        """The means of ``count`` groups of ``size`` samples: shape (points, count, outputs, last).

        The last axis holds the gradient. At order 0 it holds the value and then, for a chance constraint,
        the share of samples in which its event holds.
        """

    def splits(self, order: Order) -> bool:
        """Whether one batch can be cut into several groups."""
        return True


def _as_values(means: Array) -> Array:
    return np.stack([means, np.zeros_like(means)], axis=-1)


def _grouped(results: Array, count: int) -> Array:
    return results.reshape(len(results), count, -1, *results.shape[2:]).mean(axis=2)


class Mean(Member):
    """The rows of a `SampledConstraint`, or an objective that shares their batches."""

    def __init__(self, first: int, caller: Caller) -> None:
        super().__init__(first, caller.function.width)
        self._caller, self.differentiable = caller, caller.function.grad is not None
        self.precision = max(EPSILON, caller.function.precision)

    def means(self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int) -> Array:
        means = _grouped(self._caller.results(order, points, batch, size * count), count)
        return means if order else _as_values(means)

    def splits(self, order: Order) -> bool:
        return self._caller.per_sample[order]


class Quantile(Member):
    """The row of a `ChanceConstraint`."""

    gradient_cost = 2

    def __init__(self, first: int, caller: Caller, probability: float) -> None:
        super().__init__(first, 1)
        self._caller, self._probability = caller, probability
        self.differentiable, self.least = caller.function.grad is not None, quantile.least_batch(probability)

    def means(self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int) -> Array:
        return _grouped(np.array([self._pseudo(order, x, batch, size * count) for x in points]), count)

    def _pseudo(self, order: Order, x: Array, batch: Any, rows: int) -> Array:
        caller = self._caller
        entries = caller.require_samples(caller.results(0, [x], batch, rows), rows)[0]
        worst = entries.max(axis=1)
        if not order:
            return np.column_stack([quantile.pseudo_values(worst, self._probability), worst <= 0])[:, None]
        gradients = caller.require_samples(caller.results(1, [x], batch, rows), rows)[0]
        gradients = gradients[np.arange(rows), entries.argmax(axis=1)]
        return quantile.pseudo_gradients(worst, gradients, self._probability)[:, None]


class Noisy(Member):
    """Rows with synthetic noise. A group's error is drawn directly, and its samples are counted."""

    def __init__(
        self, first: int, blocks: Sequence[NoisyBlock], tally: Tally, rng: np.random.Generator
    ) -> None:
        super().__init__(first, sum(block.size for block in blocks))
        self._blocks, self._tally, self._rng, self.differentiable = blocks, tally, rng, True
        self._recent = Recent(1)

    def means(self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int) -> Array:
        self._tally.spend(order, len(points) * size * count)
        law, scale, means = self._blocks[0].law, self._blocks[0].scale, []
        for x in points:
            exact = self._exact(order, x)
            means.append(exact + scale * law.factor(x) * law.mean(self._rng, size, (count, *exact.shape)))
        return np.array(means) if order else _as_values(np.array(means))

    def _exact(self, order: Order, x: Array) -> Array:
        if (known := self._recent.get(order, x)) is not None:
            return known
        parts = [densify(b.exact.jacobian(x)) if order else b.exact.values(x) for b in self._blocks]
        return self._recent.put(order, x, np.concatenate(parts))


class LoneObjective(Member):
    """An objective that shares no batches. Its own sampler draws them."""

    def __init__(self, sampler: Sampler, *, differentiable: bool) -> None:
        super().__init__(0, 1)
        self._sampler, self.differentiable = sampler, differentiable

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self._sampler.precision

    def is_exact(self, x: Array) -> bool:
        """Whether the objective is a deterministic function."""
        sampler = self._sampler
        if sampler.population < math.inf or sampler.values(x).remaining:
            return False
        return not self.differentiable or not sampler.gradients(x).remaining

    def means(self, order: Order, points: Sequence[Array], batch: Any, size: int, count: int) -> Array:
        draws = self._sampler.combination(order, points, np.eye(len(points)), common=True)
        means = draws.take(EVERYTHING if count == 1 and size >= draws.remaining else size, count)
        means = means.swapaxes(0, 1)[:, :, None]
        return means if order else _as_values(means)
