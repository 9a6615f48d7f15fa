"""The `adaptive` oracle for an objective with a gradient, which may be exact or sampled."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping

from sqpkit.plugin import Array, BudgetSpent, Estimate, Estimator, Oracle, Point, State, norm
from sqpkit_plugins.estimation.carried.batches import Batches
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.hessians import sampled_hessian
from sqpkit_plugins.estimation.pool import Pool
from sqpkit_plugins.estimation.tails import BLOCK, Trimmed
from sqpkit_plugins.oracles import value_differences
from sqpkit_plugins.oracles.carried import Carried, Targets

_EVERYTHING = 2**62
_GROUPS = 32
_SHORT_PASS, _MOST_VALUES = 1e5, 2e4


class FromGradients(Oracle):
    """Reads a gradient that is exact, or cheap to make so. Any other is `Carried`."""

    def __init__(self, targets: Targets, estimator: Estimator | None, *, trim: bool) -> None:
        self._targets, self._estimator, self._trim = targets, estimator, trim

    def start(self) -> None:
        self._batches = Batches(self.run, self._estimator, trim=self._trim)
        self._carried: Carried | None = None
        self._exact, self._whole_passes = True, False
        self._x: Array | None = None
        self._rejections = 0

    def gradient(self, state: State) -> Estimate:
        sampler = self.run.sampler
        self._rejections = self._rejections + 1 if state.x is self._x else 0
        if self._exact and self._rejections in (2, 4, 8):
            # Rejections in a row are the first sign of discrete noise that passed for exactness.
            sampler.recheck(state.x)
        self._x, draws = state.x, sampler.gradients(state.x)
        if draws.remaining == 0 and sampler.population == math.inf:
            return Estimate(draws.mean(1), 0.0, 1)
        carried = self._carried = self._carried or Carried(self.run, self._targets, self._batches)
        if state.iteration == 0:
            carried.schedule.begin()
        self._exact = self._whole_passes = self._whole_passes or sampler.population < 4 or carried.reads_all()
        if not self._exact:
            return carried.gradient(state)
        gradient = draws.mean(_EVERYTHING)
        carried.observe_exact(state, gradient)
        return Estimate(gradient, 0.0, draws.population)

    def difference(self, state: State, trial: Point) -> Estimate:
        """From values if they settle the acceptance test, else from the slopes at both ends."""
        if self._carried and not self._exact:
            return self._carried.difference(state, trial)
        run, step = self.run, trial.x - state.x
        by_values = value_differences.measure(
            run, state, trial, _EVERYTHING if self._whole_passes else self._targets.least
        )
        if value_differences.settles(by_values, state, trial):
            return by_values
        if (draws := run.sampler.gradients(trial.x)).remaining == math.inf:
            return by_values
        slopes = float((state.gradient.value + draws.mean(_EVERYTHING)) @ step) / 2
        bias = run.oracle.irreducible.norm(1, len(step)) * norm(step) / 2
        return value_differences.better(by_values, Estimate(slopes, bias, draws.population))

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        run, gradient = self.run, state.gradient
        size = size or max(1, (state.record(Learnt).batch or gradient.samples) // 4)
        if "problem:dense" not in run.features:
            return Oracle.hessian(self, state, size)
        return sampled_hessian(run, state, size, trimmed=self._batches.tails.trimmed is not False)

    def value(self, state: State) -> Estimate:
        """From a small share of what the run has cost; values only describe it."""
        sampler = self.run.sampler
        draws, trimmed = sampler.values(state.x), self._batches.tails.trimmed is not False
        pool = Pool(Trimmed(draws, True), _GROUPS, BLOCK) if trimmed else Pool(draws, _GROUPS)
        if pool.whole <= min(max(min(2 * sampler.spent, _SHORT_PASS), sampler.spent / 8), sampler.remaining):
            pool.grow(pool.whole)
        elif sampler.remaining < self._targets.least:
            return Estimate(float(draws.mean(max(1, int(sampler.remaining)))), samples=draws.samples)
        size = min(
            max(self._targets.least, sampler.spent / 32), _MOST_VALUES, sampler.remaining, pool.whole / 4
        )
        pool.grow(min(size, self._targets.least))
        with contextlib.suppress(BudgetSpent):
            while pool.samples < size and not pool.exact:
                pool.grow(min(size, 4 * pool.samples))
        mean, deviations = pool.summary()
        return Estimate(float(mean), norm(deviations) + self.irreducible.value, pool.samples)

    def remember(self, state: State) -> Mapping[str, Array]:
        return self._carried.remember(state) if self._carried else {}
