"""An upper confidence bound on the residual, and the sample size that one needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit_plugins.stopping.criteria import Gap, Measurement


class Noise(NamedTuple):
    """The standard deviation of one gradient sample, as far as it can change the residual."""

    total: float
    """In norm."""
    widest: float
    """Along the worst direction."""
    skewness: float = 0.0
    """Of the estimate along that direction, in magnitude."""

    def quantile(self, risk: float, freedom: int) -> float:
        """What Student's t exceeds with probability ``risk``, widened by the Cornish-Fisher term for skew."""
        from scipy.special import stdtrit

        quantile = -float(stdtrit(freedom, risk))
        return quantile + self.skewness * (2 * quantile**2 + 1) / 6

    def samples_for(self, residual: float, room: float, quantile: float) -> float:
        """The sample size at which the bound on this true residual is expected to fit in ``room``."""
        if residual >= room:
            return math.inf
        # With t = 1 / sqrt(n), solve hypot(residual, total * t) + quantile * widest * t = room.
        margin, slack = quantile * self.widest, room**2 - residual**2
        root = math.sqrt((margin * residual) ** 2 + self.total**2 * slack)
        return ((room * margin + root) / slack) ** 2


def noise_of(reading: Measurement) -> Noise:
    """The noise that a reading shows."""
    if reading.error == 0:
        return Noise(0.0, 0.0)
    rows, root = reading.exposed, math.sqrt(reading.samples)
    tall = len(rows) > rows.shape[1]
    values, vectors = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
    widest = math.sqrt(values[-1])
    shares = rows @ vectors[:, -1] / widest if tall else vectors[:, -1]
    return Noise(reading.error * root, widest * root, abs(float(shares.dot(shares * shares))))


def upper_bound(reading: Measurement, risk: float) -> float:
    """A bound on the true residual that fails with probability ``risk``.

    Along the true residual's own direction the estimate is a one-dimensional mean, and the estimated residual
    is at least that component. So one t quantile serves any number of variables, taken at the largest
    variance of any direction.
    """
    bound = reading.residual + reading.truncation
    if reading.error == 0:
        return bound
    noise = noise_of(reading)
    return bound + noise.quantile(risk, len(reading.exposed) - 1) * noise.widest / math.sqrt(reading.samples)


def bound_of_fit(gap: Gap, risk: float) -> float:
    """A bound on the true norm at an iterate that was fitted to the estimate, and so bears its whole error.

    A normal vector is longer than its root mean square by z times its widest deviation less often than one
    normal variable exceeds z, for the usual levels.
    """
    from scipy.special import ndtri

    widest = float(np.linalg.norm(gap.exposed, 2))
    return gap.estimate + gap.error - float(ndtri(risk)) * widest + gap.floor
