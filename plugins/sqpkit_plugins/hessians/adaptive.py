"""Curvature from whatever the problem has."""

from __future__ import annotations

import attrs

from sqpkit.plugin import Curvature, HessianStrategy, State, option
from sqpkit_plugins.hessians.from_gradients import FromGradients
from sqpkit_plugins.hessians.from_values import FromValues
from sqpkit_plugins.hessians.joint import JointHessian


@attrs.define
class Adaptive(HessianStrategy):
    """Sampled Hessians, as many as the noise calls for, or quasi-Newton updates where those are dear."""

    name = "adaptive"
    needs = ("oracle:error",)
    gives = ("measured", "scalable")

    relative_error: float = option(0.3, "The sampling error to reach, as a share of the curvature.", above=0)
    most_differenced: int = option(
        30, "The most variables for differencing a Hessian; from values, half.", at_least=0
    )
    memory: int = option(30, "How many steps the quasi-Newton model learns from.", at_least=1)

    def start(self) -> None:
        self._chosen: HessianStrategy
        if "problem:sampled-constraints" in self.run.features:
            self._chosen = JointHessian(self.memory)
        else:
            kind = FromGradients if "problem:gradient" in self.run.features else FromValues
            self._chosen = kind(self.relative_error, self.most_differenced, self.memory)
        self._chosen.run = self.run
        self._chosen.start()

    def update(self, state: State) -> Curvature:
        return Curvature.of(self._chosen.update(state))
