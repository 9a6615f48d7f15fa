"""Drawing gradient samples as groups: at one point, or at both ends of a step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, Draws, Estimator, Run
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.outliers import Outliers
from sqpkit_plugins.estimation.tails import BLOCK, PROBE, Tails, has_outlier

_GROUPS, _GROUPS_WHEN_LARGE = 32, 16
_MOST_CHECKED = 8
_FAILURE = 0.1
"""What an estimator is told of the probability that an entry may miss: the paper's p."""


class Pairs(NamedTuple):
    """One batch at both ends of a step."""

    here: Groups
    there: Groups
    changes: Groups
    defect: float
    """What the trapezoidal rule misses of the change in value; zero if it was not checked."""


class Batches:
    """Each batch's mean is the ``estimator``'s, or without one the plain mean, trimmed as `tails` says."""

    def __init__(self, run: Run, estimator: Estimator | None, *, trim: bool) -> None:
        self._run, self._estimator = run, estimator
        # Within a budget no certificate may come to expose the bias of trimming a slightly skewed entry.
        self.tails = Tails(eager=run.limits.max_samples is None and run.limits.max_time is None)
        self.outliers = Outliers()
        dense = "problem:dense" in run.features
        # Enough groups for the noise's covariance to have full rank.
        self._groups = max(_GROUPS, 2 * run.dimension) if dense else _GROUPS_WHEN_LARGE
        self._may_trim = trim and dense and estimator is None and "problem:finite" not in run.features
        self._outlier_seen, self._most_earliest = False, self._groups if dense else 0
        self.earliest: list[Array] = []
        """The first batches' means. They show the directions that the gradient had before it vanished."""
        self.drawn = 0
        """How many distinct samples there have been."""

    @property
    def plain(self) -> bool:
        """Whether a batch's estimate is its mean, so that any samples can stand in for fresh ones."""
        return self._estimator is None and self.tails.trimmed is False

    def fresh(self, x: Array, samples: float) -> Groups:
        """About this many samples, and at least two."""
        draws, trimmed = self._run.sampler.gradients(x), self.tails.trimmed
        if self._estimator is not None:
            batch = _estimated(self._estimator, draws, int(samples), self._groups)
        elif trimmed is not False and samples >= 2 * BLOCK:
            blocks, count = _split(samples // BLOCK, self._groups)
            batch = Groups.of(self.tails.applied(draws).take(blocks * BLOCK, count), blocks * BLOCK)
        else:
            size, count = _split(samples, self._groups)
            batch = Groups.of(draws.take(size, count), size)
            self._outlier_seen = self._outlier_seen or (self._may_trim and has_outlier(batch.deviations))
        if self._estimator is None:
            self.outliers.see(batch.deviations, batch.samples)
        if len(self.earliest) < self._most_earliest:
            self.earliest.append(batch.mean)
        self.drawn += batch.samples
        return batch

    def probe(self, x: Array, size: float, left: float) -> Groups | None:
        """Judge the tails, if there were outliers and an estimate of this size justifies the cost."""
        if not self._outlier_seen or size < self.tails.next_probe or left < 4 * PROBE:
            return None
        samples = self._run.sampler.gradients(x).take(1, PROBE)
        self._outlier_seen, self.drawn = False, self.drawn + PROBE
        self.tails.judge(samples, size)
        blocks = self.tails.block_means(samples)
        batch = Groups.of(blocks, BLOCK)
        self.outliers.see(batch.deviations, batch.samples)
        return batch

    def pairs(self, x: Array, trial: Array, samples: float, *, check: bool) -> Pairs:
        """With ``check``, a quarter of the batch is evaluated for its values too."""
        sampler = self._run.sampler
        size, count = _split(samples, self._groups if check else min(self._groups, _GROUPS))
        checked = min(_MOST_CHECKED, max(2, count // 4)) if check else 0
        ends, defect = [], 0.0
        for batch in [sampler.draw(size) for _ in range(checked)]:
            rise = batch.value(trial) - batch.value(x)
            ends.append(np.array([[batch.gradient(x), batch.gradient(trial)]]))
            defect += (rise - float(ends[-1][0].mean(axis=0) @ (trial - x))) / checked
        if count > checked:
            ends.append(
                sampler.combination(1, (x, trial), np.eye(2), common=True).take(size, count - checked)
            )
        here, there = np.concatenate(ends).swapaxes(0, 1)
        self.drawn += size * count
        start = Groups.of(here, size)
        if self.plain:
            # The far end may lie where the noise is wild and the run never goes.
            self.outliers.see(start.deviations, start.samples)
        return Pairs(start, Groups.of(there, size), Groups.of(there - here, size), defect)


def _split(samples: float, most_groups: int) -> tuple[int, int]:
    """A group size and a count that come close to ``samples`` from below."""
    samples = max(2, int(samples))
    size = max(1, samples // most_groups)
    return size, samples // size


class _Watched(Draws):
    """The same stream, which keeps the first groups that are taken from it."""

    def __init__(self, draws: Draws, most: int) -> None:
        self._draws, self._most = draws, most
        self.samples = 0
        self.kept: list[tuple[Array, int]] = []

    @property
    def remaining(self) -> float:
        return self._draws.remaining

    @property
    def population(self) -> int:
        return self._draws.population

    def take(self, size: int, count: int = 1) -> Array:
        groups = self._draws.take(size, count)
        self.kept += [(group, size) for group in groups[: self._most - len(self.kept)].copy()]
        self.samples = self._draws.samples
        return groups


def _estimated(estimator: Estimator, draws: Draws, samples: int, most_groups: int) -> Groups:
    """The estimator gives the mean and the error's size, and the groups that it saw give its directions."""
    watched = _Watched(draws, most_groups)
    estimate = estimator(watched, max(2, samples), _FAILURE)
    rows = np.array([(group - estimate.value) * math.sqrt(size) for group, size in watched.kept])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if estimate.error >= 0 and lengths.any():
        # Spatial signs, so that the outliers which the estimator ignores do not set the directions either.
        rows = rows / np.where(lengths > 0, lengths, 1.0)
        rows *= estimate.error * math.sqrt(estimate.samples) / np.linalg.norm(rows)
    else:
        rows /= math.sqrt(max(1, len(rows) - 1))
    # One group has no spread; its mirror image gives it a row to spare.
    rows = rows if len(rows) > 1 else np.concatenate([rows, -rows]) / math.sqrt(2)
    return Groups(estimate.value, rows, max(1, estimate.samples))
