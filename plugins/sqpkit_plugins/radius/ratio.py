"""The classic trust-region rule."""

from __future__ import annotations

import attrs

from sqpkit import ConfigError
from sqpkit.plugin import RadiusPolicy, State, Step, Verdict, option
from sqpkit_plugins.radius.stationarity import SMALLEST


@attrs.define
class Ratio(RadiusPolicy):
    """Grow where the model predicted well, shrink where it predicted badly, and otherwise stay."""

    name = "ratio"
    needs = ("acceptance:ratio", "step:model-based")

    first: float = option(1.0, "The first radius.", above=0)
    largest: float = option(1e3, "The largest radius.", above=0, at_most=1e100)
    poor: float = option(0.25, "Shrink after a ratio under this, or a rejection.", at_least=0)
    good: float = option(0.75, "Grow after a ratio of at least this.", above=0)
    shrink: float = option(0.5, "The factor by which the radius shrinks.", above=0, below=1)
    grow: float = option(2.0, "The factor by which it grows.", above=1)

    def __attrs_post_init__(self) -> None:
        if self.poor > self.good:
            raise ConfigError(f"option 'poor' of 'ratio' must be <= 'good' ({self.good}), but is {self.poor}")

    def initial(self, state: State) -> float:
        return min(self.first, self.largest)

    def after_step(self, state: State, step: Step, verdict: Verdict) -> float:
        if not verdict.accepted or verdict.ratio < self.poor:
            return max(self.shrink * state.radius, SMALLEST)
        return min(self.grow * state.radius, self.largest) if verdict.ratio >= self.good else state.radius
