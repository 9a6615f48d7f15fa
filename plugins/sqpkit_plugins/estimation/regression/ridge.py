"""Ridge regression whose penalties maximise the marginal likelihood, by MacKay's fixed-point updates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from sqpkit.plugin import Array

_FIRST_PRIORS = np.array([4, 4, 1, 1, 0.3])
"""For each kind of term, in units of the signal's variance. Each weighs as much as one coefficient."""
_FAINTEST = 4.0
"""The signal is first taken to be at least this many times the variance with which slopes can be found."""
_UPDATES = 3
_FIRST_RESIDUAL, _LEAST_RESIDUAL = 1e-4, 1e-11
"""Shares of the responses' variance: the guess where there is no noise, and what keeps the solve accurate."""


class Variance(NamedTuple):
    """An estimated variance, and its degrees of freedom."""

    value: float
    freedom: float

    def pooled(self, other: Variance) -> float:
        return (self.value * self.freedom + other.value * other.freedom) / (self.freedom + other.freedom)


class Ridge(NamedTuple):
    """The posterior of the coefficients, and the variance that they leave in a row of weight 1."""

    coefficients: Array
    covariance: Array
    residual: Variance


def ridge(rows: Array, responses: Array, kinds: NDArray[np.intp], count: float, noise: Variance) -> Ridge:
    """Fit rows that are already weighted and centred, and that count as ``count`` independent ones.

    The coefficients of a kind are independent and normal with one variance. ``noise`` was measured apart,
    and keeps a fit of few rows from taking noise for signal.
    """
    unit = math.sqrt(max(float(responses @ responses) / count, noise.value))
    if not unit:
        return Ridge(np.zeros(len(kinds)), np.zeros((len(kinds),) * 2), Variance(0.0, count))
    responses, noise = responses / unit, Variance(noise.value / unit**2, noise.freedom)
    gram, moments, size = rows.T @ rows, rows.T @ responses, len(_FIRST_PRIORS)
    priors = _FIRST_PRIORS * max(1 - noise.value, min(1, _FAINTEST * np.count_nonzero(kinds == 0) / count))
    residual = Variance(max(noise.value, _FIRST_RESIDUAL), 1.0)
    for _ in range(_UPDATES):
        variance = max(residual.value, residual.pooled(noise))
        covariance = _inverse(gram / variance + np.diag(1 / priors[kinds]))
        coefficients = covariance @ moments / variance
        determined = 1 - covariance.diagonal() / priors[kinds]
        priors = (np.bincount(kinds, coefficients**2, size) + priors) / (
            np.bincount(kinds, determined, size) + 1
        )
        errors, freedom = responses - rows @ coefficients, max(count - float(determined.sum()), 0.0) + 1
        residual = Variance(
            max((float(errors @ errors) + residual.value) / freedom, _LEAST_RESIDUAL), freedom
        )
    return Ridge(
        unit * coefficients, unit**2 * covariance, Variance(unit**2 * residual.value, residual.freedom)
    )


def _inverse(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.pinv(matrix, hermitian=True), float)
    upper = lapack.dpotri(factor)[0]
    return upper + np.triu(upper, 1).T
