"""Stock and control problems with random costs."""

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied.forms import with_mean


def newsvendor() -> sqpkit.Problem:
    """Orders of 30 products that share a store room, with a supplier's cap on every fifth.

    The cost is ``c q - p min(q, D)``. Demands D are log-normal and correlated, with medians from 10 to
    10,000. For z = log(q / median) / s, ``E min(q, D) = E[D] Phi(z - s) + q Phi(-z)``.
    """
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.special import ndtr

    design, products = np.random.default_rng(30), 30
    medians, spreads = np.logspace(1, 4, products), design.uniform(0.2, 0.9, products)
    prices = 500 / np.sqrt(medians) * design.lognormal(0, 0.4, products)
    costs = prices * design.uniform(0.2, 0.6, products)
    volumes = prices * design.uniform(0.5, 1.5, products) / 1000

    def draw(rng: np.random.Generator, size: int) -> Array:
        season = rng.standard_normal((size, 1))
        return medians * np.exp(spreads * (0.6 * season + 0.8 * rng.standard_normal((size, products))))

    def standardised(orders: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(orders, 0) / medians) / spreads

    def value(orders: Array) -> float:
        z = standardised(orders)
        sales = medians * np.exp(spreads**2 / 2) * ndtr(z - spreads) + orders * ndtr(-z)
        return float(costs @ orders - prices @ sales)

    return with_mean(
        sqpkit.Expectation(
            lambda orders, demands: costs @ orders - np.minimum(orders, demands) @ prices,
            lambda orders, demands: costs - prices * (demands > orders),
            sampler=draw,
        ),
        value,
        lambda orders: costs - prices * ndtr(-standardised(orders)),
        medians,
        bounds=Bounds(0, np.where(np.arange(products) % 5 == 4, 0.6 * medians, np.inf)),
        constraints=LinearConstraint(volumes, -np.inf, 0.8 * volumes @ medians),
    )


def pumping() -> sqpkit.Problem:
    """A water tower's daily cycle: 24 levels h in metres, then 24 flows u in cubic metres an hour.

    ``area (h[t] - h[t-1]) = u[t] - drain[t] sqrt(h[t])``. An hour costs a random price times the pump's
    energy, plus a penalty on the level's distance from a random wish. The cost is linear in the price and
    quadratic in the wish, so two moments give its mean.
    """
    from scipy.optimize import Bounds, NonlinearConstraint

    hours, area, lift, friction, penalty, wish_deviation = 24, 60.0, 30.0, 1e-3, 0.05, 0.8
    kwh = 9.81 / 3600 / 0.7  # To lift a cubic metre by a metre, at an efficiency of 70%.
    phase = 2 * np.pi * np.arange(hours) / hours
    tariff = 0.2 - 0.08 * np.cos(phase - 0.8) - 0.04 * np.cos(2 * phase - 1)
    drain, usual = 30 - 12 * np.cos(phase - 0.5), np.full(hours, 4.0)
    change = area * (np.eye(hours) - np.roll(np.eye(hours), 1, axis=0))

    def draw(rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        shocks = 0.4 * rng.standard_normal((size, 1)) + 0.5 * rng.standard_normal((size, hours))
        prices = tariff * np.exp(shocks - (0.4**2 + 0.5**2) / 2)
        return prices, usual + wish_deviation * rng.standard_normal((size, hours))

    def values(x: Array, days: tuple[Array, Array]) -> Array:
        (level, flow), (prices, wishes) = x.reshape(2, hours), days
        energy = kwh * flow * (lift + level + friction * flow**2)
        return prices @ energy + penalty * ((level - wishes) ** 2).sum(axis=-1)

    def gradients(x: Array, days: tuple[Array, Array]) -> Array:
        (level, flow), (prices, wishes) = x.reshape(2, hours), days
        by_level = prices * (kwh * flow) + 2 * penalty * (level - wishes)
        return np.concatenate([by_level, prices * (kwh * (lift + level + 3 * friction * flow**2))], axis=-1)

    balance = NonlinearConstraint(
        lambda x: change @ x[:hours] + drain * np.sqrt(x[:hours]) - x[hours:],
        0,
        0,
        jac=lambda x: np.hstack([change + np.diag(drain / (2 * np.sqrt(x[:hours]))), -np.eye(hours)]),
    )
    return with_mean(
        sqpkit.Expectation(values, gradients, sampler=draw),
        lambda x: values(x, (tariff, usual)) + penalty * hours * wish_deviation**2,
        lambda x: gradients(x, (tariff, usual)),
        np.repeat([3.0, 40.0], hours),
        bounds=Bounds(np.repeat([1.0, 0.0], hours), np.repeat([5.0, 80.0], hours)),
        constraints=balance,
    )
