"""Least squares, linear and not."""

from collections.abc import Callable
from typing import Any

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.forms import (
    Loss,
    Rows,
    autoregressive,
    over_rows,
    with_intercept,
    with_mean,
)

_SQUARED = Loss(lambda score, target: (score - target) ** 2 / 2, np.subtract)


def blend() -> sqpkit.Problem:
    """Weights that sum to one for 20 correlated forecasts, under normal noise of variance 1."""
    from scipy.optimize import LinearConstraint

    moments = autoregressive(20, 0.5)
    root, weights = np.linalg.cholesky(moments), np.random.default_rng(20).dirichlet(np.ones(20))

    def draw(rng: np.random.Generator, size: int) -> Rows:
        forecasts = rng.standard_normal((size, 20)) @ root.T
        return forecasts, forecasts @ weights + rng.standard_normal(size)

    whole = LinearConstraint(np.ones(20), 1, 1)
    return _quadratic(_SQUARED, draw, moments, weights, 0.5, 3 * np.eye(20)[0], constraints=whole)


def sensors() -> sqpkit.Problem:
    """Gains of 50 sensors whose units span three decades, with three calibration readings to match.

    Neighbours correlate at 0.95. The noise is Student's t with 5 degrees of freedom, and grows with the
    first sensor's reading.
    """
    from scipy.optimize import LinearConstraint

    design = np.random.default_rng(50)
    units = design.permutation(np.logspace(-1, 2, 50))
    root = units[:, None] * np.linalg.cholesky(autoregressive(50, 0.95))
    gains, standards = design.standard_normal(50) / units, design.standard_normal((3, 50)) @ root.T

    def draw(rng: np.random.Generator, size: int) -> Rows:
        sources = rng.standard_normal((size, 50))
        readings = sources @ root.T
        return readings, readings @ gains + np.hypot(0.5, sources[:, 0]) * rng.standard_t(5, size)

    certified = standards @ gains + design.standard_normal(3)
    calibration = LinearConstraint(standards, certified, certified)
    variance = (0.5**2 + 1) * 5 / 3
    return _quadratic(
        _SQUARED, draw, root @ root.T, gains, variance / 2, np.zeros(50), constraints=calibration
    )


def diabetes() -> sqpkit.Problem:
    """Disease progression from raw measurements. No risk factor may lower it, and HDL may not raise it."""
    features, progression = data.diabetes()
    free, harmful, protective = (None, None), (0, None), (None, 0)
    # The intercept, age, sex, body mass, pressure, cholesterol, LDL, HDL, their ratio, triglycerides, sugar.
    signs = [free, harmful, free, *[harmful] * 4, protective, *[harmful] * 3]
    return over_rows(_SQUARED, (with_intercept(features), progression), np.zeros(11), bounds=signs)


def claims() -> sqpkit.Problem:
    """A tariff of five rates, none negative, that brings in 110% of the mean claim.

    A claim is its mean times a Pareto variable of tail index 1.8, so gradient samples have no variance. The
    loss leaves out the claim's own square, which has no mean.
    """
    from scipy.optimize import Bounds, LinearConstraint

    index, shape = 1.8, 3.0
    means, rates = np.array([1, 12, 90, 2, 0.4]), np.array([80, 9, 1.5, 30, 150])
    moments = np.outer(means, means) + np.diag([0, *means[1:] ** 2 / shape])

    def draw(rng: np.random.Generator, size: int) -> Rows:
        exposures = with_intercept(rng.gamma(shape, means[1:] / shape, (size, 4)))
        return exposures, exposures @ rates * (1 + rng.pareto(index, size)) * (index - 1) / index

    loss = Loss(lambda premium, claim: premium * (premium / 2 - claim), np.subtract)
    income = 1.1 * means @ rates
    limits = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(means, income, income)}
    return _quadratic(loss, draw, moments, rates, -rates @ moments @ rates / 2, np.ones(5), **limits)


def spectra() -> sqpkit.Problem:
    """Shares of 40 substances with overlapping peaks in a spectrum of 10,000 channels; 12 are present."""
    from scipy.optimize import Bounds, LinearConstraint

    design, channels = np.random.default_rng(40), np.linspace(0, 1, 10_000)[:, None]
    library = np.zeros((10_000, 40))
    for _ in range(4):
        centres, widths = design.uniform(0, 1, 40), design.uniform(0.01, 0.1, 40)
        library += design.uniform(0.2, 1, 40) / (1 + ((channels - centres) / widths) ** 2)
    clean = library[:, :12] @ design.dirichlet(np.full(12, 2.0))
    measured = clean + 0.05 * np.sqrt(clean) * design.standard_normal(10_000)
    simplex = {"bounds": Bounds(0, np.inf), "constraints": LinearConstraint(np.ones(40), 1, 1)}
    return over_rows(_SQUARED, (library, measured), np.full(40, 1 / 40), finite=True, **simplex)


def kinetics() -> sqpkit.Problem:
    """V and K in the Michaelis-Menten rate ``V s / (K + s)``, from rates with 20% noise.

    The concentration s is log-uniform from 1 to 1000. The mean is by Gauss-Legendre quadrature in log s.
    """
    actual, noise = np.array([0.02, 40.0]), 0.2
    nodes, weights = np.polynomial.legendre.leggauss(64)

    def rate(x: Array, concentration: Array) -> Array:
        return x[0] * concentration / (x[1] + concentration)

    def draw(rng: np.random.Generator, size: int) -> Rows:
        concentration = 1000 ** rng.random(size)
        return concentration, rate(actual, concentration) * (1 + noise * rng.standard_normal(size))

    def values(x: Array, rows: Rows) -> Array:
        return (rate(x, rows[0]) - rows[1]) ** 2 / 2

    def gradients(x: Array, rows: Rows) -> Array:
        saturation = rows[0] / (x[1] + rows[0])
        slopes = np.column_stack([saturation, -x[0] * saturation / (x[1] + rows[0])])
        return (x[0] * saturation - rows[1])[:, None] * slopes

    grid = 1000 ** ((nodes + 1) / 2)
    clean = grid, rate(actual, grid)
    return with_mean(
        sqpkit.Expectation(values, gradients, sampler=draw),
        lambda x: weights @ (values(x, clean) + (noise * clean[1]) ** 2 / 2) / 2,
        lambda x: weights @ gradients(x, clean) / 2,
        [0.05, 200.0],
        bounds=[(0, None), (0, None)],
    )


def _quadratic(
    loss: Loss,
    draw: Callable[[np.random.Generator, int], Rows],
    moments: Array,
    best: Array,
    least: float,
    start: Array,
    **limits: Any,
) -> sqpkit.Problem:
    """A problem with the mean ``least + (x - best) @ moments @ (x - best) / 2``."""
    return with_mean(
        loss.expectation(draw),
        lambda x: least + (x - best) @ moments @ (x - best) / 2,
        lambda x: moments @ (x - best),
        start,
        **limits,
    )
