"""The outliers that a run has met: how large a rare event can be, and whether the noise has a variance."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from sqpkit.plugin import Array, Uncertainty

_EXTREME = 8.0
"""In median distances. A normal mean lies so far out once in 1e7, and one of tail index 1.8 once in 200."""
_LEAST_GROUPS = 4
_LEAST_GROUP, _RECENT_BATCHES = 8, 32
"""The means of smaller groups are far from normal under any noise from data."""
HEAVY_NOTE = "A few samples carry much of the noise. If its variance is infinite, x_error is too small."


class Outliers:
    """Estimates fade as the iterate moves on, so an event that was met early is kept here instead."""

    def __init__(self) -> None:
        self.events: list[tuple[float, float]] = []
        """Each event's size, and the deviation of the samples around it. None is beaten in both."""
        self._recent: deque[bool] = deque(maxlen=_RECENT_BATCHES)

    def see(self, deviations: Array, samples: int) -> None:
        """Note a batch, from the rows of its k groups whose outer products sum to one sample's covariance.

        One sample that lies J from the others puts its row ``J sqrt(k / (n (k - 1)))`` from theirs.
        """
        count, found = len(deviations), _outlier(deviations)
        if found is not None:
            self.add(found[0] * math.sqrt(samples * (count - 1) / count), found[1] * math.sqrt(count))
        if samples >= _LEAST_GROUP * count:
            self._recent.append(found is not None)

    def add(self, size: float, usual: float) -> None:
        if not any(size <= other and size * among <= other * usual for other, among in self.events):
            kept = [
                (other, among) for other, among in self.events if other > size or other * usual > size * among
            ]
            self.events = [*kept, (size, usual)]

    def largest(self, deviation: float) -> float:
        """The largest event where samples have this deviation. Where the noise has shrunk, so has it."""
        sizes = (size * deviation / usual if deviation < usual else size for size, usual in self.events)
        return max(sizes, default=0.0)

    @property
    def persistent(self) -> bool:
        """Whether outliers outlast averaging, as they do without a variance. The first may be chance."""
        return sum(self._recent) > 1


def uncertainty_of(mean: Array, deviations: Array) -> Uncertainty:
    """For the error bars, from one pool's summary."""
    return Uncertainty(mean, deviations, caveat="" if _outlier(deviations) is None else HEAVY_NOTE)


def _outlier(rows: Array) -> tuple[float, float] | None:
    """The largest and the median distance from the rows' median, if the one is extreme beside the other."""
    count = len(rows)
    if count < _LEAST_GROUPS:
        return None
    # An outlier drags the mean along, so its row is only k - 1 times as long as the others.
    squares = np.sort(np.einsum("ij,ij->i", rows, rows))
    if squares[-1] <= min(_EXTREME, count - 1) ** 2 / 4 * squares[count // 2]:
        return None
    distances = np.sort(np.linalg.norm(rows - np.median(rows, axis=0), axis=1))
    largest, usual = float(distances[-1]), float(distances[count // 2])
    return (largest, usual) if largest > _EXTREME * usual else None
