"""Contracts for the inner choices of oracles and steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from sqpkit.engine.component import Component
from sqpkit.engine.records import Estimate
from sqpkit.engine.state import State
from sqpkit.linalg.arrays import Array
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.objective.sampler import Draws


class Estimator(Component, ABC):
    """Turns samples into an estimate of their expectation.

    Give "concentrated" if its failure probability falls exponentially in the sample size under heavy tails.
    """

    @abstractmethod
    def estimate(self, draws: Draws, size: int, failure: float, *, with_error: bool = True) -> Estimate:
        """An estimate from at most ``size`` new samples of any shape, in bounded memory.

        ``failure`` is the probability with which an entry may be inaccurate. The error may be left out unless
        ``with_error``. Not called when ``size`` samples give the exact answer.
        """

    def __call__(self, draws: Draws, size: int, failure: float = 0.1, *, with_error: bool = True) -> Estimate:
        """`estimate`, or the exact answer if ``size`` samples reach it."""
        if size >= draws.remaining:
            return Estimate(draws.mean(size), 0.0, draws.population)
        return self.estimate(draws, size, failure, with_error=with_error)


class Demand(NamedTuple):
    """What an estimate must achieve: each entry within ``accuracy`` except with probability ``failure``."""

    order: int
    """0 for values, 1 for gradients, 2 for Hessians."""
    accuracy: float
    """In the paper's sample sizes, t / s. It may underflow to zero."""
    failure: float
    """In the paper's sample sizes, 1 / q."""
    concentrated: bool
    """Whether the estimator gives "concentrated"."""


class SampleSize(Component, ABC):
    """Says how many samples an estimate takes."""

    @abstractmethod
    def size(self, state: State, demand: Demand) -> int:
        """At least 1."""


class SubproblemSolver(Component, ABC):
    """Solves the tangential trust-region subproblem. Need "problem:dense" to use ``tangent.spectrum``."""

    @abstractmethod
    def solve(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        """A null-space vector t within ``radius`` that makes ``tangent.model(gradient, t)`` small.

        ``gradient`` is already in the null space, and ``radius`` is positive. Give "global" if t is the
        global minimiser; otherwise the step takes the Cauchy point or an eigenvector when that is better.
        """
