"""Judging the tails of the noise, and trimming them where that is safe and worth it."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from sqpkit.plugin import Array, Uncertainty
from sqpkit_plugins.estimation.pool import Stream

PROBE = 4096
BLOCK = 16

_SHARES = np.array([0.25, 0.1, 0.02])
_ASYMMETRY = np.array([0.3, 0.35, 0.6])
"""About four standard errors of the log ratio of the two tails' quantiles, in a probe of Cauchy noise."""
_HEAVY, _WILD = 4.8, 11.0
"""The 98% quantile over the 75% one is 3.0 for normal noise, 4.0 for t4, 5.9 for t2 and 15.9 for Cauchy."""
_FAR_QUANTILES, _POWER_TAIL = (0.9, 0.99), 6.0
"""Their ratio is 10 for Cauchy noise, 3.4 for t2, and under 3 for a product of normals, for all its peak."""
_MOST_TRUSTED = 32 * PROBE
_MOST_BLOCKS = 256
_OUTLIER = 6.0
_EXTREME = 8.0
"""In median distances. A normal mean lies so far out once in 1e7, and one of tail index 1.8 once in 200."""
_LEAST_GROUP, _LEAST_GROUPS, _RECENT_BATCHES = 8, 16, 32
_HEAVY_NOTE = "A few samples carry much of the noise. If its variance is infinite, x_error is too small."
_TRIMMED_NOTE = (
    "The noise has very heavy tails; x_error is that of a trimmed mean, and holds if they are symmetric."
)


class Tails:
    """Which entries of a gradient sample to trim. Only symmetric ones: trimming moves a skewed law's centre.

    Entries as heavy as Cauchy's are always trimmed, as averaging does not help them. With ``eager``, so are
    those where it merely saves samples, until the error sought is far below the asymmetry a probe can miss.
    """

    def __init__(self, *, eager: bool) -> None:
        self._eager = eager
        self.weights: Any = 0.0
        self.wild: Any = False
        self._plain = self._trimmed_spread = 1.0
        self.next_probe: float = PROBE / 4
        """The sample size from which a probe is worth its cost."""
        self.trimmed: Any = False
        """A mask of entries, or False for none."""

    def probe(self, stream: Stream, stake: float) -> bool:
        """Judge the tails from new single samples; say whether `trimmed` has changed."""
        return self.judge(stream.take(1, PROBE), stake)

    def judge(self, samples: Array, stake: float) -> bool:
        """The same, from `PROBE` samples that were drawn when an estimate's size was ``stake``."""
        offsets = samples - np.median(samples, axis=0)
        upper, lower = np.quantile(offsets, 1 - _SHARES, axis=0), -np.quantile(offsets, _SHARES, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            symmetric = (np.abs(np.log(upper / lower)).T < _ASYMMETRY).T.all(axis=0)
            self.weights = np.where(symmetric, np.sqrt(upper[-1] * lower[-1] / (upper[0] * lower[0])), 0.0)
            near, far = np.quantile(np.abs(offsets), _FAR_QUANTILES, axis=0)
            self.wild = np.greater(self.weights, _WILD) & (far > _POWER_TAIL * near)
        self.next_probe = 16 * max(stake, PROBE)
        changed = self._choose()
        self._plain = float(np.linalg.norm(samples.std(axis=0)))
        self._trimmed_spread = float(np.linalg.norm(self.block_means(samples).std(axis=0))) * math.sqrt(BLOCK)
        return changed

    def adopt(self, other: Tails) -> None:
        """Take over another's judgement, to spare a probe."""
        if other.next_probe > self.next_probe:
            self.weights, self.wild, self.next_probe = other.weights, other.wild, other.next_probe
            self._choose()

    @property
    def saving(self) -> float:
        """By what factor optional trimming has cut a sample's deviation."""
        optional = self.trimmed is not False and not np.any(self.wild)
        return self._plain / self._trimmed_spread if optional and self._trimmed_spread else 1.0

    def review(self, samples: float, *, unwanted: bool) -> bool:
        """Give up optional trimming if it is unwanted or may mislead; say whether `trimmed` has changed."""
        if not self._eager or not (unwanted or samples > _MOST_TRUSTED):
            return False
        self._eager = False
        return self._choose()

    def block_means(self, samples: Array) -> Array:
        """Single samples as the means of blocks, trimmed as judged."""
        return _block_means(samples, self.trimmed)

    def _choose(self) -> bool:
        before, mask = (
            self.trimmed,
            np.greater(self.weights, _HEAVY) if self._eager else np.asarray(self.wild),
        )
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
            centres = _block_means(self._stream.take(1, len(owners) * BLOCK), self._mask)
            sums = np.zeros((count, *centres.shape[1:])) if sums is None else sums
            np.add.at(sums, owners, centres)
        return sums / each


def _block_means(singles: Array, mask: Any) -> Array:
    blocks = np.sort(singles.reshape(-1, BLOCK, *singles.shape[1:]), axis=1)
    return np.where(mask, blocks[:, BLOCK // 4 : -BLOCK // 4].mean(axis=1), blocks.mean(axis=1))


class Extremes:
    """Whether outliers outlast averaging. With a finite variance, the means of growing groups turn normal."""

    def __init__(self) -> None:
        self._recent: deque[Array] = deque(maxlen=_RECENT_BATCHES)

    def see(self, deviations: Array, group_size: int) -> None:
        """Note the deviations of one batch's group means."""
        if group_size >= _LEAST_GROUP:
            self._recent.append(np.einsum("ij,ij->i", deviations, deviations))

    def caveat(self, tails: Tails) -> str:
        """A sentence for the error bars, or none. One extreme batch may be chance; the second counts."""
        if tails.trimmed is not False:
            return _TRIMMED_NOTE
        return _HEAVY_NOTE if sum(map(_has_extreme, self._recent)) > 1 else ""


def uncertainty_of(mean: Array, deviations: Array) -> Uncertainty:
    """For the error bars, from one pool's summary."""
    heavy = _has_extreme(np.einsum("ij,ij->i", deviations, deviations))
    return Uncertainty(mean, deviations, caveat=_HEAVY_NOTE if heavy else "")


def _has_extreme(squares: Array) -> bool:
    return len(squares) >= _LEAST_GROUPS and bool(squares.max() > _EXTREME**2 * np.median(squares))


def has_outlier(groups: Array) -> bool:
    """Whether some group lies far further out than the typical one."""
    middle = len(groups) // 2
    distances = np.sort(np.linalg.norm(groups - np.sort(groups, axis=0)[middle], axis=1))
    return bool(distances[-1] > _OUTLIER * distances[middle])
