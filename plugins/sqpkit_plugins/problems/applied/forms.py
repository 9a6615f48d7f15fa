"""The forms that the problems share: a loss of a linear score, rows drawn from a table, a known mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sqpkit
from sqpkit.plugin import Array

Rows = tuple[Any, Any]
"""Features, one row a sample, and targets."""


class Loss(NamedTuple):
    """``loss(features @ x, target)``, given as functions of the score and the target."""

    loss: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    """The loss's derivative in the score."""

    def values(self, x: Array, rows: Rows) -> Array:
        return self.loss(rows[0] @ x, rows[1])

    def gradients(self, x: Array, rows: Rows) -> Array:
        return self.slope(rows[0] @ x, rows[1])[:, None] * rows[0]

    def expectation(self, sampler: Callable[[np.random.Generator, int], Rows]) -> sqpkit.Expectation:
        return sqpkit.Expectation(self.values, self.gradients, sampler=sampler)


def with_mean(
    objective: sqpkit.Expectation | sqpkit.FiniteSum,
    value: Callable[[Array], Any],
    gradient: Callable[[Array], Array],
    start: Any,
    **limits: Any,
) -> sqpkit.Problem:
    """A problem whose mean has this value and gradient. ``limits`` are its bounds and constraints."""
    return sqpkit.Problem(objective, start, exact=sqpkit.Problem(value, start, jac=gradient), **limits)


def over_rows(loss: Loss, rows: Rows, start: Any, *, finite: bool = False, **limits: Any) -> sqpkit.Problem:
    """The mean loss over a table. Its rows are drawn with replacement, or as a `FiniteSum` if ``finite``."""
    features, targets = rows = np.ascontiguousarray(rows[0], dtype=float), np.asarray(rows[1], dtype=float)

    def resample(rng: np.random.Generator, size: int) -> Rows:
        drawn = rng.integers(len(targets), size=size)
        return features.take(drawn, axis=0), targets.take(drawn)

    return with_mean(
        sqpkit.FiniteSum(loss.values, loss.gradients, data=rows) if finite else loss.expectation(resample),
        lambda x: loss.values(x, rows).mean(),
        lambda x: loss.slope(features @ x, targets) @ features / len(targets),
        start,
        **limits,
    )


def with_intercept(features: Array) -> Array:
    """The features after a column of ones."""
    return np.column_stack([np.ones(len(features)), features])


def autoregressive(size: int, correlation: float) -> Array:
    """The correlation matrix with entries ``correlation ** abs(i - j)``."""
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
