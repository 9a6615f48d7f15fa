"""The paper's oracle (Fang, Lavaei and Na, section 3.2)."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs

from sqpkit import Irreducible
from sqpkit.plugin import Demand, Draws, Estimate, Estimator, Oracle, Point, SampleSize, State, choice, option
from sqpkit_plugins.oracles.floor import warn_under_floor


@attrs.define
class SampleAverage(Oracle):
    """Estimates from fresh samples, as many as the radius asks for (Definitions 3.1 to 3.3)."""

    name = "sample-average"
    needs: ClassVar[tuple[str, ...]] = ("problem:gradient",)
    gives: ClassVar[tuple[str, ...]] = ("error",)

    estimator: Estimator = choice("estimator", "mean", "Turns samples into an estimate.")
    sample_size: SampleSize = choice("sample-size", "paper", "Says how many samples an accuracy takes.")
    kappa_f: float = option(0.05, "Accuracy asked of values, per power of the radius.", above=0)
    kappa_g: float = option(0.05, "Accuracy asked of gradients, per power of the radius.", above=0)
    kappa_h: float = option(0.05, "Accuracy asked of Hessians, per unit of radius.", above=0)
    failure: float = option(0.1, "Probability that an estimate misses its accuracy (p).", above=0, below=1)
    epsilon_f: float | None = option(
        None, "Irreducible noise in values; by default the problem's.", at_least=0
    )
    epsilon_g: float | None = option(
        None, "Irreducible noise in gradients; by default the problem's.", at_least=0
    )
    epsilon_h: float | None = option(
        None, "Irreducible noise in Hessians; by default the problem's.", at_least=0
    )
    mean_error: float | None = option(
        None,
        "Bound on a value's mean error (epsilon-tilde); by default epsilon_f. Zero drops it.",
        at_least=0,
    )
    common_random_numbers: bool = option(False, "Evaluate the points of a difference on one batch.")

    def start(self) -> None:
        given: dict[str, Any] = {
            "value": self.epsilon_f,
            "gradient": self.epsilon_g,
            "hessian": self.epsilon_h,
        }
        self._levels = attrs.evolve(
            self.run.irreducible, **{key: level for key, level in given.items() if level is not None}
        )
        self._extra_power = int("step:second-order" in self.run.features)
        self._with_error = "oracle:error" in self.run.needs
        self._concentrated = "concentrated" in self.estimator.gives
        warn_under_floor(self)

    @property
    def irreducible(self) -> Irreducible:
        return self._levels

    def gradient(self, state: State) -> Estimate:
        return self.estimate(state, self.run.sampler.gradients(state.point.x), self.demand(1, state.radius))

    def difference(self, state: State, trial: Point) -> Estimate:
        draws = self.run.sampler.differences(state.point.x, trial.x, common=self.common_random_numbers)
        return self.estimate(state, draws, self.demand(0, state.radius))

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        demand = self.demand(2, state.radius)
        if not {"problem:dense", "problem:hessian"} <= self.run.features:
            return Oracle.hessian(self, state, size or self.sample_size.size(state, demand))
        return self.estimate(state, self.run.sampler.hessians(state.point.x), demand, size)

    def value(self, state: State) -> Estimate:
        return self.estimate(state, self.run.sampler.values(state.point.x), self.demand(0, state.radius))

    def accuracy(self, order: int, radius: float) -> float:
        """The error in norm that the definitions allow a value (order 0), a gradient (1) or a Hessian (2)."""
        levels = self._levels
        if order == 2:
            return levels.hessian + self.kappa_h * radius
        if order == 1:
            return levels.gradient + self.kappa_g * radius ** (1 + self._extra_power)
        return levels.value + self.kappa_f * radius ** (2 + self._extra_power)

    def demand(self, order: int, radius: float) -> Demand:
        """What each entry must achieve for the whole estimate to reach `accuracy`."""
        accuracy, entries = self.accuracy(order, radius), self.run.dimension**order
        if order == 0:
            mean_error = self._levels.value if self.mean_error is None else self.mean_error
            accuracy = min(accuracy, mean_error or math.inf)
        return Demand(order, accuracy / math.sqrt(entries), self.failure / entries, self._concentrated)

    def estimate(self, state: State, draws: Draws, demand: Demand, size: int | None = None) -> Estimate:
        """Apply the sample-size rule, unless ``size`` is given, and the estimator."""
        size = size or self.sample_size.size(state, demand)
        return self.estimator(draws, size, demand.failure, with_error=self._with_error)
