"""Stochastic recursive momentum (STORM)."""

from __future__ import annotations

import math

import attrs
import numpy as np

from sqpkit.plugin import Estimate, State, option
from sqpkit_plugins.oracles.variance_reduced.paired import Paired, variance_of_mean


@attrs.define
class Momentum(Paired):
    """The last estimate, moved to the new point on a fresh batch and averaged with that batch (STORM).

    ``g_k = grad F(x_k) + (1 - a_k) (g_(k-1) - grad F(x_(k-1)))``, with ``a_k = (k + 1)^-decay``.
    """

    name = "momentum"

    decay: float = option(2 / 3, "The power at which a new batch's weight falls.", at_least=0, at_most=1)

    def start(self) -> None:
        self._last, self._x = Estimate(0.0, 0.0), np.zeros(self.run.dimension)

    def gradient(self, state: State) -> Estimate:
        batch, kept = self.run.sampler.draw(self.batch), 1 - (state.iteration + 1) ** -self.decay
        terms = batch.gradients(state.x)
        if kept:
            terms = terms + kept * (self._last.value - batch.gradients(self._x))
        error = math.sqrt((kept * self._last.error) ** 2 + variance_of_mean(terms))
        samples = round(kept * self._last.samples) + len(batch)
        self._x, self._last = state.x, Estimate(terms.mean(axis=0), error, samples)
        return self._last
