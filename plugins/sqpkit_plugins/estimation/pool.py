"""Samples kept as a bounded number of group means."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from sqpkit.plugin import Array

_WHOLE_PASS_FROM = 0.3


class Stream(Protocol):
    """`Draws`, or something built from them."""

    @property
    def remaining(self) -> float: ...

    def take(self, size: int, count: int = 1) -> Array: ...


class Pool:
    """Grows on demand and keeps every draw. Group sizes are multiples of ``unit``; groups merge in pairs."""

    def __init__(self, stream: Stream, most_groups: int, unit: int = 1) -> None:
        self._stream, self._most, self._size = stream, most_groups, unit
        self._population = stream.remaining
        self.whole = max(1, self._population)
        """The size at which the pool is exact; infinite if there is none."""
        self.groups: Array = np.zeros(0)
        self.samples = 0
        self.exact = False

    def cost(self, samples: float) -> float:
        """The size that the pool has once it is asked for ``samples``."""
        # Reading all rows in order is cheaper than gathering a large share of them.
        return self.whole if samples >= _WHOLE_PASS_FROM * self._population else samples

    def grow(self, samples: float) -> None:
        """Hold at least this many samples, or the exact answer."""
        if not self.exact and self.cost(samples) >= self._population:
            self.samples = int(self.whole)
            self.groups, self.exact = self._stream.take(self.samples), True
        while self.samples < samples and not self.exact:
            if not self.samples:
                self._size *= max(1, math.ceil(samples / self._most / self._size))
            elif len(self.groups) >= self._most:
                self.groups, self._size = (self.groups[::2] + self.groups[1::2]) / 2, 2 * self._size
            count = max(2 - len(self.groups), math.ceil((samples - self.samples) / self._size))
            new = self._stream.take(self._size, min(count, self._most - len(self.groups)))
            self.groups = np.concatenate([self.groups, new]) if self.samples else new
            self.samples = len(self.groups) * self._size

    def summary(self) -> tuple[Array, Array]:
        """The mean, and deviations, one for each group, whose outer products sum to its covariance."""
        groups, count = self.groups, len(self.groups)
        if self.exact:
            return groups[0], groups[:0]
        mean = groups.sum(axis=0) / count
        unread = 1 - self.samples / self._population
        return mean, (groups - mean) * math.sqrt(unread / (count * (count - 1)))
