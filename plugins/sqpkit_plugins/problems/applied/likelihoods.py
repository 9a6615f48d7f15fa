"""Logistic and Poisson regression, by the negative log-likelihood."""

import math
from typing import Any

import numpy as np

import sqpkit
from sqpkit.plugin import Array
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.forms import Loss, autoregressive, over_rows, with_intercept, with_mean


def _chance(score: Array) -> Array:
    return (1 + np.tanh(score / 2)) / 2


def _rate(score: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(score)


_LOGISTIC = Loss(lambda score, y: np.logaddexp(0, score) - y * score, lambda score, y: _chance(score) - y)
_POISSON = Loss(lambda score, count: _rate(score) - count * score, lambda score, count: _rate(score) - count)


def cancer() -> sqpkit.Problem:
    """Diagnosis from 30 raw features, whose sizes span five decades. Standardised weights have norm <= 2."""
    from scipy.optimize import NonlinearConstraint

    features, benign = data.breast_cancer()
    variances = np.array([0, *features.var(axis=0)])
    ridge = NonlinearConstraint(lambda x: variances @ x**2, -np.inf, 4, jac=lambda x: 2 * variances * x)
    return over_rows(_LOGISTIC, (with_intercept(features), benign), np.zeros(31), constraints=ridge)


def credit() -> sqpkit.Problem:
    """Defaults on 300,000 simulated loans. Two groups' mean scores may differ by 0.1 at most."""
    from scipy.optimize import LinearConstraint

    design, loans = np.random.default_rng(12), 300_000
    group = design.random(loans) < 0.3
    features = design.standard_normal((loans, 11)) @ np.linalg.cholesky(autoregressive(11, 0.7)).T
    features[:, :4] += 0.5 * group[:, None]
    # Three amounts are skewed, and two features are rare flags.
    features[:, 2:5], features[:, 9:] = np.exp(0.7 * features[:, 2:5]), features[:, 9:] > 1.8
    features = with_intercept(features)
    weights = np.array([-3.2, 0.6, 0.4, 0.3, 0.2, -0.3, 0.5, -0.4, 0.1, 0, 1.2, 0.8])
    defaults = design.random(loans) < _chance(features @ weights)
    parity = LinearConstraint(features[group].mean(axis=0) - features[~group].mean(axis=0), -0.1, 0.1)
    return over_rows(_LOGISTIC, (features, defaults), np.zeros(12), finite=True, constraints=parity)


def ratings() -> sqpkit.Problem:
    """Elo ratings of 1200 players with mean 1500, from single games. The functions return batch means.

    A game is one of 18,000 pairings. Players mostly meet others of like strength, and some play far more.
    """
    from scipy.optimize import LinearConstraint

    design, players, point = np.random.default_rng(1200), 1200, math.log(10) / 400
    strengths = np.sort(design.normal(0, 200, players))
    activity = design.lognormal(0, 1, players)
    busy = design.choice(players, 12_000, p=activity / activity.sum())
    hosts = np.concatenate([np.tile(np.arange(players), 5), busy])
    guests = hosts + design.choice([-1, 1], len(hosts)) * design.geometric(1 / 80, len(hosts))
    guests = np.where((guests >= 0) & (guests < players), guests, 2 * hosts - guests) % players
    pairings = hosts, guests, _chance(point * (strengths[hosts] - strengths[guests]))

    def draw(rng: np.random.Generator, size: int) -> tuple[Any, ...]:
        drawn = rng.integers(len(hosts), size=size)
        return hosts.take(drawn), guests.take(drawn), rng.random(size) < pairings[2].take(drawn)

    def value(x: Array, games: tuple[Any, ...]) -> float:
        host, guest, won = games
        return float(_LOGISTIC.loss(point * (x.take(host) - x.take(guest)), won).mean())

    def gradient(x: Array, games: tuple[Any, ...]) -> Array:
        host, guest, won = games
        slope = _LOGISTIC.slope(point * (x.take(host) - x.take(guest)), won)
        return (np.bincount(host, slope, players) - np.bincount(guest, slope, players)) * (point / len(won))

    # The loss is linear in the result of a game, so the chance of a win can stand for it.
    return with_mean(
        sqpkit.Expectation(value, gradient, sampler=draw),
        lambda x: value(x, pairings),
        lambda x: gradient(x, pairings),
        np.full(players, 1500.0),
        constraints=LinearConstraint(np.full(players, 1 / players), 1500, 1500),
    )


def visits() -> sqpkit.Problem:
    """Counts of visits to a doctor. Worse health may not mean fewer, and a planning figure must be met.

    The figure is 3 visits a head where 40, 30, 20 and 10% are in excellent, good, fair and poor health,
    and other covariates are at their means.
    """
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    covariates, counts = data.doctor_visits()
    features = with_intercept(covariates)
    people, shares = np.tile(features.mean(axis=0), (4, 1)), np.array([0.4, 0.3, 0.2, 0.1])
    people[:, 7:] = np.eye(4)[:, 1:]
    constraints = [
        NonlinearConstraint(
            lambda x: shares @ _rate(people @ x), 3, 3, jac=lambda x: shares * _rate(people @ x) @ people
        ),
        LinearConstraint(np.diff(people, axis=0), 0, np.inf),
    ]
    return over_rows(_POISSON, (features, counts), np.zeros(10), constraints=constraints)
