"""The norms of the gradient that a certificate can bound: the KKT residual, and the root of the gap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, Curvature, State
from sqpkit_plugins.estimation.gradients import GradientEstimator, Reading
from sqpkit_plugins.stopping.gap import GapModel

_MOST_AXES, _PROBES = 300, 4
"""Independent errors in more entries than that are represented by a few rows of random signs."""


class Measurement(NamedTuple):
    """A gradient estimate in one norm."""

    residual: float
    error: float
    exposed: Array
    """Rows whose outer products sum to the covariance of the vector whose length `residual` is."""
    samples: int
    truncation: float = 0.0


class Residual:
    """The KKT residual, as the iteration estimates it, and the ``level`` that it must be within."""

    def __init__(self, state: State, level: float, estimator: GradientEstimator) -> None:
        self._state, self._estimator, self.level = state, estimator, level
        self.estimate, self.error = state.kkt, state.gradient.error
        self.least = state.point.infeasibility
        """What the true norm is known to be at least."""

    @property
    def floor(self) -> float:
        """The error that no sample size removes. It follows the spacing of differences."""
        return self._estimator.floor(self._state)

    def measure(self, reading: Reading) -> Measurement:
        return Measurement(
            reading.residual, reading.error, reading.exposed, reading.samples, reading.truncation
        )


class Gap:
    """The root of Newton's decrement, with the same fields."""

    least = 0.0

    def __init__(
        self, state: State, hessian: Curvature, estimator: GradientEstimator, margin: float, *, products: bool
    ) -> None:
        self._state, self._hessian, self._margin, self._products = state, hessian, margin, products
        errors, self._estimator, self._floor = _error_rows(state), estimator, (0.0, 0.0)
        self.model = model = self._model(state.gradient.value, errors)
        self.level, self.estimate = math.inf, model.length
        self.exposed = model.whiten(errors)
        self.error = _length(self.exposed) if state.gradient.error > 0 else state.gradient.error

    @property
    def floor(self) -> float:
        if (size := self._estimator.floor(self._state)) != self._floor[0]:
            self._floor = size, _length(self.model.whiten(_independent(self._estimator.floors(self._state))))
        return self._floor[1]

    def measure(self, reading: Reading) -> Measurement:
        bias = reading.deviations[:0] if reading.bias is None else reading.bias[None]
        model = self.model
        if not (
            reading.exact
            and reading.bias is None
            and np.array_equal(reading.gradient, self._state.gradient.value)
        ):
            model = self._model(reading.gradient, np.vstack([reading.deviations, bias]))
        exposed = model.whiten(reading.deviations)
        return Measurement(
            model.length, _length(exposed), exposed, reading.samples, _length(model.whiten(bias))
        )

    def _model(self, gradient: Array, errors: Array) -> GapModel:
        state = self._state
        if self._estimator.floor(state):
            errors = np.vstack([errors, _independent(self._estimator.floors(state))])
        return GapModel(state, gradient, errors, self._hessian, self._margin, products=self._products)

    def gap(self, bound: float) -> float:
        """The gap to the minimum that a bound on this norm allows."""
        return bound * bound + self.model.price


Criterion = Residual | Gap


def _error_rows(state: State) -> Array:
    """Rows that stand for the oracle's error. If it gives only the size, all free directions share that."""
    gradient, size = state.gradient, len(state.x)
    if not gradient.error > 0:
        return np.zeros((0, size))
    if gradient.uncertainty is None:
        free = max(1, len(state.slope) - len(state.point.c))
        return _independent(np.full(size, gradient.error / math.sqrt(free)))
    known = gradient.uncertainty()
    rows = np.zeros((0, size)) if known.deviations is None else known.deviations
    return rows if known.variances is None else np.vstack([rows, _independent(np.sqrt(known.variances))])


def _independent(errors: Array) -> Array:
    if len(errors) <= _MOST_AXES:
        return np.diag(errors)
    return np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(errors))) * errors / math.sqrt(_PROBES)


def _length(rows: Array) -> float:
    return math.sqrt(np.vdot(rows, rows))
