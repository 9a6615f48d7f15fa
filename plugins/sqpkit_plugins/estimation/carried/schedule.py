"""How many samples an iteration draws, within what is left of the budgets."""

from __future__ import annotations

import math
import time

from sqpkit.plugin import Run

GROWTH = 0.15
"""Batches grow by this share, which becomes a batch's weight. A step on it is too short to lose much."""
_FIRST_SHARE = 1 / 200
"""The most of a budget that an early batch may take."""
_TIME_SPARED = 0.1
"""For the last estimates, and for batches that run slower than the one before."""


class Schedule:
    """The batch starts at twice the dimension, and grows only while noise is what holds the run back."""

    def __init__(self, run: Run, least: int, most: int) -> None:
        self._run, self._least, self._most = run, least, most
        self._clock, self._seconds_each = (time.monotonic(), 0), 0.0
        self.size = float(least)

    def begin(self) -> None:
        """Choose the first size, once a few samples have been timed."""
        self.tick()
        # Fewer samples than variables leave directions unexplored, and it takes dozens to see a spread.
        ample = max(4 * self._least, 2 * self._run.dimension)
        self.size = min(ample, self._least + _FIRST_SHARE * self.left, self._most)

    def tick(self) -> None:
        """Time the samples drawn since the last call."""
        (then, before), now, spent = self._clock, time.monotonic(), self._run.sampler.spent
        if spent - before >= 2:
            self._clock, self._seconds_each = (now, spent), (now - then) / (spent - before)

    def grow(self, factor: float, iteration: int) -> None:
        """A larger batch; much larger if ``max_iter`` would come before it has grown ``factor``-fold."""
        limit, rate = self._run.limits.max_iter, 1 + GROWTH
        if limit is not None:
            factor = min(factor, self.left / self.size, 1e30)
            rate = max(rate, factor ** (2 / max(2, limit - iteration)))
        self.size = min(self.size * rate, self._most)

    @property
    def left(self) -> float:
        """The samples that both budgets still allow."""
        return min(self._run.sampler.remaining, self._in_time())

    @property
    def spent(self) -> str | None:
        """The budget, "samples" or "time", that has too little left for another batch."""
        least = max(4.0, self.size / 4)
        return (
            "samples" if self._run.sampler.remaining < least else "time" if self._in_time() < least else None
        )

    def batch(self) -> int:
        """The next batch. The last few share what is left, as a small one would teach the model nothing."""
        left = self.left
        return int(left / max(1, round(left / self.size)) if left < 4 * self.size else self.size)

    def _in_time(self) -> float:
        seconds = self._run.sampler.seconds_left
        if seconds == math.inf or not self._seconds_each:
            return math.inf
        return max(0.0, (1 - _TIME_SPARED) * seconds / self._seconds_each)
