"""The fitted model."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.regression.observations import Observations
from sqpkit_plugins.estimation.regression.region import Region
from sqpkit_plugins.estimation.regression.ridge import Variance, ridge
from sqpkit_plugins.estimation.regression.terms import CUBES, Terms

_BANDWIDTH = 1.2
"""In radii: a little over 1, so that a round still has its full weight after a short step."""
NEARLY_SOLVED = 3.0
"""In units of tol: an estimated residual under this may be noise alone, so that the run could stop."""
_NEGLIGIBLE = 1e-5
_OFFSET = 0.1
"""Added to squared residuals, as a share of their mean, so that their logarithms have a short lower tail."""
_FLATTENING, _LOG_DEVIATION = 1.5, 1.5
"""About how much the offset flattens the logarithms' trend, and their deviation, under normal errors."""
_EXTREME = 2.5
"""In deviations of the fitted values: where the trend in the variance is no longer extrapolated."""


def kernel(distances: Array) -> Array:
    """The weight of a value. A cubic's remainder grows as the distance to the 4th, and so its variance."""
    return 1 / (1 + (np.minimum(distances, 1e30) / _BANDWIDTH) ** 8)


class LocalModel:
    """``value = level of its block + polynomial(z) + error``, fitted by weighted ridge regression.

    The error's variance is inverse to the value's number of calls and to `kernel`, and may rise exponentially
    with the polynomial. Variances are stated for the mean of ``replicates`` calls near the centre.
    """

    def __init__(self, region: Region, terms: Terms, seen: Observations, replicates: int) -> None:
        self.region, self.terms, self.replicates = region, terms, replicates
        self.paired = seen.paired
        nearness = kernel(region.distances(seen.points))
        self.calls = float(nearness @ seen.counts)
        """How many calls the fit rests on, each counted by its nearness."""
        near = nearness > _NEGLIGIBLE * nearness.max()
        design = terms.at(region.coordinates(seen.points[near]))
        precisions = np.ones(len(seen))
        residuals = self._fit(seen, near, design, nearness, precisions)
        trend = _variance_trend(design @ self.coefficients, residuals, nearness[near], self.residual.freedom)
        if trend is not None:
            precisions[near] = np.exp(-trend)
            self._fit(seen, near, design, nearness, precisions)
        self.slope, self.hessian = self.coefficients[: terms.dimension], terms.hessian(self.coefficients)
        """The derivatives in z."""
        self.curvature_error = terms.curvature_error(self._covariance)

    def _fit(
        self, seen: Observations, near: NDArray[np.bool_], design: Array, nearness: Array, precisions: Array
    ) -> Array:
        """Fit the ``near`` rows, and return their weighted residuals."""
        variance, freedom = seen.pure_error(nearness, precisions)
        self.noise = Variance(variance / self.replicates, freedom)
        """The part of the error that no model could remove."""
        weights, values = (nearness * precisions * seen.counts)[near] / self.replicates, seen.values[near]
        firsts = np.flatnonzero(np.diff(seen.blocks[near], prepend=-1))
        sizes, totals = np.diff(firsts, append=len(values)), np.add.reduceat(weights, firsts)
        # Subtracting each block's weighted mean fits its level, at the cost of one degree of freedom.
        table = np.column_stack([design, values - values[-1]])
        means = np.add.reduceat(table * weights[:, None], firsts) / totals[:, None]
        table = (table - np.repeat(means, sizes, axis=0)) * np.sqrt(weights)[:, None]
        self.rows = max(1.0, float(nearness[near] @ (1 - weights / np.repeat(totals, sizes))))
        """How many independent rows the fit rests on."""
        rows, responses = table[:, :-1], table[:, -1]
        self.coefficients, self._covariance, self.residual = ridge(
            rows, responses, self.terms.kinds, self.rows, self.noise
        )
        fitted = rows @ self.coefficients
        self.explained = float(fitted @ fitted)
        """The sum of squares that the polynomial accounts for."""
        shares, levels = totals / totals.sum(), means[:, -1] - means[:, :-1] @ self.coefficients
        centroid, level = shares @ means[:, :-1], shares @ levels
        between = shares**2 @ (levels - level) ** 2
        self.level = float(values[-1] + level)
        """The objective at the centre."""
        within = self.residual.value / totals.sum()
        self.level_error = math.sqrt(max(between, within) + abs(centroid @ self._covariance @ centroid))
        return responses - fitted

    @property
    def misfit(self) -> float:
        """The variance that the polynomial leaves beyond the noise."""
        return max(0.0, self.residual.value - self.noise.value)

    @property
    def cubic_evidence(self) -> float:
        """Wald's statistic, for each cube, of third derivatives that could bias the gradient.

        A full cubic keeps them all out of it. Without cubes there is nothing to test, and it is infinite.
        """
        if self.terms.full_cubic:
            return 0.0
        cubes = self.terms.kinds == CUBES
        found, covariance = self.coefficients[cubes], self._covariance[np.ix_(cubes, cubes)]
        return float(found @ np.linalg.lstsq(covariance, found)[0]) / len(found) if len(found) else math.inf

    def gradient(self, x: Array) -> tuple[Array, Array]:
        """The gradient in the user's variables, and rows whose outer products sum to its covariance."""
        size, chart = self.terms.dimension, self.region.chart
        variances, directions = np.linalg.eigh(self._covariance[:size, :size])
        deviations = (chart @ directions * np.sqrt(np.maximum(variances, 0))).T
        return chart @ (self.slope + self.hessian @ self.region.coordinates(x)), deviations

    def change(self, start: Array, end: Array) -> tuple[float, float]:
        """The quadratic's change between two points, and its standard error."""
        first, second = self.terms.at(self.region.coordinates(np.array([start, end])))
        row = (second - first) * (self.terms.kinds != CUBES)
        return float(row @ self.coefficients), math.sqrt(abs(row @ self._covariance @ row))


def _variance_trend(fitted: Array, residuals: Array, nearness: Array, freedom: float) -> Array | None:
    """Each row's log variance, as a rising linear function of its fitted value; None unless it clearly rises.

    A simulator is mostly noisier, and further from a polynomial, where its costs are high.
    """
    weights, squares = nearness / nearness.sum(), residuals**2 / nearness
    fitted = fitted - weights @ fitted
    if not (fitted.any() and squares.any()):
        return None
    scores = np.clip(fitted / math.sqrt(weights @ fitted**2), -_EXTREME, _EXTREME)
    scores -= weights @ scores
    slope = (weights * scores) @ np.log(squares + _OFFSET * (weights @ squares)) / (weights @ scores**2)
    least = 2 * _LOG_DEVIATION / math.sqrt(freedom)
    # The non-negative garrote: nothing within two standard errors, and almost the whole slope far beyond.
    return _FLATTENING * (slope - least**2 / slope) * scores if slope > least else None


class LatestModel:
    """The record in which the oracle leaves its model for the Hessian strategy and the certificate."""

    in_use = False
    """Whether the oracle regresses. It has no model while it waits for the iterates to become feasible."""
    model: LocalModel | None = None
    on_call = False
    """Whether the oracle would begin to regress if the values proved rough."""
