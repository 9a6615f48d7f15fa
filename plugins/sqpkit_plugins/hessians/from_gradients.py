"""The `adaptive` Hessian for an objective with a gradient."""

from __future__ import annotations

import attrs

from sqpkit.plugin import Curvature, Estimate, HessianStrategy, Point, State
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.measured_hessian import MeasuredHessian
from sqpkit_plugins.hessians.pairs import ScaledBFGS
from sqpkit_plugins.hessians.pooled import PooledHessian, tangent_of
from sqpkit_plugins.hessians.preconditioned import preconditioned_bfgs
from sqpkit_plugins.hessians.secants import secant
from sqpkit_plugins.models.duals import curvature_multipliers

_MEMORY_WHEN_LARGE = 10
_LARGE_BATCH = 256


@attrs.define
class FromGradients(HessianStrategy):
    """The fields are the `adaptive` Hessian's options."""

    relative_error: float
    most_differenced: int
    memory: int

    def start(self) -> None:
        run = self.run
        available, self._dense = "oracle:hessian" in run.features, "problem:dense" in run.features
        self._given = available and "problem:hessian" in run.features
        self._measurable = available and self._dense and run.dimension <= self.most_differenced
        self._pool = PooledHessian(run, self.relative_error) if self._dense else None
        self._pairs = ScaledBFGS(
            run.dimension, self.memory if self._dense else min(self.memory, _MEMORY_WHEN_LARGE)
        )
        self._last: tuple[Point, Estimate] | None = None

    def update(self, state: State) -> Curvature:
        learnt, run = state.record(Learnt), self.run
        if self._given:
            model, dear = self._sampled(state)
            # A budget buys more from the oracle's own secants than from a dear Hessian.
            budgeted = run.limits.max_samples is not None and learnt.prior is not None
            if not (dear and budgeted):
                return model
            self._given, learnt.hessian = False, None
        if learnt.prior is not None:
            learnt.prior.keep(self.memory)
            model = preconditioned_bfgs(state, learnt.prior, self.memory)
        elif self._measurable and state.gradient.error != 0 and "problem:finite" not in run.features:
            model = self._sampled(state)[0]
            if self._pool and learnt.batch and state.iteration == 0 and self._pool.drowned(state, model):
                learnt.wants_secants, learnt.hessian = True, None
                return self.update(state)
            return model
        else:
            learnt.wants_secants = state.gradient.error != 0
            if self._last is not None and (pair := secant(run, *self._last, state)):
                self._pairs.add(*pair)
            self._last, model = (state.point, state.gradient), self._pairs.model(state)
        if self._pool and self._measurable:
            # A quasi-Newton model cannot tell a saddle from a minimum, so look before the run stops here.
            if state.kkt > state.target or state.gradient.error > state.target:
                self._pool.age(learnt.gain)
                return model
            measured = state.record(MeasuredHessian).keep(state, self._pool.measure(state, model))
            if tangent_of(state, measured).lowest[0] < -state.target:
                return measured
        return model

    def _sampled(self, state: State) -> tuple[Curvature, bool]:
        """The Lagrangian's Hessian from the oracle, and whether it is dear: products, or large and dense."""
        learnt = state.record(Learnt)
        if self._pool:
            model, learnt.hessian = self._pool.measure(state), self._pool.objective
            return model, self._pool.cost > 1
        batch = learnt.batch or state.gradient.samples
        size = max(1, min(batch, max(_LARGE_BATCH, batch // 16)))
        learnt.hessian = objective = Curvature.of(self.run.oracle.hessian(state, size).value)
        return objective + state.point.constraint_curvature(curvature_multipliers(state)), not hasattr(
            objective.matrix, "tocsr"
        )
