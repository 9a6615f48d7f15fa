"""Which criteria a success must meet: those of tol, of rtol, or of the default."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit import Status
from sqpkit.plugin import Curvature, Run, State, norm
from sqpkit_plugins.estimation.gradients import GradientEstimator
from sqpkit_plugins.stopping.criteria import Criterion, Gap, Residual
from sqpkit_plugins.stopping.gap import variation
from sqpkit_plugins.stopping.goal import Goal, Stagnation

_ROUNDINGS, _IDLE = 1e5, 4
"""A residual is final within this multiple of its rounding error, after so many idle iterations."""
_STIFFEST = 1e4
"""The most that a smooth objective's curvature is taken to be, beside its own size."""
_CONFIRMED = 4.0
"""Noise must put tol out of reach while the samples grow by this factor: it may fade, or be one outlier."""
_UNMEASURED = 3.0
"""A quasi-Newton model's decrement is multiplied by this where no sampling error pads the bound. On the
`applied` problems it fell short of the true Hessian's by factors up to 2.7."""


class Demand(NamedTuple):
    """What is asked of one iterate."""

    residual: Residual
    binding: bool
    """Whether the residual must be within its level."""
    gap: Gap | None = None
    """None if it is not asked for."""
    rtol: float = math.nan
    feasible: bool = True
    """Whether each row holds in its own scale, and the price of the violation leaves room for the gap."""

    @property
    def criteria(self) -> list[Criterion]:
        return [*[self.residual] * self.binding, *([self.gap] if self.gap else [])]


class Demands:
    """With ``unit_free``, a run that was given no tolerance must pass the test without units too."""

    def __init__(self, run: Run, estimator: GradientEstimator, *, unit_free: bool) -> None:
        self._run, self._estimator, self.goal = run, estimator, Goal(run, biased=estimator.irreducible() > 0)
        self.default = unit_free and not run.tol_given and run.rtol is None
        self.relative = self.default or run.rtol is not None
        self._budgeted = any(limit not in (None, math.inf) for limit in run.limits)
        self._stagnation, self._radius = Stagnation(), math.inf
        self._reachable_at, self._least_needed = 0, math.inf
        self.waived = ""
        """Why the default does without tol at present, if it does."""

    @property
    def binding(self) -> bool:
        """Whether the residual must be within tol."""
        return not self.waived if self.default else self._run.tol_given or not self.relative

    def review(self, state: State, needed: float) -> None:
        """Judge whether the default's tol is in reach, if noise makes it cost ``needed`` more samples."""
        run, residual = self._run, Residual(state, self._run.tol, self._estimator)
        if state.gradient.error == 0 and not state.gradient.cumulative:
            if state.radius > self._radius:
                # The radius held the last step back, and not rounding.
                self._stagnation = Stagnation()
            idle, self._radius = self._stagnation.see(state.kkt, state.iteration), state.radius
            self.waived = "rounding" if idle >= _IDLE and self.at_rounding(state, state.kkt) else ""
            if residual.floor >= run.tol:
                self.waived = "rounding" if not self._estimator.irreducible() else "irreducible noise"
            return
        spent, left = run.sampler.spent, run.sampler.remaining
        reachable = needed <= left and residual.floor < run.tol
        if reachable or needed < self._least_needed / _CONFIRMED:
            self._reachable_at, self._least_needed = spent, needed
        confirmed = spent >= min(_CONFIRMED * self._reachable_at, left)
        self.waived = "noise" if confirmed and not (reachable or self._budgeted) else ""

    def at_rounding(self, state: State, residual: float) -> bool:
        """Whether rounding, or the floor of differences, explains a residual of this size."""
        assert state.model is not None
        run, point, (first, second) = self._run, state.point, variation(state, state.model)
        if "problem:hessian" not in run.features:
            # At a kink a quasi-Newton model's curvature grows without limit, and would explain any residual.
            second = min(second, _STIFFEST * (abs(self.goal.decrease) + abs(state.value)))
        precision, per_unit = run.sampler.precision, norm(1 / np.maximum(np.abs(state.x), point.units))
        lost = (max(precision, point.constraints.accuracy) * first + precision * second) * max(1.0, per_unit)
        return residual <= _ROUNDINGS * lost + 3 * self._estimator.floor(state)

    def of(
        self, state: State, hessian: Curvature | None = None, *, ended: Status | None = None
    ) -> Demand | None:
        """The criteria here; None if the residual is so large that the gap is not worth computing."""
        run, error = self._run, state.gradient.error
        residual = Residual(state, run.tol, self._estimator)
        if not self.relative:
            return Demand(residual, True)
        binding = self.binding
        if binding and not ended and state.kkt - residual.floor - error > run.tol:
            return None
        gap = self.gap(state, hessian)
        rtol, allowed = self.goal.allowance(state, gap, ended)
        excess = self.goal.excess_violation(state, rtol)
        gap.level = math.sqrt(max(allowed - gap.model.price, allowed / 2))
        demand = Demand(residual, binding, gap, rtol, excess <= 1 and gap.model.price <= allowed / 2)
        self._hand_over(state, demand, excess)
        return demand

    def gap(self, state: State, hessian: Curvature | None = None) -> Gap:
        assert state.model is not None
        # Products with a given Hessian cost samples, which only an exact run that tests the gap can spare.
        features, exact = self._run.features, state.gradient.error == 0
        given = "problem:hessian" in features
        products = not given or (self.relative and exact)
        measured = given or (exact and hessian is not None)
        margin = _UNMEASURED if not measured and (exact or "problem:finite" in features) else 1.0
        return Gap(state, hessian or state.model, self._estimator, margin, products=products)

    def _hand_over(self, state: State, demand: Demand, excess: float) -> None:
        """Restate the gap's level as a residual, taking the two norms to fall in proportion."""
        gap, tol = demand.gap, self._run.tol if demand.binding else math.inf
        assert gap is not None
        mine, theirs = (gap.error, state.gradient.error) if gap.error > 0 else (gap.estimate, state.kkt)
        target = min(tol, theirs * gap.level / mine if mine else math.inf)
        if self._estimator.differenced and gap.error == 0 and gap.floor:
            # The test's truncation error is shaped like the floor, and need not lie along the residual.
            target = min(target, demand.residual.floor * gap.level / gap.floor)
        if 0 < target < math.inf:
            state.handover.target = target
        state.handover.allowed_violation = min(
            tol, state.point.infeasibility / excess if excess else math.inf
        )
