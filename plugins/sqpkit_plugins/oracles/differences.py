"""The `adaptive` oracle for a smooth, deterministic objective without a gradient."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import BudgetSpent, Estimate, Oracle, Point, State, norm
from sqpkit_plugins.estimation.differences.exact import Differenced, ExactDifferences, whole
from sqpkit_plugins.estimation.differences.hessian import hessian_from_values

_RECHECKS = (2, 4, 8)
"""Rejections in a row after which calls are repeated: they are the first sign of noise that has appeared."""
_SHORT = 10.0
"""In spacings. Over such a step a smooth function follows its model, so a rejection casts doubt on that."""
_ROUNDINGS = 8
"""A difference of values is trusted to this many times their own error."""


@attrs.define
class Differences(Oracle):
    """Central differences. They show their truncation error at the start, and after a rejected step."""

    relative_error: float
    final_error: float

    def start(self) -> None:
        self._point: Point | None = None
        self._trial: Point | None = None
        self._ahead: Differenced | None = None
        self._rejections, self._rough_steps = 0, 0
        self._spent = False

    def gradient(self, state: State) -> Estimate:
        exact, point, sampler = ExactDifferences(self.run, state), state.point, self.run.sampler
        stayed = point is self._point
        self._rejections = self._rejections + 1 if stayed else 0
        if self._rejections in _RECHECKS:
            sampler.recheck(point.x)
        if stayed and self._trial is not None and state.failure is None:
            self._probe(exact, point, self._trial)
        if self._point is None or self._rejections == 1 or self._rejections in _RECHECKS:
            # Half the allowed error may be bias.
            self._here = exact.checked(point, self.relative_error / 2, self.final_error * state.target / 2)
        elif not stayed:
            try:
                self._here = self._ahead if point is self._trial and self._ahead else exact.unchecked(point)
            except BudgetSpent:
                return self._extrapolated(state)
        self._point, self._trial, self._ahead = point, None, None
        return Estimate(self._here.gradient, 0.0, whole(self.run))

    def difference(self, state: State, trial: Point) -> Estimate:
        """From values, or where rounding hides their change, from the slopes at both ends."""
        exact, step = ExactDifferences(self.run, state), trial.x - state.x
        self._trial, self._ahead = trial, None
        change = float(self.run.sampler.differences(state.x, trial.x, common=True).mean(whole(self.run)))
        error = _ROUNDINGS * exact.value_error(state.value)
        if _ROUNDINGS * error > (state.handover.predicted_decrease or state.stationarity * norm(step)):
            self._ahead = exact.unchecked(trial)
            trapezoid = float((self._here.gradient + self._ahead.gradient) @ step) / 2
            doubt = (exact.floor(state.x, state.value) + self._here.truncation) * norm(step) / 2
            if doubt < error and abs(trapezoid - change) <= _ROUNDINGS * error:
                change, error = trapezoid, doubt
        return Estimate(change, error, state.gradient.samples)

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        """At half the gradient's spacing, which fits the function's scale, unless rounding needs more."""
        x = state.x
        least = 2 * self.run.sampler.precision**0.25 * np.maximum(state.point.units, np.abs(x))
        spacing = np.maximum(ExactDifferences(self.run, state).spacing(x) / 2, least)
        return Estimate(hessian_from_values(self.run, x, spacing), 0.0, state.gradient.samples)

    def value(self, state: State) -> Estimate:
        return Estimate(ExactDifferences(self.run, state).value(state.x), 0.0, whole(self.run))

    def _extrapolated(self, state: State) -> Estimate:
        """The budget has ended in this gradient. The model's keeps the step that led here from being lost."""
        if self._spent or self._point is None or state.model is None:
            raise BudgetSpent("samples" if self.run.sampler.seconds_left > 0 else "time")
        change, self._spent = state.model @ (state.x - self._point.x), True
        return Estimate(self._here.gradient + change, norm(change), whole(self.run), cumulative=True)

    def _probe(self, exact: ExactDifferences, point: Point, trial: Point) -> None:
        """Look for roughness along a short step that failed. One jump may be chance; the second counts."""
        x = point.x
        if np.abs((trial.x - x) / np.maximum(point.units, np.abs(x))).max() > _SHORT * exact.first_share:
            return
        if level := exact.probe_step(x, trial.x):
            self._rough_steps += 1
            if self._rough_steps > 1:
                exact.record.roughness = level
