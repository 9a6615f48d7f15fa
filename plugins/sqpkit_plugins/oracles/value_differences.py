"""A step's effect on the objective from its values, where they settle the acceptance test."""

from __future__ import annotations

import math

from sqpkit.plugin import Estimate, Point, Run, State, norm
from sqpkit_plugins.estimation.carried.noise import Groups

_ACCURACY = 0.25
"""The error at which a change is known well enough, as a share of the predicted decrease."""
_SURE = 4.0
"""Standard errors that settle a comparison, with room for few and heavy-tailed samples."""
_GROUPS = 16
_ROUNDINGS = 8


def measure(run: Run, state: State, trial: Point, samples: float) -> Estimate:
    """``f(trial) - f(x)`` from this many pairs. Its error includes rounding and irreducible noise."""
    draws = run.sampler.differences(state.x, trial.x, common=True)
    level = 0.0 if math.isnan(state.value) else abs(state.value)
    floor = _ROUNDINGS * run.sampler.precision * level + run.oracle.irreducible.value
    if samples >= draws.remaining:
        return Estimate(float(draws.mean(max(1, int(samples)))), floor, draws.population)
    count = int(min(max(samples, 2), _GROUPS))
    size = max(1, int(samples // count))
    batch = Groups.of(draws.take(size, count), size)
    return Estimate(
        float(batch.mean), norm(batch.deviations) / math.sqrt(batch.samples) + floor, batch.samples
    )


def settles(change: Estimate, state: State, trial: Point) -> bool:
    """Whether the change is accurate enough for the ratio, or surely too high."""
    told = state.handover
    decrease = told.predicted_decrease or state.stationarity * norm(trial.x - state.x)
    too_high = told.break_even is not None and change.value - _SURE * change.error > told.break_even
    return too_high or change.error <= _ACCURACY * decrease


def better(by_values: Estimate, by_slopes: Estimate) -> Estimate:
    """The one from slopes if it is the more accurate, and the values do not contradict it."""
    agree = abs(by_slopes.value - by_values.value) <= _SURE * (by_values.error + by_slopes.error)
    return by_slopes if agree and by_slopes.error < by_values.error else by_values
