"""Synthetic noise on top of an exact objective."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from sqpkit.errors import ConfigError, ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.sampler import EVERYTHING
from sqpkit.problem.objective.source import Feed, Hire, Objective, Order, Source, Tally


def _level(instance: object, field: Any, level: object) -> None:
    if not isinstance(level, int | float | np.integer | np.floating) or not 0 <= level < math.inf:
        raise ConfigError(f"the irreducible {field.name} noise must be a number >= 0, but got {level!r}")


@attrs.frozen
class Irreducible:
    """Errors that no sample size removes: epsilon_f, epsilon_g and epsilon_h.

    With ``per_entry`` each level applies to every entry of a gradient or Hessian; otherwise to its norm.
    """

    value: float = attrs.field(default=0.0, validator=_level)
    gradient: float = attrs.field(default=0.0, validator=_level)
    hessian: float = attrs.field(default=0.0, validator=_level)
    per_entry: bool = True

    def norm(self, order: Order, dimension: int) -> float:
        """The norm of the error in a value (order 0), a gradient (1) or a Hessian (2)."""
        level = (self.value, self.gradient, self.hessian)[order]
        return level * math.sqrt(dimension**order) if self.per_entry else level


class Law(Protocol):
    """What synthetic noise needs of a noise law."""

    def mean(self, rng: np.random.Generator, size: int, shape: tuple[int, ...]) -> Array: ...

    def factor(self, x: Array) -> float: ...


@attrs.frozen
class Synthetic(Objective):
    """An exact objective plus noise that is independent for each entry and each evaluation."""

    exact: Objective
    law: Law
    scale: float
    irreducible: Irreducible

    @property
    def traits(self) -> frozenset[str]:
        return self.exact.traits - {"paired", "finite"}

    def source(self, dimension: int, tally: Tally) -> Source:
        return _SyntheticSource(self, dimension, tally)


class _SyntheticSource(Source):
    def __init__(self, objective: Synthetic, dimension: int, tally: Tally) -> None:
        super().__init__(dimension, tally)
        self.objective = objective
        self.exact = objective.exact.source(dimension, Tally())
        self.entries = ((), (dimension,), (dimension * (dimension + 1) // 2,))
        """The shape of the independent entries of a sample, by order."""
        self.offsets = [
            objective.irreducible.norm(order, dimension) / math.sqrt(dimension**order) for order in (0, 1, 2)
        ]

    def feed(self, order: Order, points: Sequence[Array], rng: np.random.Generator) -> Feed:
        return _SyntheticFeed(self, order, points, rng)

    def spread(self, hire: Hire) -> None:
        self.exact.spread(hire)

    def curvature(self, x: Array, size: int, rng: np.random.Generator) -> Curvature:
        # A matrix of independent entries cannot be stored at this scale, so only the diagonal is noisy.
        objective, dimension = self.objective, self.dimension
        self.tally.spend(2, size)
        noise = objective.scale * objective.law.factor(x) * objective.law.mean(rng, size, (dimension,))
        offset = math.copysign(self.offsets[2], rng.random() - 0.5)
        error = Curvature(lambda vector: noise * vector + offset * vector.sum(), dimension)
        return self.exact.curvature(x, EVERYTHING, rng) + error


class _SyntheticFeed(Feed):
    """Draws the error of a group's mean directly; the samples are counted as if each had been evaluated."""

    def __init__(
        self, source: _SyntheticSource, order: Order, points: Sequence[Array], rng: np.random.Generator
    ) -> None:
        self._source, self._order, self._points, self._rng = source, order, points, rng
        exact = source.exact.feed(order, points, rng)
        if exact.remaining() == math.inf:
            raise ProblemError(
                "noise can only be added to an exact objective, but this one is random already"
            )
        self._centres = exact.means(EVERYTHING, 1)
        if source.offsets[order]:
            # One sign for the whole estimate, or averaging would reduce what must be irreducible.
            for centre in self._centres:
                centre += math.copysign(source.offsets[order], rng.random() - 0.5)

    def means(self, size: int, count: int) -> Array:
        source, order, points = self._source, self._order, self._points
        law, scale = source.objective.law, source.objective.scale
        source.tally.spend(order, size * count * len(points))
        noise = law.mean(self._rng, size, (len(points), count, *source.entries[order]))
        if len(points) == 1:
            noise = noise * (scale * law.factor(points[0]))
        else:
            noise = (noise.T * [scale * law.factor(x) for x in points]).T
        return self._centres + (noise.take(_mirror(source.dimension), -1) if order == 2 else noise)


@functools.lru_cache(maxsize=16)
def _mirror(dimension: int) -> Any:
    """For each entry of a symmetric matrix, its place in the packed upper triangle."""
    places = np.zeros((dimension, dimension), dtype=np.intp)
    places[np.triu_indices(dimension)] = np.arange(dimension * (dimension + 1) // 2)
    return np.maximum(places, places.T)
