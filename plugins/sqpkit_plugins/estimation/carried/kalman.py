"""The filter: a gradient estimate that is moved along each step, and averaged with each batch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.carried.curvature import CurvaturePrior
from sqpkit_plugins.estimation.carried.metric import Metric
from sqpkit_plugins.estimation.carried.noise import Groups, NoiseShape
from sqpkit_plugins.estimation.carried.transport import Move

_SURPRISE = 0.01
"""A batch that chance would put so far from the estimate less often than this overrules it."""


class Belief(NamedTuple):
    """The gradient at one point is ``gradient``, with an error of covariance ``S / size``."""

    gradient: Array
    size: float
    """The effective sample size (N); infinite for an exact gradient."""
    level: float
    """The factor that makes the noise's shape the covariance S of one sample here."""


class Filter:
    """A Kalman filter with one gain for all entries. Its variances are mean squares in the prior's metric."""

    def __init__(self, shape: NoiseShape) -> None:
        self.shape, self.prior = shape, CurvaturePrior(shape.regularised)

    def noise(self, belief: Belief) -> float:
        """The mean square of one sample's noise."""
        return belief.level * self.prior.metric.trace(self.shape.matrix)

    def errors(self, belief: Belief, probes: Array) -> Array:
        """Rows whose outer products sum to the error's covariance, if those of ``probes`` sum to I."""
        return Metric(self.shape.regularised).colour(probes) * math.sqrt(belief.level / belief.size)

    def transported(self, belief: Belief, move: Move) -> Belief:
        """The belief at the step's end. The move's variance adds to its own, so the step costs it size."""
        noise, size = self.noise(belief), belief.size
        if variance := noise / size + move.variance:
            size = min(1.0, move.noise_ratio) * noise / variance
        return Belief(belief.gradient + move.change, size, belief.level * move.noise_ratio)

    def merged(self, belief: Belief, batch: Groups) -> tuple[Belief, float]:
        """As `averaged`, and the noise's shape learns from the batch."""
        noise = self.noise(belief)
        self.shape.add(batch)
        unit = self.prior.metric.trace(self.shape.matrix)
        return self.averaged(belief._replace(level=noise / unit if unit else 0.0), batch)

    def averaged(self, belief: Belief, batch: Groups) -> tuple[Belief, float]:
        """The average with a fresh batch of n, and that batch's weight ``n / (N + n)``.

        The weight does not depend on the batch's own spread, or large values would count for too little.
        But a gap between the two that their errors cannot explain is taken for the estimate's error.
        """
        metric, carried = self.prior.metric, self.noise(belief)
        rows, size, count = metric.whiten(batch.deviations), belief.size, batch.samples
        own, gap = float(np.vdot(rows, rows)), metric.square(batch.mean - belief.gradient)
        noise = max(carried, own) / count
        if size and gap > (expected := noise + carried / size) and gap > expected * _chance_factor(rows):
            size = noise * count / (gap - noise)
        weight, unit = count / (count + size), metric.trace(self.shape.matrix)
        level = (carried + weight * (own - carried)) / unit if unit else 0.0
        return Belief(belief.gradient + weight * (batch.mean - belief.gradient), size + count, level), weight


def _chance_factor(rows: Array) -> float:
    """How far chance takes a squared error over its mean: chi-square, with Satterthwaite's freedom."""
    from scipy.special import chdtri

    if not rows.any():
        return 1.0
    rows = rows / np.linalg.norm(rows)
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    freedom = 1 / float(np.vdot(gram, gram))
    return float(chdtri(freedom, _SURPRISE)) / freedom
