"""Judging the tails of the noise, and trimming them where that is safe and worth it."""

from __future__ import annotations

import math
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
_FAR_QUANTILES, _POWER_TAIL = (0.9, 0.99), 6.0
"""Their ratio is 10 for Cauchy noise, 3.4 for t2, and under 3 for a product of normals, for all its peak."""
_MOST_TRUSTED = 32 * PROBE
_MOST_BLOCKS = 256
_OUTLIER = 6.0
_FARTHEST, _SCALE_FROM = 64, 128
_EVIDENCE = 1e5
"""Times the entries: the odds against symmetry that end trimming. A false alarm loses a Cauchy run."""
_DILUTION = 10
"""Those odds take about 22 events, and this many times the samples that would just meet one."""


class Signs:
    """A sign test on the farthest samples that were trimmed. Quantiles cannot show a rare one-sided event.

    Under symmetry the signs, taken from the farthest inward, are tosses of a fair coin. Their likelihood
    under Jeffreys's prior on the coin, over that under a fair one, is then a martingale of mean 1.
    """

    def __init__(self) -> None:
        self._farthest: Array | None = None
        self._lopsided: Any = False

    def see(self, singles: Array) -> None:
        """Samples count in their own median distances, so that noisier points do not crowd out the rest."""
        offsets = singles - np.median(singles[:_SCALE_FROM], axis=0)
        usual = np.median(np.abs(offsets[:_SCALE_FROM]), axis=0)
        self._keep(offsets / np.where(usual > 0, usual, np.inf))

    def absorb(self, other: Signs) -> None:
        if other._farthest is not None:
            self._keep(other._farthest)

    @property
    def lopsided(self) -> Any:
        """A mask of the entries whose far tails have differed."""
        from scipy.special import betaln

        if (farthest := self._farthest) is not None:
            ordered = np.take_along_axis(farthest, np.argsort(-np.abs(farthest), axis=0), axis=0)
            up, down = np.cumsum(ordered > 0, axis=0), np.cumsum(ordered < 0, axis=0)
            odds = betaln(up + 0.5, down + 0.5) - math.log(math.pi) + (up + down) * math.log(2)
            self._lopsided = self._lopsided | (odds.max(axis=0) > math.log(_EVIDENCE * farthest[0].size))
        return self._lopsided

    def _keep(self, offsets: Array) -> None:
        if self._farthest is not None and self._farthest.shape[1:] == offsets.shape[1:]:
            offsets = np.concatenate([self._farthest, offsets])
        if len(offsets) > _FARTHEST:
            order = np.argpartition(-np.abs(offsets), _FARTHEST, axis=0)[:_FARTHEST]
            offsets = np.take_along_axis(offsets, order, axis=0)
        self._farthest = offsets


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
        self.signs = Signs()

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
        self.signs.see(samples)
        changed = self._choose()
        self._plain = float(np.linalg.norm(samples.std(axis=0)))
        self._trimmed_spread = float(np.linalg.norm(self.block_means(samples).std(axis=0))) * math.sqrt(BLOCK)
        return changed

    def adopt(self, other: Tails) -> None:
        """Take over another's judgement, to spare a probe. From now on the two share their evidence."""
        if other.signs is not self.signs:
            other.signs.absorb(self.signs)
            self.signs = other.signs
        if other.next_probe > self.next_probe:
            self.weights, self.wild, self.next_probe = other.weights, other.wild, other.next_probe
            self._choose()

    @property
    def saving(self) -> float:
        """By what factor optional trimming has cut a sample's deviation."""
        optional = self.trimmed is not False and not np.any(self.wild)
        return self._plain / self._trimmed_spread if optional and self._trimmed_spread else 1.0

    @property
    def dilution(self) -> int:
        """How many times more samples it takes to notice a rare event, as trimming hides the first few."""
        return 1 if self.trimmed is False else _DILUTION

    def review(self, samples: float, *, unwanted: bool) -> bool:
        """Stop trimming lopsided entries, and optional ones if that is unwanted or may mislead.

        Says whether `trimmed` has changed.
        """
        self._eager = self._eager and not (unwanted or samples > _MOST_TRUSTED)
        return self.trimmed is not False and self._choose()

    def applied(self, stream: Stream) -> Trimmed:
        """The stream, trimmed as judged, with its far tails kept under watch."""
        return Trimmed(stream, self.trimmed, self.signs)

    def block_means(self, samples: Array) -> Array:
        """Single samples as the means of blocks, trimmed as judged."""
        return _block_means(samples, self.trimmed)

    def _choose(self) -> bool:
        before, heavy = self.trimmed, np.greater(self.weights, _HEAVY) if self._eager else self.wild
        mask = np.logical_and(heavy, np.logical_not(self.signs.lopsided))
        self.trimmed = mask if mask.any() else False
        return not np.array_equal(before, self.trimmed)


class Trimmed:
    """A stream whose masked entries are means of the middle halves of blocks of `BLOCK` samples."""

    def __init__(self, stream: Stream, mask: Any, signs: Signs | None = None) -> None:
        self._stream, self._mask, self._signs = stream, mask, signs

    @property
    def remaining(self) -> float:
        return self._stream.remaining

    def take(self, size: int, count: int = 1) -> Array:
        each = max(1, size // BLOCK)
        sums: Any = None
        for first in range(0, each * count, _MOST_BLOCKS):
            owners = np.arange(first, min(first + _MOST_BLOCKS, each * count)) // each
            singles = self._stream.take(1, len(owners) * BLOCK)
            if self._signs is not None:
                self._signs.see(singles)
            centres = _block_means(singles, self._mask)
            sums = np.zeros((count, *centres.shape[1:])) if sums is None else sums
            np.add.at(sums, owners, centres)
        return sums / each


def _block_means(singles: Array, mask: Any) -> Array:
    blocks = np.sort(singles.reshape(-1, BLOCK, *singles.shape[1:]), axis=1)
    return np.where(mask, blocks[:, BLOCK // 4 : -BLOCK // 4].mean(axis=1), blocks.mean(axis=1))


def has_outlier(groups: Array) -> bool:
    """Whether some group lies far further out than the typical one."""
    middle = len(groups) // 2
    distances = np.sort(np.linalg.norm(groups - np.sort(groups, axis=0)[middle], axis=1))
    return bool(distances[-1] > _OUTLIER * distances[middle])
