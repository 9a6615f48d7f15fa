"""The covariance S of one gradient sample."""

from __future__ import annotations

import math
from typing import NamedTuple

import attrs
import numpy as np

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.carried.metric import diagonal_of

_ROUNDING = 64 * float(np.finfo(float).eps)


class Groups(NamedTuple):
    """A batch, known by the means of its equal groups."""

    mean: Array
    deviations: Array
    """A row for each group. Their outer products sum to an estimate of one sample's covariance."""
    samples: int

    @staticmethod
    def of(means: Array, size: int) -> Groups:
        """From two or more means of ``size`` samples each."""
        mean = means.sum(axis=0) / len(means)
        offsets = means - mean
        # An entry without noise must not pass for one with a trace of it, which would set its scale.
        offsets[np.abs(offsets) <= _ROUNDING * np.abs(mean)] = 0
        return Groups(mean, offsets * math.sqrt(size / (len(means) - 1)), size * len(means))


@attrs.define(eq=False)
class NoiseShape:
    """S up to a factor. Its level can fall by decades on the way to a solution, but its shape changes little.

    So each batch is brought to one level before it is averaged in, with a weight that rises linearly in time.
    """

    matrix: Array
    """Whole, or its diagonal."""
    hits: Array
    """For each variable, how many groups showed noise in it: ``sum(e**2)**2 / sum(e**4)``."""
    freedom: float = 0.0
    samples: float = 0.0
    _regularised: Array | None = attrs.field(default=None, init=False)

    @staticmethod
    def empty(dimension: int, *, dense: bool) -> NoiseShape:
        return NoiseShape(np.zeros((dimension,) * (1 + dense)), np.zeros(dimension))

    def add(self, batch: Groups) -> None:
        rows, squares = batch.deviations, batch.deviations**2
        variances = squares.sum(axis=0)
        if not variances.any():
            return
        scatter = rows.T @ rows if self.matrix.ndim == 2 else variances
        if self.freedom:
            scatter = scatter / np.mean(variances / diagonal_of(self.regularised))
        shares = squares[:, variances > 0] / variances[variances > 0]
        self.hits[variances > 0] += 1 / (shares * shares).sum(axis=0)
        self.freedom, self.samples = self.freedom + len(rows) - 1, self.samples + batch.samples
        weight = min(1.0, 2 * (len(rows) - 1) / self.freedom, 2 * batch.samples / self.samples)
        self.matrix, self._regularised = self.matrix + weight * (scatter - self.matrix), None

    @property
    def regularised(self) -> Array:
        """Positive definite, and wary of what few samples cannot show.

        The correlations shrink by ``(d / (d + freedom))**2``. A variable that few samples have touched, such
        as a rare feature's weight, is not taken for quiet: its variance is drawn toward the median.
        """
        if self._regularised is None:
            variances = diagonal_of(self.matrix)
            seen = np.sort(variances[variances > 0])
            typical = seen[len(seen) // 2] if len(seen) else 1.0
            variances = np.where(variances > 0, variances, typical)
            variances = variances * np.maximum(1, typical / variances) ** (1 / (1 + self.hits**2 / 2))
            self._regularised = variances
            if self.matrix.ndim == 2:
                shrinkage = max((len(variances) / (len(variances) + self.freedom)) ** 2, 1e-10)
                self._regularised = (1 - shrinkage) * self.matrix
                np.fill_diagonal(self._regularised, variances)
        return self._regularised
