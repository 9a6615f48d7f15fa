"""A smoothed sample quantile and its gradient, as means of pseudo-samples.

The quantile is the L-statistic ``Q = sum_i w_i g_(i)``: the sorted samples under a triangular window of ranks
around the probability. Its gradient is such a sum of the samples' gradients. A pseudo-sample is the
estimate plus one sample's influence on it, so their mean is the estimate, with its variance to first order.
"""

from __future__ import annotations

import math

import numpy as np

from sqpkit.linalg.arrays import Array

_TAIL_SAMPLES = 4
"""A batch holds at least this many samples beyond the quantile."""
_FOR_VALUES = _TAIL_SAMPLES, 1 / 3
"""A window whose bias falls as ``k**(-2/3)``, faster than the standard error."""
_FOR_GRADIENTS = 4 * _TAIL_SAMPLES, 1 / 5
"""A gradient's variance grows as its window narrows, so this is the rate of a kernel regression."""


def least_batch(probability: float) -> int:
    """The fewest samples that show this quantile."""
    return math.ceil(_TAIL_SAMPLES / min(probability, 1 - probability))


def _window(size: int, probability: float, samples: int, power: float) -> Array:
    """Each rank's weight. With k samples in the tail, the half-width is ``(samples / k)**power`` of it."""
    tail = min(probability, 1 - probability)
    half_width = max(tail * min(1.0, samples / (size * tail)) ** power, 2 / size)
    ranks = np.arange(1, size + 1) / (size + 1)
    weights = np.maximum(half_width - np.abs(ranks - probability), 0.0)
    return weights / weights.sum()


def pseudo_values(samples: Array, probability: float) -> Array:
    """For samples of shape (n,). One's influence is ``n * sum_j w_j * spacing_j`` over the ranks below."""
    size, order = len(samples), np.argsort(samples)
    ranked, weights = samples[order], _window(size, probability, *_FOR_VALUES)
    influence = np.concatenate([[0.0], np.cumsum((weights[1:] + weights[:-1]) / 2 * np.diff(ranked))]) * size
    pseudo = np.empty(size)
    pseudo[order] = weights @ ranked + influence - influence.mean()
    return pseudo


def pseudo_gradients(samples: Array, gradients: Array, probability: float) -> Array:
    """For the same samples, and their gradients of shape (n, d)."""
    weights = np.empty(len(samples))
    weights[np.argsort(samples)] = _window(len(samples), probability, *_FOR_GRADIENTS)
    mean = weights @ gradients
    return mean + len(samples) * weights[:, None] * (gradients - mean)
