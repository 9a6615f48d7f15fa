"""Problems whose constraints are sampled too: fairness, an error rate, a risk and a service level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.forms import with_intercept


class _Functions(NamedTuple):
    """Each sample's result and its gradient, on rows of a table."""

    values: Callable[[Array, Array], Array]
    gradients: Callable[[Array, Array], Array]


def _over_rows(
    table: Array, objective: _Functions, rows: _Functions, limits: tuple[Any, Any], start: Array, **exact: Any
) -> sqpkit.Problem:
    """Both functions share rows drawn with replacement. ``exact`` holds bounds and further constraints."""

    def draw(rng: np.random.Generator, size: int) -> Array:
        return table.take(rng.integers(len(table), size=size), axis=0)

    def mean(function: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
        return lambda x: function(x, table).mean(axis=0)

    from scipy.optimize import NonlinearConstraint

    others = exact.pop("constraints", [])
    true_rows = NonlinearConstraint(mean(rows.values), *limits, jac=mean(rows.gradients))
    truth = sqpkit.Problem(
        mean(objective.values),
        start,
        jac=mean(objective.gradients),
        constraints=[true_rows, *others],
        **exact,
    )
    sampled = sqpkit.SampledConstraint(sqpkit.Expectation(*rows, sampler=draw), *limits)
    fun = sqpkit.Expectation(*objective, sampler=draw)
    return sqpkit.Problem(fun, start, constraints=[sampled, *others], exact=truth, **exact)


def _standard(features: Array) -> Array:
    return with_intercept((features - features.mean(axis=0)) / features.std(axis=0))


def _logistic(ridge: float) -> _Functions:
    """For rows of a sign, a weight, one more column and the features: the weighted loss plus a ridge."""
    from scipy.special import expit

    def values(x: Array, rows: Array) -> Array:
        return rows[:, 1] * np.logaddexp(0, -rows[:, 0] * (rows[:, 3:] @ x)) + ridge * (x @ x) / 2

    def gradients(x: Array, rows: Array) -> Array:
        slopes = -rows[:, 1] * rows[:, 0] * expit(-rows[:, 0] * (rows[:, 3:] @ x))
        return slopes[:, None] * rows[:, 3:] + ridge * x

    return _Functions(values, gradients)


def fair_classifier() -> sqpkit.Problem:
    """Logistic regression whose mean predicted risk differs between the sexes by at most two points."""
    from scipy.special import expit

    measures, progression = data.diabetes()
    group = measures[:, 1] > measures[:, 1].mean()
    contrast = np.where(group, 1 / group.mean(), -1 / (1 - group.mean()))
    signs = np.where(progression > np.median(progression), 1.0, -1.0)
    table = np.column_stack([signs, np.ones(len(signs)), contrast, _standard(np.delete(measures, 1, axis=1))])

    def gap(x: Array, rows: Array) -> Array:
        # The contrast has mean zero, so centring the risk leaves the gap and cuts its noise.
        return rows[:, 2] * (expit(rows[:, 3:] @ x) - 0.5)

    def gap_gradients(x: Array, rows: Array) -> Array:
        risk = expit(rows[:, 3:] @ x)
        return (rows[:, 2] * risk * (1 - risk))[:, None] * rows[:, 3:]

    return _over_rows(table, _logistic(0.01), _Functions(gap, gap_gradients), (-0.02, 0.02), np.zeros(10))


def neyman_pearson() -> sqpkit.Problem:
    """The least logistic loss on benign tumours, while that on malignant ones is at most 0.05."""
    measures, benign = data.breast_cancer()
    weights = [benign / benign.mean(), (1 - benign) / (1 - benign.mean())]
    table = np.column_stack([2.0 * benign - 1, *weights, _standard(measures)])
    swapped, loss = [0, 2, 1, *range(3, table.shape[1])], _logistic(0.0)
    missed = _Functions(
        lambda x, rows: loss.values(x, rows[:, swapped]), lambda x, rows: loss.gradients(x, rows[:, swapped])
    )
    return _over_rows(table, _logistic(0.02), missed, (-np.inf, 0.05), np.zeros(31))


def cvar_cap() -> sqpkit.Problem:
    """The greatest daily return of 20 stocks, in percent, while the worst 5% of days lose 2.8 on average.

    That mean is the least ``t + E max(loss - t, 0) / 0.05`` over t, the last variable.
    """
    from scipy.optimize import Bounds, LinearConstraint

    days, tail = 100 * data.stock_returns(), 0.05
    stocks = days.shape[1]

    def risk_gradients(x: Array, rows: Array) -> Array:
        weight = (-(rows @ x[:-1]) > x[-1]) / tail
        return np.column_stack([-weight[:, None] * rows, 1 - weight])

    loss = _Functions(lambda x, rows: -(rows @ x[:-1]), lambda x, rows: np.pad(-rows, ((0, 0), (0, 1))))
    risk = _Functions(lambda x, rows: x[-1] + np.maximum(-(rows @ x[:-1]) - x[-1], 0) / tail, risk_gradients)
    return _over_rows(
        days,
        loss,
        risk,
        (-np.inf, 2.8),
        np.append(np.full(stocks, 1 / stocks), 1.0),
        bounds=Bounds([*[0] * stocks, -np.inf], np.inf),
        constraints=[LinearConstraint([*np.ones(stocks), 0], 1, 1)],
    )


def capped_visits() -> sqpkit.Problem:
    """Least squares for log(1 + doctor visits), which must not fall short on average for two small groups.

    They are those in fair and in poor health, which the model is not told.
    """
    covariates, visits = data.doctor_visits()
    groups = covariates[:, -2:] / covariates[:, -2:].mean(axis=0)
    table = np.column_stack([np.log1p(visits), groups, _standard(covariates[:, :-3])])

    def residuals(x: Array, rows: Array) -> Array:
        return rows[:, 0] - rows[:, 3:] @ x

    loss = _Functions(
        lambda x, rows: residuals(x, rows) ** 2 / 2,
        lambda x, rows: -residuals(x, rows)[:, None] * rows[:, 3:],
    )
    shortfall = _Functions(
        lambda x, rows: residuals(x, rows)[:, None] * rows[:, 1:3],
        lambda x, rows: -rows[:, 1:3, None] * rows[:, None, 3:],
    )
    return _over_rows(table, loss, shortfall, (-np.inf, [0.0, 0.0]), np.zeros(7))


def service_level() -> sqpkit.Problem:
    """The cheapest stocks of five goods that meet all of a week's normal demands nine weeks in ten."""
    from scipy.optimize import Bounds, NonlinearConstraint, brentq
    from scipy.special import log_ndtr

    means, spreads = np.array([4.0, 6.0, 3.0, 8.0, 5.0]), np.array([1.0, 2.0, 0.5, 1.5, 1.0])
    prices, level = np.array([0.3, 0.1, 0.5, 0.2, 0.4]), 0.9

    def quantile(x: Array) -> float:
        """Of the largest shortage, which is the chance constraint's row."""
        return float(brentq(lambda q: log_ndtr((x + q - means) / spreads).sum() - np.log(level), -1e6, 1e6))

    def quantile_gradient(x: Array) -> Array:
        scores = (x + quantile(x) - means) / spreads
        hazards = np.exp(-(scores**2) / 2 - log_ndtr(scores)) / spreads
        return -hazards / hazards.sum()

    shortages = sqpkit.Expectation(
        lambda x, demands: demands - x,
        lambda x, demands: np.broadcast_to(-np.eye(5), (len(demands), 5, 5)),
        sampler=lambda rng, size: rng.normal(means, spreads, (size, 5)),
    )
    parts: dict[str, Any] = {"jac": lambda x: prices, "bounds": Bounds(0, np.inf)}
    true_row = NonlinearConstraint(quantile, -np.inf, 0, jac=quantile_gradient)
    truth = sqpkit.Problem(prices.dot, means, constraints=true_row, **parts)
    chance = sqpkit.ChanceConstraint(shortages, level)
    return sqpkit.Problem(prices.dot, means, constraints=chance, exact=truth, **parts)
