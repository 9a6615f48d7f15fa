"""How the gradient changes along a step: the model's prediction, corrected by what a batch shows.

The model is ``g(x + s) = g(x) + B s + e``. A batch evaluated at both ends measures e, with noise of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, norm
from sqpkit_plugins.estimation.carried.metric import Metric
from sqpkit_plugins.estimation.carried.noise import Groups

MODEL_ERROR = 0.3
"""The least |e| assumed, as a share of |Bs| (kappa)."""
_CLEAR = 3.0
"""A squared miss beyond this multiple of the measurement's variance is the model's doing."""
_NOISE_GROWTH = 4.0
"""Where the noise's variance grows by more along a step, some samples have left the model's reach."""


class Move(NamedTuple):
    """The change of the objective's gradient along a step."""

    change: Array
    variance: float
    """Its mean square error, in the metric."""
    slope_variance: float
    """The variance of its product with the step."""
    noise_ratio: float = 1.0
    """By what factor the noise's variance changes along the step."""

    @property
    def modelled(self) -> bool:
        """Whether the step stayed where a quadratic model means anything."""
        return self.noise_ratio <= _NOISE_GROWTH


def within_reach(metric: Metric, batch: Groups, noise: float) -> bool:
    """Whether a batch from elsewhere is about as noisy as ``noise``, the mean square at the iterate."""
    return metric.square(batch.deviations) <= _NOISE_GROWTH * noise


def predicted_move(metric: Metric, step: Array, change: Array, image: Array) -> Move:
    """The predicted ``change``, from a model that errs by a share of ``image`` (Bs)."""
    return Move(change, MODEL_ERROR**2 * metric.square(image), (MODEL_ERROR * float(step @ image)) ** 2)


def measured_move(
    metric: Metric, step: Array, prior: Move, pairs: Groups, least_variance: float, noise_ratio: float
) -> Move:
    """The ``prior``, corrected by the changes in ``pairs``, whose mean has at least this variance.

    The miss is split into its part along the step, which a few samples settle, and the rest, which takes
    about d times as many. Each part moves the prediction by ``q / (q + v)``, where v is the measurement's
    variance and q the model's. For the rest, q is at least ``|Bs|^2``: a model errs alike step after step, so
    its errors add up where those of measurements average out.
    """
    along = metric.whiten_step(step)
    length = norm(along)
    along = along / length
    miss, rows = metric.whiten(pairs.mean - prior.change), metric.whiten(pairs.deviations)
    seen = float(np.vdot(rows, rows)) / pairs.samples
    total = max(seen, least_variance)
    slope_noise = max(norm(rows @ along) ** 2 / pairs.samples, (total - seen) / len(step))
    if noise_ratio > _NOISE_GROWTH:
        return Move(pairs.mean, total, slope_noise * length**2, noise_ratio)
    slope_miss = float(miss @ along)
    rest = miss - slope_miss * along
    slope_gain = _gain(prior.slope_variance / length**2, slope_miss**2, slope_noise)
    rest_noise = max(0.0, total - slope_noise)
    rest_gain = _gain(prior.variance / MODEL_ERROR**2, float(rest @ rest), rest_noise)
    change = prior.change + metric.colour(slope_gain * slope_miss * along + rest_gain * rest)
    left = slope_gain * slope_noise
    return Move(change, left + rest_gain * rest_noise, left * length**2, noise_ratio)


def _gain(least: float, squared_miss: float, noise: float) -> float:
    model = max(least, squared_miss - _CLEAR * noise)
    return model / (model + noise) if noise > 0 else 1.0
