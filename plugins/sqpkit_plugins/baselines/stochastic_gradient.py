"""Projected stochastic gradient methods. They have no stopping test, and spend their whole budget."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from sqpkit import Problem, ProblemError
from sqpkit.plugin import Array, Baseline, Claim, Limits, NonFinite, option
from sqpkit_plugins.baselines.projection import Projection

_BATCH_WITHOUT_BUDGET = 32
_FIRST, _SECOND = 0.9, 0.999
"""Adam's usual rates of forgetting, beta 1 and beta 2."""
_EPSILON = 0.01
"""Adam's epsilon, as a share of the median gradient entry. At the usual 1e-8, the projection throws about the
variables that the objective does not depend on, such as the weights of a blank pixel."""

Iterates = Iterator[tuple[Array, Array]]
"""After each step, the point to return and the weights of the norm in which to make it feasible."""


class Batches:
    """The batch gradients of one run."""

    def __init__(self, problem: Problem, seed: int, steps: int, budget: int | None) -> None:
        self.steps = steps if budget is None else min(steps, budget)
        self._budget = self.steps * _BATCH_WITHOUT_BUDGET if budget is None else budget
        self._sampler, self._taken = problem.sampler(seed), 0

    @property
    def spent(self) -> int:
        return self._sampler.spent

    def gradient(self, x: Array) -> Array:
        """On an equal share of the budget that is left."""
        size = max(1, (self._budget - self.spent) // (self.steps - self._taken))
        self._taken += 1
        return self._sampler.gradients(x).mean(size)


@attrs.define
class StochasticGradient(Baseline):
    """A method that takes a fixed number of projected steps."""

    step: float = option(0.01, "The step size, in the problem's units. It must be tuned.", above=0)
    steps: int = option(
        1000, "How many steps share the budget. Without one, each takes 32 samples.", at_least=1
    )

    @abstractmethod
    def iterates(self, x: Array, batches: Batches, projection: Projection) -> Iterates:
        """Take ``batches.steps`` steps from the feasible point ``x``."""

    def solve(
        self, problem: Problem, tol: float, seed: int, limits: Limits, callback: Callable[[Array, int], None]
    ) -> Claim:
        if "gradient" not in problem.traits:
            raise ProblemError(f"{self.name} needs gradients, and {problem!r} has none")
        steps = self.steps if limits.max_iter is None else min(self.steps, limits.max_iter)
        deadline = math.inf if limits.max_time is None else time.monotonic() + limits.max_time
        batches, projection = Batches(problem, seed, steps, limits.max_samples), Projection(problem)
        x, weights = problem.bounds.inside(problem.x0).copy(), np.ones(problem.dimension)
        taken, message = 0, "The last step is taken."
        try:
            with np.errstate(all="ignore"):
                for x, weights in self.iterates(projection.restore(x, weights), batches, projection):  # noqa: B020, B007
                    taken += 1
                    callback(x, batches.spent)
                    if time.monotonic() > deadline:
                        message = "The budget of time is spent."
                        break
                x = projection.restore(x, weights)
        except StopIteration:
            message = "The callback stopped the run."
        except (NonFinite, np.linalg.LinAlgError):
            message = "The steps diverged."
        return Claim(x, False, message, taken, batches.spent)


@attrs.define
class Sgd(StochasticGradient):
    """Projected SGD with a constant step. It returns the mean of its last iterates."""

    name = "sgd"

    averaged: float = option(0.5, "The share of the iterates that is averaged.", above=0, at_most=1)

    def iterates(self, x: Array, batches: Batches, projection: Projection) -> Iterates:
        weights, mean, skipped = np.ones(len(x)), x, round((1 - self.averaged) * batches.steps)
        for k in range(batches.steps):
            x = projection.step(x, x - self.step * batches.gradient(x), weights)
            mean = mean + (x - mean) / max(1, k + 1 - skipped)
            yield mean, weights


@attrs.define
class Adam(StochasticGradient):
    """Projected Adam, with a step that falls linearly to zero.

    It projects in the norm of its own scaling. With the Euclidean projection it would not rest at a solution
    whose multipliers are not zero.
    """

    name = "adam"

    def iterates(self, x: Array, batches: Batches, projection: Projection) -> Iterates:
        mean, square = np.zeros(len(x)), np.zeros(len(x))
        for k in range(1, batches.steps + 1):
            gradient = batches.gradient(x)
            mean += (1 - _FIRST) * (gradient - mean)
            square += (1 - _SECOND) * (gradient**2 - square)
            size = np.sqrt(square / (1 - _SECOND**k))
            weights = 1 / (size + (_EPSILON * np.median(size[size > 0]) if size.any() else 1.0))
            rate = self.step * (1 - (k - 1) / batches.steps) / (1 - _FIRST**k)
            x = projection.step(x, x - rate * weights * mean, weights)
            yield x, weights
