"""How many samples of which function an iteration draws."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from sqpkit.plugin import Array, BudgetSpent, Run
from sqpkit_plugins.estimation.joint.track import Track

_FIRST_SHARE = 1 / 100
"""The most of a budget that an early batch may take."""
_LEAST_SHARE = 0.05
"""What each stream has of a batch however little it matters now, since that can change."""
_OF_THE_REST = 0.3
"""The most of what is left that a batch takes, so that the last steps settle on an estimate that stands."""
_LAST_BATCH = 1 / 5
"""The run ends when this share of a batch is left."""
_WEAR, _MOST_WEAR = 0.03, 0.1
"""The share by which carrying an estimate along a step should, and may, raise its variance."""
_MOST_PAIRS = 1.0
"""The most that measuring a step may cost, as a share of a batch."""
_TIME_SPARED = 0.1


class Allocation:
    """Splits an iteration's evaluations among the streams: the values and the gradients of each track.

    If a loss is a sum of terms that fall as ``samples**-p``, it is least for its cost when each stream has
    evaluations in proportion to ``p`` times its term. Each batch is split so, which steers the totals there.
    """

    def __init__(self, run: Run, tracks: Sequence[Track], least: int) -> None:
        self._run, self._tracks, self._least = run, tracks, least
        self.costs = np.array([[t.source.cost(0, objective=False), t.source.cost(1)] for t in tracks], float)
        self._clock, self._seconds_each = (time.monotonic(), run.sampler.spent), 0.0
        self.reserve = 0.0
        """The evaluations kept for a last test of feasibility."""
        first = _FIRST_SHARE * run.sampler.remaining / self.costs.sum()
        self._floor = np.array([[max(t.source.least, min(max(first, 2), least))] for t in tracks])
        self.total = min(max(4 * least, 2 * run.dimension), max(first, 2)) * self.costs.sum()
        """The evaluations of a batch."""
        self._shares = self.costs / self.costs.sum()

    @property
    def left(self) -> float:
        """The evaluations that both budgets still allow the iteration."""
        return min(self._run.sampler.remaining, self._in_time()) - self.reserve

    @property
    def tapering(self) -> bool:
        """Whether the budget has cut the batch to a fraction."""
        return 4 * _OF_THE_REST * self.left < self.total

    def split(self, terms: Array) -> None:
        """From now on, in proportion to these, of shape (tracks, 2)."""
        drawn = self._drawn()
        shares = terms * drawn / (np.sum(terms * drawn) or 1.0) + _LEAST_SHARE * drawn
        self._shares = shares / (shares.sum() or 1.0)

    def least_cost(self, terms: Array) -> float:
        """The evaluations at which terms that fall as ``1 / samples`` sum to 1, by Neyman's allocation."""
        sizes = [[t.values.size.max(initial=0.0), t.gradients.size.max()] for t in self._tracks]
        return float(np.sum(np.sqrt(terms * sizes * self.costs)) ** 2)

    def sizes(self) -> Array:
        """The samples of each stream in the next batch."""
        total = min(self.total, max(0.0, _OF_THE_REST * self.left))
        return np.maximum(self._floor, total * self._shares / np.maximum(self.costs, 1))

    def pairs(self, share: float, wear: Array) -> Array:
        """The samples that measure a step: this share of a batch, or more to keep its ``wear`` low."""
        sizes = np.maximum(share * self.sizes(), np.minimum(wear / _WEAR, self._most_pairs()))
        # The values also test what the gradients imply.
        sizes[:, 0] = np.maximum(sizes[:, 0], share * self.sizes()[:, 1])
        return np.maximum(self._floor, sizes)

    def reach(self, wear: Array) -> float:
        """The longest step whose wear the most pairs keep within `_MOST_WEAR`, given that of a unit step."""
        worst = float(np.max(wear / self._most_pairs()))
        return math.sqrt(_MOST_WEAR / worst) if worst else math.inf

    def _most_pairs(self) -> Array:
        total = max(0.0, min(self.total, _OF_THE_REST * self.left)) * _MOST_PAIRS
        return np.maximum(
            self._floor,
            total / 2 / np.maximum(self.costs + np.array([1, 0]), 1) / self._drawn().sum().clip(1),
        )

    def check(self, *, stepping: bool) -> None:
        """Time the latest samples, and raise if too little is left for the smallest iteration.

        Before a step it raises sooner, since small batches would only wear the estimates down.
        """
        (then, before), now, spent = self._clock, time.monotonic(), self._run.sampler.spent
        if spent - before >= self.total / 4 and spent > before:
            self._clock, self._seconds_each = (now, spent), (now - then) / (spent - before)
        least = max(np.sum(self._floor * self.costs * self._drawn()), stepping * self._last_batch())
        if self.left < least:
            raise BudgetSpent("samples" if self._run.sampler.remaining - self.reserve < least else "time")

    def _last_batch(self) -> float:
        """What is left when batches have become too small to matter."""
        return _LAST_BATCH * min(self.total, self._run.sampler.spent / 4) * self._drawn().any()

    def _drawn(self) -> Array:
        return (self.costs > 0) & np.array([[not track.exact] for track in self._tracks])

    def _in_time(self) -> float:
        seconds = self._run.sampler.seconds_left
        if seconds == math.inf or not self._seconds_each:
            return math.inf
        return max(0.0, (1 - _TIME_SPARED) * seconds / self._seconds_each)
