"""Hessian samples, carried from iterate to iterate."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array, Curvature, NonFinite, Run, State, TangentSpace
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.hessians import entry_noise

_STALE = 0.5
"""New samples are due once only this share of the pool is up to date."""
_SAMPLES_A_VARIABLE = 8
"""Under noise from data, fewer samples than free variables give a singular matrix."""
_DROWNED = 0.25
"""A model holds its error's size, so that pure noise shows as a share of about a half."""
_BUDGET_SHARE = 0.03
"""The most of the remaining budget that one draw may take."""
_NONE = 1e-4
"""Curvature under this share of the expected is the rounding of a difference."""


class PooledHessian:
    """Two independent averages: their mean is the estimate, and half their difference is like its error.

    Old samples lose weight as fast as the oracle's gradients do, which is how far the steps outdate them.
    """

    def __init__(self, run: Run, relative_error: float) -> None:
        self._run, self._relative_error = run, relative_error
        self._halves: Array = np.zeros((2, run.dimension, run.dimension))
        self._weight = self._fresh = 0.0
        self._size = 1
        self.objective: Curvature | None = None
        """The latest estimate of the objective's Hessian."""
        self.cost = 1.0
        """The evaluations that one sample takes."""

    def measure(self, state: State, expected: Curvature | None = None) -> Curvature:
        """The Lagrangian's Hessian plus its error's size, so that noise seldom passes for a saddle.

        ``expected`` is a model from other evidence, such as secants.
        """
        gradient, learnt = state.gradient, state.record(Learnt)
        constraints = state.point.constraint_curvature(state.multipliers)
        self.age(learnt.gain)
        batch, size = learnt.batch or gradient.samples, self._size
        if gradient.error == 0 and 4 * size >= gradient.samples:
            size = max(1, gradient.samples)
        free, drawn = max(1, len(state.slope) - len(state.point.c)), 0
        while True:
            affordable = 2 * size * self.cost <= _BUDGET_SHARE * self._run.sampler.remaining
            affordable = affordable or not self._halves.any()
            if affordable and (drawn or self._fresh < _STALE):
                try:
                    exact = self._add(state, size)
                except NonFinite:
                    # Differences can fail at the edge of the domain, where the last Hessian must do.
                    if self.objective is None or "problem:hessian" in self._run.features:
                        raise
                    return self.objective + constraints
                if exact is not None:
                    self.objective = Curvature(exact)
                    return self.objective + constraints
                drawn += size
            error = (self._halves[0] - self._halves[1]) / 2
            self.objective = Curvature(self._halves.mean(axis=0))
            model = self.objective + constraints
            if not drawn or not affordable:
                return model + _absolute(error)
            excess = _relative_errors(state, model, error).max() / self._relative_error
            if expected is not None and _may_have_missed_kinks(state, self.objective, expected):
                excess = math.inf
            most = max(batch / (2 * self.cost), min(batch, _SAMPLES_A_VARIABLE * free))
            if excess <= 1 or 4 * drawn > most:
                self._size = max(1, drawn // 2 if excess < 0.5 or 2 * drawn > most else drawn)
                return model + _absolute(error)
            size = drawn

    def drowned(self, state: State, model: Curvature) -> bool:
        """Whether its error is a large share of the ``model`` that `measure` gave, in most directions.

        Where one sample shows the slope, that means a flat objective and not a loud one.
        """
        if state.gradient.error**2 * state.gradient.samples < state.residual @ state.residual:
            return False
        errors = _relative_errors(state, model, (self._halves[0] - self._halves[1]) / 2)
        return bool(np.median(errors) > _DROWNED)

    def age(self, gain: float) -> None:
        self._weight, self._fresh = (1 - gain) * self._weight, (1 - gain) * self._fresh

    def _add(self, state: State, size: int) -> Array | None:
        """Add ``size`` samples to each half, unless they turn out to give the exact Hessian."""
        oracle, spent = self._run.oracle, self._run.sampler.spent
        first = oracle.hessian(state, size)
        self.cost = max(1.0, (self._run.sampler.spent - spent) / size)
        if first.error == 0:
            return Curvature.of(first.value).dense()
        new = np.array([Curvature.of(half.value).dense() for half in (first, oracle.hessian(state, size))])
        self._weight, self._fresh = self._weight + size, 1.0
        self._halves = self._halves + size / self._weight * (new - self._halves)
        return None


def tangent_of(state: State, model: Curvature) -> TangentSpace:
    """A model of the Lagrangian's Hessian on the null space."""
    point = state.point
    lifted = point.lift_curvature(model, state.multipliers, state.barrier_weight, state.gradient.value)
    return TangentSpace(point.geometry, lifted)


def _relative_errors(state: State, model: Curvature, error: Array) -> Array:
    """The error's singular values in the null space, in the metric of the model's own curvature."""
    values, directions = tangent_of(state, model).spectrum
    if not len(values) or not error.any():
        return np.zeros(1)
    moves = state.point.displacement(directions.T).T
    projected = moves.T @ error @ moves
    roots = np.sqrt(np.abs(values) + 1e-12 * np.abs(projected).max() + 1e-300)
    return np.abs(np.linalg.eigvalsh(projected / roots / roots[:, None]))


def _may_have_missed_kinks(state: State, measured: Curvature, expected: Curvature) -> bool:
    """Whether a noisy entry of the gradient has not changed in any pair of samples.

    Where samples have kinks, the mean's curvature comes from the few pairs that straddle one. Until one
    does, both halves are zero, and their agreement says nothing of the error.
    """
    seen, wanted = (np.abs(hessian.dense().diagonal()) for hessian in (measured, expected))
    noisy = entry_noise(state) > 0
    return bool(np.any(noisy & (seen < _NONE * wanted)))


def _absolute(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(values)) @ vectors.T
