"""The radius policy of `auto`."""

from __future__ import annotations

import math

import attrs

from sqpkit.plugin import RadiusPolicy, State, Step, Verdict, norm, option
from sqpkit_plugins.radius.stationarity import SMALLEST

_LARGEST = 1e100
_FORGET = 1.5


@attrs.define
class StepLength(RadiusPolicy):
    """A multiple of the last step's length, set by how well the model predicted it; with no upper limit."""

    name = "step-length"
    needs = ("acceptance:ratio",)

    first: float | None = option(
        None, "The first radius; by default the norm of x0, or 1 if that is more.", above=0
    )
    grow: float = option(3.0, "The multiple after a very good step.", above=1)
    shrink: float = option(0.35, "The multiple after a rejected step.", above=0, below=1)

    def initial(self, state: State) -> float:
        self._refused = math.inf
        return min(self.first or max(1.0, norm(state.x)), _LARGEST)

    def before_step(self, state: State) -> float:
        return self.initial(state) if state.handover.restarted_at == state.iteration > 0 else state.radius

    def after_step(self, state: State, step: Step, verdict: Verdict) -> float:
        length = min(norm(step.vector), state.radius) or state.radius
        if not verdict.accepted:
            radius, self._refused = self.shrink * length, length
        elif verdict.ratio < 0.25:
            radius = (1 + self.shrink) / 2 * length
        elif verdict.ratio > 0.75:
            # Going straight back to a length that has just failed would only fail again.
            radius = max(state.radius, min(self.grow * length, math.sqrt(length * self._refused)))
            self._refused *= _FORGET
        else:
            radius = state.radius
        return min(max(radius, SMALLEST), _LARGEST)
