"""The radius rule of TR-StoSQP (Fang, Na, Mahoney and Kolar)."""

from __future__ import annotations

import attrs

from sqpkit.plugin import State, Step, Verdict, norm, option
from sqpkit_plugins.models.lipschitz import WithLipschitz
from sqpkit_plugins.models.merit import model_changes, raised
from sqpkit_plugins.radius.stationarity import SMALLEST
from sqpkit_plugins.radius.step_size import Schedule


@attrs.define
class Lipschitz(WithLipschitz, Schedule):
    """A radius from the estimated residual and Lipschitz constants, so short that no step needs a test.

    It gives "normal-limit": ``state.handover.normal_limit`` is the largest share of the normal step to take.
    """

    name = "lipschitz"
    needs = ("step:trust-region", "acceptance:objective-free")
    gives = ("normal-limit",)

    zeta: float = option(10.0, "Scales the control parameters.", above=0)
    delta: float = option(10.0, "The normal share's range, in units of alpha squared.", at_least=0)
    merit_parameter: float = option(1.0, "The first weight of the violation (mu).", above=0)
    rho: float = option(1.5, "The factor by which that weight grows.", above=1)
    merit_limit: float | None = option(1e4, "The weight stops growing once it has reached this.", above=0)

    def start(self) -> None:
        Schedule.start(self)
        self._weight = self.merit_parameter

    def before_step(self, state: State) -> float:
        point, zeta, residual = state.point, self.zeta, state.stationarity
        curvature, jacobian = state.curvature.norm, point.geometry.norm or 1.0
        lipschitz_gradient, lipschitz_jacobian = self.lipschitz(state, one_norm=False)
        length = norm(point.geometry.least_norm(point.c))
        # At full rank |v| / |c| is at least 1 / |G|, which therefore stands in where c is zero.
        upper = zeta * max(length / point.violation if length else 0.0, 1 / jacobian)
        bound = lipschitz_gradient + lipschitz_jacobian * self._weight + curvature
        alpha = self.term(state.iteration) / (4 * (upper * bound + zeta))
        lower = upper * (1 - zeta * alpha / 2)
        state.handover.normal_limit = alpha * (zeta * min(curvature / jacobian, 1) / 2 + self.delta * alpha)
        return max(alpha * min(upper * residual, max(1.0, lower * residual)), SMALLEST)

    def after_step(self, state: State, step: Step, verdict: Verdict) -> float:
        Schedule.after_step(self, state, step, verdict)
        radius, residual = state.radius, state.stationarity
        objective, violation = model_changes(state, step)
        wanted = radius * (residual - state.curvature.norm * radius / 2)
        # At a feasible point the condition may hold with equality; rounding must not pass for a miss.
        rounding = 1e-9 * radius * (residual + norm(state.slope))
        excess = objective + wanted - rounding
        if self.merit_limit is not None:
            # A weight at the limit is the most that is ever asked for.
            excess = min(excess, -violation * self.merit_limit)
        self._weight = raised(self._weight, self.rho, excess, violation)
        state.merit_parameter = self._weight
        return radius
