"""Contracts for what plugins add besides parts of a method: noise laws, problem sets and baselines."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from sqpkit.engine.component import Component, Limits
from sqpkit.linalg.arrays import Array
from sqpkit.problem.objective.batch_functions import pieces
from sqpkit.problem.problem import Problem

_MOST_DRAWS = 2**16


class NoiseLaw(Component, ABC):
    """A distribution of noise at unit scale. It is shared between runs, so it must keep no state."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent draws."""

    def mean(self, rng: np.random.Generator, size: int, shape: tuple[int, ...]) -> Array:
        """Independent means of ``size`` draws. Override it where their law is known."""
        total = np.zeros(shape)
        for rows in pieces(size, max(1, _MOST_DRAWS // max(1, total.size))):
            total += self.draw(rng, (rows, *shape)).sum(axis=0)
        return total / size

    def factor(self, x: Array) -> float:
        """What the scale is multiplied by at ``x``."""
        return 1.0


class ProblemSet(Component, ABC):
    """Named problems: deterministic, or with a sampled objective of their own."""

    fallback: ClassVar[bool] = False
    """Whether to look here for a problem's name only after the other sets."""

    @abstractmethod
    def names(self) -> Sequence[str]:
        """The members, in order."""

    @abstractmethod
    def load(self, name: str) -> Problem:
        """One member."""

    def __contains__(self, name: str) -> bool:
        return name.lower() in (member.lower() for member in self.names())


class Claim(NamedTuple):
    """What an outside solver says of its run."""

    x: Array
    success: bool
    message: str
    nit: int
    samples: int


class Baseline(Component, ABC):
    """An outside solver, for comparison in studies."""

    @abstractmethod
    def solve(
        self, problem: Problem, tol: float, seed: int, limits: Limits, callback: Callable[[Array, int], None]
    ) -> Claim:
        """Solve with samples from ``problem.sampler(seed)``, never from ``problem.truth()``.

        After each iteration call ``callback(x, samples so far)``; if it raises StopIteration, stop.
        """
