"""The step of TR-SSQP (Fang, Lavaei and Na, section 2.1)."""

from __future__ import annotations

import math
from typing import Literal

import attrs

from sqpkit.plugin import Array, Point, State, Step, norm, option
from sqpkit_plugins.models.decrease import curvature_decrease, gradient_decrease
from sqpkit_plugins.steps.composite import (
    Composite,
    despite_nan,
    dogleg_normal,
    second_order_correction,
    shortened_normal,
)
from sqpkit_plugins.steps.subproblems.cauchy import eigen_point


@attrs.define
class TrustRegion(Composite):
    """A gradient step or an eigen step, with the radius split by rescaled residuals."""

    name = "trust-region"

    order: Literal[1, 2] = option(1, "Seek first-order or second-order points (alpha + 1).")
    correction: bool | None = option(None, "Try a second-order correction; by default, only at order 2.")
    correction_below: float = option(0.01, "Correct only where the violation is at most this (r).", above=0)

    @property
    def gives(self) -> tuple[str, ...]:
        return ("trust-region", "inequalities", *(["second-order"] if self.order == 2 else []))

    @property
    def needs(self) -> tuple[str, ...]:
        return ("hessian:measured",) if self.order == 2 else ()

    @despite_nan
    def compute(self, state: State) -> Step:
        self.barrier.update(state)
        point = state.point
        negative = _usable_curvature(state) if self.order == 2 else 0.0
        eigen = negative > 0 and gradient_decrease(state) < curvature_decrease(state, negative)
        normal_radius, tangential_radius = split_radius(state, negative if eigen else norm(state.residual))
        # The paper's normal step has no way around a limit.
        normal, change = (dogleg_normal if point.limits else _straight_normal)(point, normal_radius)
        vector = normal + self.tangential(state, normal, tangential_radius, eigen=eigen)
        return Step(vector, "eigen" if eigen else "gradient", normal, change, negative)

    def correct(self, state: State, step: Step, trial: Point) -> Step | None:
        wanted = self.order == 2 if self.correction is None else self.correction
        if not wanted or state.point.violation > self.correction_below or not len(trial.c):
            return None
        correction = second_order_correction(state.point, step, trial)
        return attrs.evolve(step, kind=f"{step.kind}+correction", correction=correction)


def _straight_normal(point: Point, radius: float) -> tuple[Array, float]:
    """The least-norm step, shortened to the radius, and its change to the linearised violation."""
    newton = point.geometry.least_norm(point.c)
    length = norm(newton)
    return shortened_normal(point, newton, radius / length if length > radius else 1.0)


def _usable_curvature(state: State) -> float:
    """The negative curvature (tau-plus), less what is lost where a limit cuts the eigen step short."""
    negative = max(0.0, -state.tangent.lowest[0])
    if negative and state.point.limits:
        direction = eigen_point(state.tangent, state.residual, state.radius)
        negative *= min(1.0, state.point.room(0 * direction, direction)) ** 2
    return negative


def split_radius(state: State, optimality: float) -> tuple[float, float]:
    """The normal and tangential radii, in proportion to the rescaled violation and ``optimality``."""
    point, radius = state.point, state.radius
    jacobian, curvature = point.geometry.norm, state.curvature.norm
    # No normal step helps under a zero Jacobian, and a flat model would use the whole radius.
    feasibility = point.violation / jacobian if jacobian else 0.0
    optimality = optimality / curvature if curvature else radius * (optimality > 0)
    total = math.hypot(feasibility, optimality)
    return (feasibility / total * radius, optimality / total * radius) if total else (0.0, 0.0)
