"""The stochastic variance-reduced gradient (SVRG)."""

from __future__ import annotations

import math

import attrs

from sqpkit.plugin import Estimate, State, option
from sqpkit_plugins.oracles.variance_reduced.paired import Paired, variance_of_mean


@attrs.define
class Svrg(Paired):
    """The gradient at an anchor, plus a small batch's change since then.

    ``g = g(anchor) + mean(grad F(x) - grad F(anchor))``. An anchor reads all the rows of a finite sum. Of an
    expectation, each reads twice as many samples as the one before.
    """

    name = "svrg"

    period: int = option(10, "The iterations that one anchor serves.", at_least=1)

    def start(self) -> None:
        self._anchor_size = self.period * self.batch

    def gradient(self, state: State) -> Estimate:
        if state.iteration % self.period == 0:
            self._anchor, self._there = state.x, self._accurate(state)
            return self._there
        batch = self.run.sampler.draw(self.batch)
        changes = batch.gradients(state.x) - batch.gradients(self._anchor)
        error = math.sqrt(self._there.error**2 + variance_of_mean(changes))
        return Estimate(self._there.value + changes.mean(axis=0), error, self._there.samples)

    def _accurate(self, state: State) -> Estimate:
        draws = self.run.sampler.gradients(state.x)
        if "problem:finite" in self.run.features:
            rows = int(self.run.sampler.population)
            return Estimate(draws.mean(rows), 0.0, rows)
        groups = draws.take(self._anchor_size // self.batch, self.batch)
        self._anchor_size *= 2
        return Estimate(groups.mean(axis=0), math.sqrt(variance_of_mean(groups)), draws.samples)
