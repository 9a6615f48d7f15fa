"""The `adaptive` oracle for an objective without a gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs

from sqpkit.plugin import Array, Estimate, Oracle, Point, State
from sqpkit_plugins.estimation.differences.exact import Spacing, refuse_too_many_variables
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.oracles.differences import Differences
from sqpkit_plugins.oracles.regression import Regression

_LEAST_GRADIENTS = 20
"""A finite sum is read whole only if the budget pays for this many gradients, as a solve takes."""


@attrs.define
class FromValues(Oracle):
    """Differences while the values are exact and smooth, and a regression once they prove noisy or rough.

    A finite sum goes the other way: samples of rows serve until they have cost as much as an exact gradient.
    The fields are the `adaptive` oracle's options.
    """

    relative_error: float
    final_error: float
    least: int
    most: int

    def start(self) -> None:
        refuse_too_many_variables(self.run)
        self._differences = Differences(self.relative_error, self.final_error)
        self._regression = Regression(self.relative_error, self.final_error, self.least, self.most)
        for oracle in (self._differences, self._regression):
            oracle.run = self.run
            oracle.start()
        self._chosen: Oracle = self._differences

    def gradient(self, state: State) -> Estimate:
        record = state.record(LatestModel)
        record.on_call = "problem:finite" not in self.run.features
        if self._chosen is self._regression and self._whole_passes_pay():
            self._chosen, record.in_use, record.model = self._differences, False, None
            state.handover.exhausted = None
        if self._chosen is self._differences:
            if self._smooth(state):
                if not state.iteration:
                    # The budget may end within the first gradient.
                    state.handover.value = self._differences.value(state)
                estimate, state.handover.value = self._differences.gradient(state), None
                if self._smooth(state):
                    return estimate
            self._chosen = self._regression
            state.handover.restarted_at = state.iteration
        estimate = self._regression.gradient(state)
        if record.model is not None and (spacing := state.record(Spacing)).roughness:
            # Roughness may be left behind, as a kink is.
            spacing.roughness = math.sqrt(record.model.noise.value)
        return estimate

    def difference(self, state: State, trial: Point) -> Estimate:
        return self._chosen.difference(state, trial)

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        return self._chosen.hessian(state, size)

    def value(self, state: State) -> Estimate:
        return self._chosen.value(state)

    def remember(self, state: State) -> Mapping[str, Array]:
        return self._chosen.remember(state)

    def _smooth(self, state: State) -> bool:
        """Whether differences serve, as far as the calls have shown."""
        if "problem:finite" in self.run.features:
            return state.iteration > 0
        return self.run.sampler.values(state.x).remaining == 0 and not state.record(Spacing).roughness

    def _whole_passes_pay(self) -> bool:
        sampler = self.run.sampler
        cost = 2 * self.run.dimension * sampler.population
        return cost <= sampler.spent and _LEAST_GRADIENTS * cost <= sampler.remaining
