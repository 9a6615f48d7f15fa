"""What the outside solvers share: batch means as plain functions, counted and limited as sqpkit's own are."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import attrs
import numpy as np

from sqpkit import ConfigError, Problem
from sqpkit.plugin import Array, Baseline, BudgetSpent, Claim, Curvature, Limits, NonFinite, Sampler, option


class Functions:
    """A problem as a deterministic solver wants it. Where a function is not finite, the answer is NaN."""

    def __init__(self, problem: Problem, seed: int, limits: Limits, batch: int, fixed: bool) -> None:
        self.problem, self.samples = problem, 0
        self._seed, self._batch, self._sampler = seed, batch, problem.sampler(seed)
        self._most = math.inf if limits.max_samples is None else limits.max_samples
        self._deadline = math.inf if limits.max_time is None else time.monotonic() + limits.max_time
        self._fixed, self._exact = fixed, False
        self.start = problem.bounds.inside(problem.x0).copy()
        self.differentiated: Array | None = None
        """Where the gradient was last asked for."""

    def value(self, x: Array) -> float:
        return float(self._mean(Sampler.values, x, ()))

    def gradient(self, x: Array) -> Array:
        self.differentiated = np.array(x)
        return self._mean(Sampler.gradients, x, x.shape)

    def hessian(self, x: Array) -> Curvature:
        if "dense" in self.problem.traits:
            return Curvature(self._mean(Sampler.hessians, x, x.shape * 2))
        sampler, size = self._next(), self._batch

        def counted(work: Callable[[], Any]) -> Any:
            before = sampler.spent
            try:
                return work()
            finally:
                self.samples += sampler.spent - before

        self._afford(1 if self._exact else size)
        operator = counted(lambda: sampler.curvature(np.array(x), size))
        if operator.matrix is not None:
            return operator
        return Curvature(lambda vector: counted(lambda: operator @ vector), len(x))

    def rows(self, x: Array) -> Array:
        """The constraints' values."""
        constraints = self.problem.constraints
        try:
            return constraints.values(x)
        except NonFinite:
            return np.full(constraints.size, np.nan)

    def _next(self) -> Sampler:
        # An exact objective is the same on every batch, and its sampler remembers that it is exact.
        return self.problem.sampler(self._seed) if self._fixed and not self._exact else self._sampler

    def _mean(self, stream: Callable[[Sampler, Array], Any], x: Array, shape: tuple[int, ...]) -> Array:
        sampler = self._next()
        before = sampler.spent
        try:
            draws = stream(sampler, np.array(x, dtype=float))
            self._exact = draws.remaining == 0
            if self._exact:
                self._sampler = sampler
            self._afford(max(1, min(self._batch, draws.remaining)))
            return np.array(draws.mean(self._batch))
        except NonFinite:
            return np.full(shape, np.nan)
        finally:
            self.samples += sampler.spent - before

    def _afford(self, samples: float) -> None:
        if self.samples + samples > self._most:
            raise BudgetSpent("samples")
        if time.monotonic() > self._deadline:
            raise BudgetSpent("time")


@attrs.define
class OutsideSolver(Baseline):
    """A deterministic solver that is handed batch means as if they were exact."""

    batches: Literal["fresh", "fixed"] = option(
        "fresh", "A new batch for every call, or one for the whole run."
    )
    batch_size: int = option(1000, "The samples behind each value, gradient or Hessian.", at_least=1)
    evaluations: int | None = option(
        None, "In place of batch_size: how many values, gradients and Hessians share the budget.", at_least=1
    )
    tol_factor: float = option(1.0, "What the tolerance handed to the solver is multiplied by.", above=0)
    max_iter: int = option(1000, "The most iterations, unless the study sets its own limit.", at_least=0)

    @abstractmethod
    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        """Solve, calling ``report(x)`` after each iteration; return the point, verdict and message."""

    def solve(
        self, problem: Problem, tol: float, seed: int, limits: Limits, callback: Callable[[Array, int], None]
    ) -> Claim:
        functions = Functions(problem, seed, limits, self._batch(limits), self.batches == "fixed")
        last, iterations = functions.start, 0

        def report(x: Array) -> None:
            nonlocal last, iterations
            last, iterations = np.array(x), iterations + 1
            try:
                callback(last, functions.samples)
            except StopIteration:
                # Solvers treat StopIteration in ways of their own.
                raise _Stopped from None

        # The solvers bound the residual's largest entry, and tol bounds its 2-norm.
        tol *= self.tol_factor / math.sqrt(problem.dimension + problem.constraints.size)
        most = self.max_iter if limits.max_iter is None else limits.max_iter
        try:
            x, success, message = self.minimise(functions, tol, most, report)
        except _Stopped:
            x, success, message = last, False, "The callback stopped the run."
        except BudgetSpent as spent:
            x, success, message = (
                self.cut_short(functions, last),
                False,
                f"The budget of {spent.resource} is spent.",
            )
        return Claim(np.array(x), bool(success), message, iterations, functions.samples)

    def cut_short(self, functions: Functions, reported: Array) -> Array:
        """The point to return when the budget ends; ``reported`` is the last that was reported."""
        return reported

    def _batch(self, limits: Limits) -> int:
        if self.evaluations is None:
            return self.batch_size
        if limits.max_samples is None:
            raise ConfigError(f"evaluations of {self.name} divides a budget; give budgets or max_samples")
        return max(1, limits.max_samples // self.evaluations)


class _Stopped(Exception):
    pass
