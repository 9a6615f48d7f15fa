"""The oracle of `auto`."""

from __future__ import annotations

import attrs

from sqpkit.plugin import Estimate, Oracle, Point, State, option
from sqpkit_plugins.oracles.floor import warn_under_floor
from sqpkit_plugins.oracles.from_gradients import FromGradients
from sqpkit_plugins.oracles.from_values import FromValues


@attrs.define
class Adaptive(Oracle):
    """Draws until the measured error is small beside the residual. Works from values alone if it must."""

    name = "adaptive"
    gives = ("error", "hessian if dense", "hessian if hessian")

    relative_error: float = option(
        0.3, "The gradient's standard error, as a share of the residual.", above=0, below=1
    )
    final_error: float = option(0.35, "The least error ever asked for, as a share of tol.", above=0, below=1)
    least: int = option(8, "The smallest sample size under noise.", at_least=2)
    most: int = option(10**9, "The largest sample size of a gradient.", at_least=2)

    def start(self) -> None:
        warn_under_floor(self)
        self._chosen = (FromGradients if "problem:gradient" in self.run.features else FromValues)(
            self.relative_error, self.final_error, self.least, self.most
        )
        self._chosen.run = self.run
        self._chosen.start()

    def gradient(self, state: State) -> Estimate:
        return self._chosen.gradient(state)

    def difference(self, state: State, trial: Point) -> Estimate:
        return self._chosen.difference(state, trial)

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        return self._chosen.hessian(state, size)

    def value(self, state: State) -> Estimate:
        return self._chosen.value(state)
