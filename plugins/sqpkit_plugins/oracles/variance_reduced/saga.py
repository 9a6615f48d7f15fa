"""The SAGA estimate of a finite sum's gradient."""

from __future__ import annotations

import math

import attrs
import numpy as np

from sqpkit import ConfigError
from sqpkit.plugin import Estimate, State
from sqpkit_plugins.oracles.variance_reduced.paired import Paired, variance_of_mean

_MOST_ENTRIES = 2**28


@attrs.define
class Saga(Paired):
    """The mean of each row's latest gradient, plus a batch's change since those were taken.

    ``g = mean(table) + mean(grad F_i(x) - table_i)``. The table holds rows times variables numbers.
    """

    name = "saga"
    needs = ("problem:gradient", "problem:finite")

    def start(self) -> None:
        if (entries := self.run.sampler.population * self.run.dimension) > _MOST_ENTRIES:
            raise ConfigError(f"oracle 'saga' would store {8 * entries / 2**30:.1f} GB; choose 'svrg'")

    def gradient(self, state: State) -> Estimate:
        sampler, rows = self.run.sampler, int(self.run.sampler.population)
        if state.iteration == 0:
            self._table = sampler.rows(np.arange(rows)).gradients(state.x)
            self._mean = self._table.mean(axis=0)
            return Estimate(self._mean, 0.0, rows)
        # Drawn independently of earlier batches, or the estimate would be biased.
        batch = sampler.draw(self.batch, self.run.rng)
        fresh = batch.gradients(state.x)
        changes = fresh - self._table[batch.rows]
        gradient = self._mean + changes.mean(axis=0)
        self._table[batch.rows], self._mean = fresh, self._mean + changes.sum(axis=0) / rows
        return Estimate(gradient, math.sqrt(variance_of_mean(changes) * (1 - len(batch) / rows)), len(batch))
