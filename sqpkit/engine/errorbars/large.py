"""The spread of a large problem's solution, from solves with the run's last model. Nothing is made dense.

The map K from a gradient's error to the minimum's is the inverse of the primal-dual Hessian on the null
space, so an active limit holds its variable by the barrier's curvature. With the model's remaining step s,
the covariance is ``K S K + s s'``.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sqpkit.engine.errorbars.bars import SINGULAR, Spread
from sqpkit.engine.state import State
from sqpkit.engine.uncertainty import Uncertainty
from sqpkit.linalg.arrays import Array

_PROBES = 64
"""Random signs, for the diagonal of the covariance. An entry of x_error is then good to 9% or better."""
_TOLERANCE, _MOST_PRODUCTS = 1e-4, 500
_UNSOLVED = "The model's Hessian is nearly singular, so x_error may be too small."


class LargeModel:
    """Keeps the last point and its curvature alive, for as long as the result lives."""

    def __init__(self, state: State, uncertainty: Uncertainty) -> None:
        self._point, self._tangent = state.point, state.tangent
        self._uncertainty, self._note = uncertainty, ""

    def spread(self) -> tuple[Spread, float]:
        """The spread, and the share of it that is the step on the estimates themselves."""
        point, tangent, (rows, variances) = self._point, self._tangent, self._noise()
        self._factors = tangent.factor() if tangent.factorable else None
        if self._factors is not None and self._factors.shift:
            self._note = SINGULAR
        normal = point.geometry.least_norm(point.c)
        # Without the barrier's push, the step includes the way to the limits that it keeps x from.
        slope = point.lift(self._uncertainty.gradient) + tangent.curvature @ normal
        self._step = point.displacement(normal - self._solve(slope))
        squares, rng = np.zeros(len(point.x)), np.random.default_rng(0)
        if variances.any() or len(rows) > _PROBES:
            for _ in range(_PROBES):
                signs = rng.choice([-1.0, 1.0], len(rows) + len(variances)) / math.sqrt(_PROBES)
                squares += (
                    self._response(signs[: len(rows)] @ rows + signs[len(rows) :] * variances**0.5) ** 2
                )
        else:
            for row in rows:
                squares += self._response(row) ** 2
        errors = np.sqrt(squares + self._step**2)
        share = float(np.mean((self._step / np.where(errors > 0, errors, 1.0)) ** 2))
        return Spread(errors, self._note, self._block), share

    def _block(self, variables: NDArray[np.intp]) -> Array:
        """One solve for each variable, as K is symmetric."""
        (rows, variances), size = self._noise(), len(self._step)
        responses = np.reshape([self._response(np.eye(1, size, at)[0]) for at in variables], (-1, size))
        columns = np.column_stack([responses @ rows.T, responses * variances**0.5, self._step[variables]])
        return columns @ columns.T

    def _noise(self) -> tuple[Array, Array]:
        size, rows, variances = len(self._point.x), self._uncertainty.deviations, self._uncertainty.variances
        return np.zeros((0, size)) if rows is None else rows, np.zeros(
            size
        ) if variances is None else variances

    def _response(self, error: Array) -> Array:
        return self._point.displacement(self._solve(self._point.lift(error)))

    def _solve(self, slope: Array) -> Array:
        """``inv(Z'HZ)`` on the null space, by projected conjugate gradients (Nocedal and Wright, 16.3)."""
        tangent, factors = self._tangent, self._factors
        residual = tangent.geometry.project(slope)
        step, direction, previous, first = np.zeros(len(slope)), np.zeros(len(slope)), math.inf, 0.0
        for _ in range(_MOST_PRODUCTS):
            preconditioned = residual if factors is None else -factors.precondition(residual)
            level = float(residual @ preconditioned)
            if level <= _TOLERANCE**2 * (first := first or abs(level)):
                return step
            direction = preconditioned + level / previous * direction
            image = tangent @ direction
            if (bend := float(direction @ image)) <= 0:
                self._note = SINGULAR
                return step
            step, residual, previous = step + level / bend * direction, residual - level / bend * image, level
        self._note = self._note or _UNSOLVED
        return step
