"""How far the steps stay inside a sampled limit, in standard errors of the row's estimate.

A test on as many new samples as the estimate rests on passes if ``room > z * error`` by its own mean. That
mean differs from the estimate by ``sqrt(2) * error``, so a margin of ``(z + sqrt(2) * z_pass) * error``
passes with the probability of ``z_pass``.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from sqpkit.plugin import Array

_MAY_FAIL, _LAST_MAY_FAIL = 0.2, 0.05
"""How often a test may fail on the margins: one that can be repeated, and the one at a budget's end."""


def normal_quantile(risk: float) -> float:
    """What a standard normal variable exceeds with this probability."""
    return -NormalDist().inv_cdf(risk)


def skew_allowance(deviations: Array, quantile: float) -> Array:
    """For each column of deviations, its mean's Cornish-Fisher term ``|skewness| * (2 z**2 + 1) / 6``."""
    shares = deviations / np.maximum(np.linalg.norm(deviations, axis=0), 1e-300)
    return np.abs(np.sum(shares**3, axis=0)) * (2 * quantile**2 + 1) / 6


def for_a_test(risk: float, held: int, tail_samples: Array, *, last: bool) -> Array:
    """The margin of each row, when ``held`` of them are at their limits.

    ``tail_samples`` counts those beyond a chance constraint's quantile, and is NaN for a mean. With k of
    them the binomial bound is wider than the normal one by about ``(z**2 + 2) / (3 sqrt(k))``.
    """
    quantile = normal_quantile(risk)
    power = normal_quantile((_LAST_MAY_FAIL if last else _MAY_FAIL) / max(1, held))
    binomial = np.nan_to_num((quantile**2 + 2) / (3 * np.sqrt(np.maximum(tail_samples, 1.0))))
    return quantile + math.sqrt(2) * power + binomial
