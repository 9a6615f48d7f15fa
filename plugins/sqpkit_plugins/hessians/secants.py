"""Secant pairs that noise does not swamp."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array, Estimate, Point, Run, State, directional_pair, norm
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.models.secant import constraint_secant

_CLEAR = 0.2
_USABLE = 0.6
_LONGER = 0.05


def secant(run: Run, earlier: Point, before: Estimate, state: State) -> tuple[Array, Array] | None:
    """The step from ``earlier`` and the Lagrangian gradient's change over it; None if noise hides that."""
    point, now = state.point, state.gradient
    if point.x is earlier.x:
        return None
    step, bend = point.x - earlier.x, constraint_secant(earlier, point, state.multipliers)
    change, error = now.value - before.value + bend, math.hypot(now.error, before.error)
    if error > _CLEAR * norm(change) and "problem:gradient" in run.features and step.any():
        # On one batch the noise cancels; without common random numbers a longer interval outgrows it.
        ends, stretch = [earlier.x, point.x], 1.0
        if "problem:paired" not in run.features:
            *ends, stretch = directional_pair(
                point.x,
                step,
                norm(step)
                * max(1.0, _LONGER * max(1, norm(point.x / point.units)) / norm(step / point.units)),
                run.bounds,
            )
        batch = state.record(Learnt).batch or min(now.samples, before.samples)
        weights, groups = np.array([-1, 1]) / stretch, 4
        draws = run.sampler.combination(1, ends, weights, common=True)
        means = draws.take(max(2, batch // (4 * groups)), groups)
        change, error = means.mean(axis=0) + bend, norm(means.std(axis=0, ddof=1)) / math.sqrt(groups)
        if error > _USABLE * norm(change):
            # With many variables the whole change can be lost in noise while its slope along the step is not.
            slopes = (means + bend) @ step
            if slopes.std(ddof=1) / math.sqrt(groups) <= _CLEAR * abs(slopes.mean()):
                return step, step * (slopes.mean() / step.dot(step))
    return (step, change) if error <= _USABLE * norm(change) else None
