"""A mean that is carried from point to point, with the number of samples that it is worth."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array

_BATCHES_KEPT = 4
_NEWER = 1.5
"""The noise varies with x, so each new sample outdates this many old ones."""
_SURE = 3.0
"""Standard deviations of the length of an error at which a batch refutes the carried mean."""


def spread(groups: Array) -> tuple[Array, Array]:
    """The mean of group means, and deviations whose outer products sum to its covariance."""
    count, mean = len(groups), groups.mean(axis=0)
    return mean, (groups - mean) / math.sqrt(count * max(1, count - 1))


class RunningMean:
    """Of k outputs with L entries each: a Kalman filter whose variances are multiples of one sample's."""

    def __init__(self, outputs: int, entries: int) -> None:
        self.mean = np.zeros((outputs, entries))
        self.size = np.zeros(outputs)
        """For each output, the fresh samples that would give the same error."""
        self.noise = np.zeros((1, outputs, entries))
        """Rows whose outer products sum to the covariance of one sample."""
        self.variance = np.zeros(outputs)
        """Its trace, for each output."""
        self.noise_samples = 0.0
        """About how many samples `noise` was seen in."""
        self._batches: list[tuple[float, Array]] = []

    @property
    def deviations(self) -> Array:
        """Rows whose outer products sum to the covariance of `mean`."""
        return self.noise / np.sqrt(np.maximum(self.size, 1.0))[:, None]

    @property
    def error(self) -> Array:
        """For each output, the root of its entries' summed variances."""
        return np.sqrt(self.variance / np.maximum(self.size, 1.0))

    def know(self, exact: Array) -> None:
        """Take an exact answer."""
        self.mean, self.size = exact, np.zeros(len(exact))
        self.noise, self.variance, self._batches = 0 * exact[None], np.zeros(len(exact)), []

    def move(self, change: Array, variance: Array) -> None:
        """Add an estimated change: ``1 / size`` grows by its variance over that of one sample."""
        self.mean = self.mean + change
        total = self.variance + self.size * variance
        self.size = self.size * np.divide(self.variance, total, out=np.ones(len(total)), where=total > 0)

    def merge(self, groups: Array, size: int) -> None:
        """Average in the means of groups of ``size`` new samples. A mean that they refute loses weight."""
        (mean, deviations), samples = spread(groups), len(groups) * size
        self._learn_noise(deviations * math.sqrt(samples), samples)
        miss = np.sum((mean - self.mean) ** 2, axis=1)
        expected = self.variance * (1 / samples + 1 / np.maximum(self.size, 1e-300) * (self.size > 0))
        if (
            refuted := (miss > (1 + _SURE / np.sqrt(self._freedom())) ** 2 * expected) & (self.size > 0)
        ).any():
            excess = np.where(refuted, miss - self.variance / samples, 1.0)
            self.size = np.where(refuted, self.variance / excess, self.size)
        self.size = self.size + samples
        self.mean = self.mean + (samples / self.size)[:, None] * (mean - self.mean)

    def _learn_noise(self, rows: Array, samples: int) -> None:
        ageing = self.noise_samples / (self.noise_samples + _NEWER * samples)
        kept = [(ageing * weight, old) for weight, old in self._batches] + [(float(samples), rows)]
        self._batches = kept = sorted(kept, key=lambda batch: batch[0])[-_BATCHES_KEPT:]
        self.noise_samples = total = sum(weight for weight, _ in kept)
        self.noise = np.concatenate([math.sqrt(weight / total) * old for weight, old in kept])
        self.variance = np.sum(self.noise**2, axis=(0, 2))

    def _freedom(self) -> Array:
        """Satterthwaite's degrees of freedom of a squared error: ``trace(S)**2 / trace(S @ S)``."""
        rows = self.noise.swapaxes(0, 1) / np.sqrt(np.maximum(self.variance, 1e-300))[:, None, None]
        tall = rows.shape[1] > rows.shape[2]
        gram = rows.swapaxes(1, 2) @ rows if tall else rows @ rows.swapaxes(1, 2)
        return 1 / np.clip(np.sum(gram**2, axis=(1, 2)), 1e-6, 1.0)
