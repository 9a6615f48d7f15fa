"""The `adaptive` Hessian for an objective without a gradient."""

from __future__ import annotations

import math

import attrs

from sqpkit.plugin import Curvature, Estimate, HessianStrategy, Point, State, TangentSpace, norm
from sqpkit_plugins.estimation.measured_hessian import MeasuredHessian
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.hessians.pairs import ScaledBFGS
from sqpkit_plugins.hessians.regression import Regression
from sqpkit_plugins.models.secant import constraint_secant

_LARGE_SCALE_MEMORY = 10


@attrs.define
class FromValues(HessianStrategy):
    """The regression's curvature if the oracle regresses, and otherwise damped BFGS.

    The fields are the `adaptive` Hessian's options.
    """

    relative_error: float
    most_differenced: int
    memory: int

    def start(self) -> None:
        run = self.run
        self._regression = Regression()
        self._regression.run = run
        self._measurable = "oracle:hessian" in run.features and run.dimension <= self.most_differenced / 2
        dense = "problem:dense" in run.features
        self._pairs = ScaledBFGS(
            run.dimension, self.memory if dense else min(self.memory, _LARGE_SCALE_MEMORY)
        )
        self._last: tuple[Point, Estimate] | None = None

    def update(self, state: State) -> Curvature:
        if state.record(LatestModel).in_use:
            return self._regression.update(state)
        self._learn(state)
        if self._measurable and state.kkt <= state.target:
            # A quasi-Newton model cannot tell a saddle from a minimum, so look before the run stops here.
            point, multipliers = state.point, state.multipliers
            measured = Curvature.of(self.run.oracle.hessian(state).value) + point.constraint_curvature(
                multipliers
            )
            state.record(MeasuredHessian).keep(state, measured)
            lifted = point.lift_curvature(measured, multipliers, state.barrier_weight, state.gradient.value)
            if TangentSpace(point.geometry, lifted).lowest[0] < -state.target:
                return measured
        return self._pairs.model(state)

    def _learn(self, state: State) -> None:
        """Add the last step's secant pair, unless another oracle's noise hides it."""
        last, self._last = self._last, (state.point, state.gradient)
        if last is None or last[0] is state.point:
            return
        (earlier, before), now = last, state.gradient
        change = now.value - before.value + constraint_secant(earlier, state.point, state.multipliers)
        if math.hypot(now.error, before.error) <= 2 * self.relative_error * norm(change):
            self._pairs.add(state.x - earlier.x, change)
