"""What a run's own estimates show of the noise and the curvature, for a method that keeps neither.

It draws no sample, so a published method's counts stay as they are.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from sqpkit.engine.records import Estimate
from sqpkit.engine.state import State
from sqpkit.linalg.arrays import Array
from sqpkit.problem.objective.sampler import Sampler

_MOST_GRADIENTS = 1024
_LEAST_GRADIENTS = 4
_LEAST_REPEATS, _MOST_REPEATS = 3, 12
"""Values that were estimated twice. Older ones were taken too far away to show the noise here."""


class Fit(NamedTuple):
    """``gradient(x_k) = a + hessian @ x_k + noise``."""

    hessian: Array
    deviations: Array
    """Rows whose outer products sum to the covariance of one sample's noise."""


class Trail:
    """The latest gradient estimates, and the latest values that were estimated twice."""

    def __init__(self, sampler: Sampler, *, dense: bool) -> None:
        self._sampler = sampler
        self._gradients: deque[tuple[Array, Estimate]] = deque(maxlen=_MOST_GRADIENTS if dense else 0)
        self._variances: deque[float] = deque(maxlen=_MOST_REPEATS)
        self._value: tuple[Array, float, int] | None = None

    def see(self, state: State) -> None:
        """After an iteration. An accepted difference has estimated the value at the point it left again."""
        if state.gradient.uncertainty is not None:
            return
        self._gradients.append((state.x, state.gradient))
        change = state.verdict.difference if state.verdict and state.verdict.accepted else None
        if change is not None and math.isnan(change.error):
            if (seen := self._sampler.recent_value(state.x)) is not None:
                self._repeat(seen - change.value, change.samples)
            self._value = None if seen is None else (state.x, seen, change.samples)

    def value_error(self, x: Array, value: Estimate) -> float:
        """The standard error of a last value at ``x``, from the gaps between repeats; NaN if too few."""
        if self._value is not None and self._value[0] is x:
            self._repeat(float(value.value), value.samples)
        if len(self._variances) < _LEAST_REPEATS or not value.samples:
            return math.nan
        return math.sqrt(sum(self._variances) / len(self._variances) / value.samples)

    def _repeat(self, value: float, samples: int) -> None:
        if self._value is not None and samples and self._value[2]:
            gap = value - self._value[1]
            self._variances.append(gap * gap / (1 / samples + 1 / self._value[2]))

    def fit(self) -> Fit | None:
        """By symmetric ridge regression on the later half of the run; None if that has not moved.

        The prior's mean is the multiple of the identity that fits best, and its deviation in each entry the
        ratio of the gradients' changes to the steps. With X and C for the sums of s s' and of y s', the
        prior's share included, the normal equations are ``H X + X H = C + C'``.
        """
        kept = list(self._gradients)
        if len(kept) < _LEAST_GRADIENTS:
            return None
        size = len(kept[0][0])
        kept = kept[-max(len(kept) // 2, 2 * size + _LEAST_GRADIENTS) :]
        weights = np.array([max(1.0, estimate.samples) for _, estimate in kept])
        steps, changes = (
            (rows - np.average(rows, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
            for rows in (np.array([x for x, _ in kept]), np.array([estimate.value for _, estimate in kept]))
        )
        if not (np.ptp([x for x, _ in kept], axis=0).any() and changes.any()):
            return None
        spreads, axes = np.linalg.eigh(steps.T @ steps)
        level = float(np.vdot(steps, changes) / spreads.sum())
        misses, scale = changes - level * steps, float(np.vdot(changes, changes) / spreads.sum())
        moments = axes.T @ misses.T @ steps @ axes
        ridge = float(np.vdot(misses, misses)) / misses.size / scale + 1e-12 * spreads[-1]
        rest = axes @ ((moments + moments.T) / (np.add.outer(spreads, spreads) + 2 * ridge)) @ axes.T
        freedom = len(kept) - 1 - float(np.sum(spreads / (spreads + ridge))) / 2
        return Fit(level * np.eye(size) + rest, (misses - steps @ rest) / math.sqrt(max(1.0, freedom)))
