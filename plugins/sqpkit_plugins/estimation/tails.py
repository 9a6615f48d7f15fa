"""Judging the tails of the noise, and trimming them where that is safe and worth it."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.pool import Stream

PROBE = 4096
BLOCK = 16

_SHARES = np.array([0.25, 0.1, 0.02])
_ASYMMETRY = np.array([0.3, 0.35, 0.6])
"""About four standard errors of the log ratio of the two tails' quantiles, in a probe of Cauchy noise."""
_HEAVY, _WILD = 4.8, 11.0
"""The 98% quantile over the 75% one is 3.0 for normal noise, 4.0 for t4, 5.9 for t2 and 15.9 for Cauchy."""
_MOST_TRUSTED = 32 * PROBE
_MOST_BLOCKS = 256


class Tails:
    """Which entries of a gradient sample to trim. Only symmetric ones: trimming moves a skewed law's centre.

    Entries as heavy as Cauchy's are always trimmed, as averaging does not help them. With ``eager``, so are
    those where it merely saves samples, until the error sought is far below the asymmetry a probe can miss.
    """

    def __init__(self, *, eager: bool) -> None:
        self._eager = eager
        self._weights: Any = 0.0
        self.next_probe: float = PROBE / 4
        """The sample size from which a probe is worth its cost."""
        self.trimmed: Any = False
        """A mask of entries, or False for none."""

    def probe(self, stream: Stream, stake: float) -> bool:
        """Judge the tails from single samples; say whether `trimmed` has changed."""
        samples = stream.take(1, PROBE)
        offsets = samples - np.median(samples, axis=0)
        upper, lower = np.quantile(offsets, 1 - _SHARES, axis=0), -np.quantile(offsets, _SHARES, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            symmetric = (np.abs(np.log(upper / lower)).T < _ASYMMETRY).T.all(axis=0)
            self._weights = np.where(symmetric, np.sqrt(upper[-1] * lower[-1] / (upper[0] * lower[0])), 0.0)
        self.next_probe = 16 * max(stake, PROBE)
        return self._choose()

    def review(self, samples: float, *, unwanted: bool) -> bool:
        """Give up optional trimming if it is unwanted or may mislead; say whether `trimmed` has changed."""
        if not self._eager or not (unwanted or samples > _MOST_TRUSTED):
            return False
        self._eager = False
        return self._choose()

    def _choose(self) -> bool:
        before, mask = self.trimmed, np.greater(self._weights, _HEAVY if self._eager else _WILD)
        self.trimmed = mask if mask.any() else False
        return not np.array_equal(before, self.trimmed)


class Trimmed:
    """A stream whose masked entries are means of the middle halves of blocks of `BLOCK` samples."""

    def __init__(self, stream: Stream, mask: Any) -> None:
        self._stream, self._mask = stream, mask

    @property
    def remaining(self) -> float:
        return self._stream.remaining

    def take(self, size: int, count: int = 1) -> Array:
        each = max(1, size // BLOCK)
        sums: Any = None
        for first in range(0, each * count, _MOST_BLOCKS):
            owners = np.arange(first, min(first + _MOST_BLOCKS, each * count)) // each
            singles = self._stream.take(1, len(owners) * BLOCK)
            blocks = np.sort(singles.reshape(len(owners), BLOCK, *singles.shape[1:]), axis=1)
            centres = np.where(
                self._mask, blocks[:, BLOCK // 4 : -BLOCK // 4].mean(axis=1), blocks.mean(axis=1)
            )
            sums = np.zeros((count, *centres.shape[1:])) if sums is None else sums
            np.add.at(sums, owners, centres)
        return sums / each
