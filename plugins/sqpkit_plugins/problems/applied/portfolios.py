"""Fully invested portfolios of 20 stocks, on real daily returns drawn with replacement."""

from collections.abc import Callable
from typing import Any

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.forms import Loss, over_rows, with_mean

_STOCKS, _DAYS_A_YEAR = 20, 252
_EQUAL = np.full(_STOCKS, 1 / _STOCKS)

Function = Callable[[Array, Array], Array]


def mean_variance() -> sqpkit.Problem:
    """Ten times the variance less the mean of the daily return, with no weight under -10% or over 15%.

    The variance is the least ``E (return - m)**2`` over m, which is the last variable.
    """
    from scipy.optimize import Bounds

    aversion = 10.0

    def values(x: Array, days: Array) -> Array:
        gain = days @ x[:-1]
        return aversion * (gain - x[-1]) ** 2 - gain

    def gradients(x: Array, days: Array) -> Array:
        pull = 2 * aversion * (days @ x[:-1] - x[-1])
        return np.column_stack([(pull - 1)[:, None] * days, -pull])

    box = Bounds([*[-0.1] * _STOCKS, -np.inf], [*[0.15] * _STOCKS, np.inf])
    return _with_level(values, gradients, data.stock_returns(), bounds=box)


def downside() -> sqpkit.Problem:
    """The mean squared loss, in percent a day, without short sales and with 20% a year expected."""
    from scipy.optimize import Bounds, LinearConstraint

    returns = 100 * data.stock_returns()
    shortfall = Loss(
        lambda gain, goal: np.minimum(gain - goal, 0) ** 2, lambda gain, goal: 2 * np.minimum(gain - goal, 0)
    )
    constraints = [
        LinearConstraint(np.ones(_STOCKS), 1, 1),
        LinearConstraint(_DAYS_A_YEAR * returns.mean(axis=0), 20, np.inf),
    ]
    rows = returns, np.zeros(len(returns))
    return over_rows(shortfall, rows, _EQUAL, bounds=Bounds(0, np.inf), constraints=constraints)


def cvar() -> sqpkit.Problem:
    """The mean loss of the worst 5% of days, in percent, without short sales.

    It is the least ``t + E max(loss - t, 0) / 0.05`` over t, the last variable. Over a table of days that
    is piecewise linear.
    """
    from scipy.optimize import Bounds

    tail = 0.05

    def values(x: Array, days: Array) -> Array:
        return x[-1] + np.maximum(-(days @ x[:-1]) - x[-1], 0) / tail

    def gradients(x: Array, days: Array) -> Array:
        weight = (-(days @ x[:-1]) > x[-1]) / tail
        return np.column_stack([-weight[:, None] * days, 1 - weight])

    long_only = Bounds([*[0] * _STOCKS, -np.inf], np.inf)
    return _with_level(values, gradients, 100 * data.stock_returns(), bounds=long_only)


def _with_level(values: Function, gradients: Function, returns: Array, **limits: Any) -> sqpkit.Problem:
    """A problem in the weights, which sum to one, and one free level of return."""
    from scipy.optimize import LinearConstraint

    def draw(rng: np.random.Generator, size: int) -> Array:
        return returns.take(rng.integers(len(returns), size=size), axis=0)

    return with_mean(
        sqpkit.Expectation(values, gradients, sampler=draw),
        lambda x: values(x, returns).mean(),
        lambda x: gradients(x, returns).mean(axis=0),
        [*_EQUAL, 0],
        constraints=LinearConstraint([*np.ones(_STOCKS), 0], 1, 1),
        **limits,
    )
