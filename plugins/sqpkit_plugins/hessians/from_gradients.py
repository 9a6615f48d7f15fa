"""The `adaptive` Hessian for an objective with a gradient."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import Array, Curvature, Estimate, HessianStrategy, Point, State, TangentSpace
from sqpkit_plugins.hessians.pairs import BFGSPairs
from sqpkit_plugins.hessians.secants import secant


@attrs.define
class FromGradients(HessianStrategy):
    """The fields are the `adaptive` Hessian's options."""

    relative_error: float
    most_differenced: int
    memory: int

    def start(self) -> None:
        run = self.run
        available = "oracle:hessian" in run.features
        self._given = available and "problem:hessian" in run.features
        most = self.most_differenced / (1 if "problem:gradient" in run.features else 2)
        self._differenced = available and not self._given and run.dimension <= most
        self._pairs = BFGSPairs(
            run.dimension, self.memory if "problem:dense" in run.features else min(self.memory, 10)
        )
        self._last: tuple[Point, Estimate] | None = None
        self._size = 1

    def update(self, state: State) -> Curvature:
        noisy = state.gradient.error != 0 and "problem:finite" not in self.run.features
        if self._given or (self._differenced and noisy):
            return self._measure(state)
        if self._last is not None and (pair := secant(self.run, *self._last, state)):
            self._pairs.add(*pair)
        self._last = state.point, state.gradient
        if self._differenced and state.kkt <= self.run.tol:
            # A quasi-Newton model cannot tell a saddle from a minimum, so look before the run stops here.
            measured = self._measure(state)
            if _tangent(state, measured).lowest[0] < -self.run.tol:
                return measured
        return self._pairs.curvature

    def _measure(self, state: State) -> Curvature:
        """The Lagrangian's Hessian plus its error's size, so that noise seldom passes for a saddle."""
        run, gradient = self.run, state.gradient
        constraints = state.point.constraint_curvature(state.multipliers)
        if "problem:dense" not in run.features:
            size = min(gradient.samples, max(256, gradient.samples // 16))
            return Curvature.of(run.oracle.hessian(state, max(1, size)).value) + constraints
        size, spent = self._size, run.sampler.spent
        if gradient.error == 0 and self._given and 4 * size >= gradient.samples:
            size = max(1, gradient.samples)
        first = run.oracle.hessian(state, size)
        mean = first.value
        if first.error == 0:
            return Curvature(mean) + constraints
        most = self._most(state, max(1, (run.sampler.spent - spent) / size))
        while True:
            # Two independent halves: their mean is the estimate, and half their difference is like its error.
            other = run.oracle.hessian(state, size).value
            mean, error = (mean + other) / 2, (mean - other) / 2
            model = Curvature(mean) + constraints
            excess = _relative_error(state, model, error) / self.relative_error
            if excess <= 1 or 4 * size > most:
                self._size = max(1, size // 2 if excess < 0.5 or 2 * size > most else size)
                return model + _absolute(error)
            size *= 2

    def _most(self, state: State, cost: float) -> float:
        """The largest sample size, if one sample costs this many evaluations."""
        gradient = state.gradient
        gradient_cost = gradient.samples
        # Under noise from data, fewer samples than free variables give a singular matrix.
        free = max(1, len(state.slope) - len(state.point.c))
        return max(gradient_cost / (2 * cost), min(gradient.samples, 8 * free))


def _tangent(state: State, model: Curvature) -> TangentSpace:
    point = state.point
    return TangentSpace(
        point.geometry,
        point.lift_curvature(model, state.multipliers, state.barrier_weight, state.gradient.value),
    )


def _relative_error(state: State, model: Curvature, error: Array) -> float:
    """The error's spectral norm in the null space, in the metric of the model's own curvature."""
    values, directions = _tangent(state, model).spectrum
    if not len(values) or not error.any():
        return 0.0
    whitened = state.point.displacement(directions.T).T / np.sqrt(
        np.abs(values) + 1e-12 * np.abs(error).max()
    )
    return Curvature(whitened.T @ error @ whitened).norm


def _absolute(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
