"""The radius policy of `auto`."""

from __future__ import annotations

import math

import attrs
import numpy as np

from sqpkit.plugin import Array, RadiusPolicy, Run, State, Step, Verdict, norm, option
from sqpkit_plugins.estimation.carried.metric import diagonal_of
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.scales import (
    FAR_OFF,
    far_off,
    given_start,
    magnitudes,
    objective_unit,
    starting_units,
)
from sqpkit_plugins.radius.stationarity import SMALLEST

_LARGEST = 1e100
_FORGET = 1.5
_FAR_OFF = 8.0
"""Units within this factor of the best are left alone."""


@attrs.define
class StepLength(RadiusPolicy):
    """A multiple of the last step's length, set by how well the model predicted it; with no upper limit."""

    name = "step-length"
    needs = ("acceptance:ratio",)

    first: float | None = option(
        None, "The first radius, which also fixes the units; by default about the norm of x0.", above=0
    )
    grow: float = option(3.0, "The multiple after a very good step.", above=1)
    shrink: float = option(0.35, "The multiple after a rejected step.", above=0, below=1)

    def initial(self, state: State) -> float:
        self._refused, self._start = math.inf, state.x
        parts = ("oracle", "hessian", "step", "acceptance")
        self._may_rescale = self.first is None and {f"{part}:scalable" for part in parts} <= self.run.features
        if self._may_rescale and not state.iteration:
            self._given = given_start(self.run, state)
            if far_off(self.run, units := starting_units(self.run, state, self._given, sampled=False)):
                state.rescale(units, self.run.bounds, start=self._given)
                self._start = state.x
        return self._first(state)

    def before_step(self, state: State) -> float:
        """The radius, in new units if the run shows the present ones to be far off."""
        if state.handover.restarted_at == state.iteration > 0:
            return self.initial(state)
        if not self._may_rescale:
            return state.radius
        prior, point = state.record(Learnt).prior, state.point
        if not state.iteration:
            self._revise_units(state)
        if prior is not None:
            units = _units(diagonal_of(prior.metric.matrix), state.x, self._start)
            if np.abs(np.log(units / state.point.units)).max() >= math.log(_FAR_OFF):
                self._rescale(state, units)
        elif (np.abs(state.x) > FAR_OFF * point.units).any() and "problem:dense" in self.run.features:
            self._rescale(state, np.maximum(point.units, magnitudes(state.x, self.run.bounds)))
        if state.point is point:
            return state.radius
        if state.step is None or not (moved := point.displacement(state.step.vector)).any():
            return self._first(state) if state.step is None else state.radius
        factor = norm(moved / state.point.units) / norm(moved / point.units)
        self._refused *= factor
        return min(max(factor * state.radius, SMALLEST), _LARGEST)

    def _revise_units(self, state: State) -> None:
        """Leave the user's units if the variables', the rows' or the objective's are far from 1."""
        units = starting_units(self.run, state, self._given, sampled=True)
        left = isinstance(state.point.units, np.ndarray)
        if left or far_off(self.run, units) or _others_far_off(self.run, state):
            self._rescale(state, units)

    def _rescale(self, state: State, units: Array) -> None:
        state.rescale(units, self.run.bounds, objective_unit(state.gradient.value, units))

    def _first(self, state: State) -> float:
        # Entries of order 1 make a long vector on a large problem.
        least = 1.0 if "problem:dense" in self.run.features else math.sqrt(len(state.x))
        return min(self.first or max(least, norm(state.x / state.point.units)), _LARGEST)

    def after_step(self, state: State, step: Step, verdict: Verdict) -> float:
        length = min(norm(step.vector), state.radius) or state.radius
        if not verdict.accepted:
            radius, self._refused = self.shrink * length, length
        elif verdict.ratio < 0.25:
            radius = (1 + self.shrink) / 2 * length
        elif (
            verdict.difference
            and verdict.difference.cumulative
            and (not verdict.difference.samples or self.grow * length < state.radius)
        ):
            # Steps shorten as the estimate sharpens, and an old radius would let a bad model throw that away.
            radius = min(state.radius, max(self.grow * length, state.radius / 2))
        elif verdict.ratio > 0.75:
            # Going straight back to a length that has just failed would only fail again.
            radius = max(state.radius, min(self.grow * length, math.sqrt(length * self._refused)))
            self._refused *= _FORGET
        else:
            radius = state.radius
        return min(max(radius, SMALLEST), _LARGEST)


def _units(curvatures: Array, x: Array, start: Array) -> Array:
    """Jacobi's scaling, ``1 / sqrt(B_jj)``, times the factor that makes x of size 1.

    No unit exceeds the largest entry of x: a variable in which the objective seems flat may not stay so.
    """
    units = curvatures**-0.5
    size = norm(np.maximum(np.abs(x), np.abs(x - start)) / units) / math.sqrt(len(x))
    largest = max(np.abs(x).max(), np.abs(start).max(), float(not start.any()))
    return np.minimum(units * (size or 1 / np.exp(np.log(units).mean())), largest)


def _others_far_off(run: Run, state: State) -> bool:
    """Whether the rows, or the objective beside a barrier, would mislead the steps in the user's units."""
    point = state.point
    lengths = np.sqrt((point.constraints.jacobian(point.x) ** 2).sum(axis=1)) if len(point.c) else np.zeros(0)
    if lengths.any() and far_off(run, lengths[lengths > 0]):
        return True
    return bool(point.limits) and far_off(run, objective_unit(state.gradient.value, 1.0))
