"""Quantile and Huber regression on normal features. A sample's loss has a kink; the mean is smooth."""

import math

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied.forms import Loss, Rows, autoregressive, with_intercept, with_mean


def delivery() -> sqpkit.Problem:
    """A promise of minutes that holds for 90% of deliveries: no slope negative, at most 58 on average.

    The shortfall is normal, of mean m and deviation s, so the mean pinball loss is
    ``m (Phi(m / s) - 0.1) + s phi(m / s)``.
    """
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.special import ndtr

    late, noise = 0.1, 6.0
    # A constant, kilometres, stops, kilograms, a traffic index and the driver's years.
    means, deviations = np.array([1, 12, 6, 150, 0.5, 5]), np.array([4, 2, 50, 0.15, 1.5])
    actual = np.array([8, 1.6, 2.5, 0.02, 20, -0.6])
    root = deviations[:, None] * np.linalg.cholesky(autoregressive(5, 0.6))

    def draw(rng: np.random.Generator, size: int) -> Rows:
        orders = with_intercept(means[1:] + rng.standard_normal((size, 5)) @ root.T)
        return orders, orders @ actual + noise * rng.standard_normal(size)

    def mean(x: Array) -> tuple[float, Array]:
        error = actual - x
        centre, spread = means @ error, root.T @ error[1:]
        deviation = math.hypot(noise, *spread)
        excess, density = ndtr(centre / deviation) - late, _density(centre / deviation)
        slope = excess * means + density / deviation * np.array([0, *root @ spread])
        return centre * excess + deviation * density, -slope

    pinball = Loss(
        lambda promise, time: (time - promise) * ((time > promise) - late),
        lambda promise, time: np.where(time > promise, late - 1, late),
    )
    return with_mean(
        pinball.expectation(draw),
        lambda x: mean(x)[0],
        lambda x: mean(x)[1],
        [30, 1, 1, 0.01, 1, 1],
        bounds=Bounds([-np.inf, 0, 0, 0, 0, 0], np.inf),
        constraints=LinearConstraint(means, -np.inf, 58),
    )


def direction() -> sqpkit.Problem:
    """A unit vector of 15 weights by Huber's loss, under Student's t noise with 2 degrees of freedom.

    That noise is normal with variance 1 / w, for w exponential. The mean loss of a normal residual has a
    closed form, which is integrated over log w by the trapezoidal rule.
    """
    from scipy.optimize import NonlinearConstraint
    from scipy.special import erf

    corner, noise, spacing = 1.0, 0.5, 0.25
    moments = autoregressive(15, 0.8)
    root, actual = np.linalg.cholesky(moments), np.random.default_rng(15).standard_normal(15)
    actual *= 1.3 / np.linalg.norm(actual)
    precisions = np.exp(np.arange(-70, 4, spacing))
    weights = spacing * precisions * np.exp(-precisions)

    def draw(rng: np.random.Generator, size: int) -> Rows:
        features = rng.standard_normal((size, 15)) @ root.T
        return features, features @ actual + noise * rng.standard_t(2, size)

    def mean(x: Array) -> tuple[float, Array]:
        pull = moments @ (x - actual)
        variance = (x - actual) @ pull + noise**2 / precisions
        deviation = np.sqrt(variance)
        inside, density = erf(corner / deviation / math.sqrt(2)), _density(corner / deviation)
        losses = variance * inside / 2 + corner * deviation * density - corner**2 * (1 - inside) / 2
        return weights @ losses, weights @ inside * pull

    def slope(score: Array, target: Array) -> Array:
        return np.clip(score - target, -corner, corner)

    huber = Loss(lambda score, y: slope(score, y) * (score - y - slope(score, y) / 2), slope)
    return with_mean(
        huber.expectation(draw),
        lambda x: mean(x)[0],
        lambda x: mean(x)[1],
        np.full(15, 1 / math.sqrt(15)),
        constraints=NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x),
    )


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
