"""The parts of a step that is a normal step plus a tangential step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import attrs
import numpy as np

from sqpkit.plugin import (
    Array,
    Box,
    NonFinite,
    Point,
    State,
    Step,
    StepComputer,
    SubproblemSolver,
    TangentSpace,
    choice,
    norm,
)
from sqpkit_plugins.models.violation import violation_change
from sqpkit_plugins.steps.barrier import BarrierWeight
from sqpkit_plugins.steps.confined import confined_normal, confined_step, dogleg
from sqpkit_plugins.steps.subproblems.cauchy import cauchy_point, eigen_point

S = TypeVar("S", bound=StepComputer)

_NORMAL_ROOM, _WHOLE_NORMAL_ROOM = 0.5, 0.95
"""The share of the way to a limit that the normal step may take: if the radius holds it back, and if not."""
_CORRECTION_ROOM = 0.5
"""The share of what is left that a correction may take; it is blind to the barrier."""


@attrs.define
class Composite(StepComputer):
    """A trust-region step in two orthogonal parts, after Byrd and Omojokun."""

    subproblem: SubproblemSolver = choice("subproblem", "automatic", "Solves for the tangential step.")

    def start(self) -> None:
        traits = [feature.removeprefix("problem:") for feature in self.run.features]
        self._solved_globally = "global" in self.subproblem.provides(traits)
        self.barrier = BarrierWeight()

    def tangential(self, state: State, normal: Array, radius: float, *, eigen: bool = False) -> Array:
        """The step after ``normal``. It reaches the Cauchy and, with ``eigen``, the curvature decrease."""
        if state.point.limits:
            solve = functools.partial(self._solve, eigen=eigen)
            return confined_step(state, normal, math.hypot(norm(normal), radius), solve, eigen=eigen) - normal
        gradient = state.tangent.geometry.project(state.residual + state.curvature @ normal)
        return self._solve(state.tangent, gradient, radius, eigen=eigen)

    def _solve(self, tangent: TangentSpace, gradient: Array, radius: float, *, eigen: bool) -> Array:
        if radius <= 0:
            return np.zeros_like(gradient)
        step = self.subproblem.solve(tangent, gradient, radius)
        if self._solved_globally:
            return step
        candidates = [step, cauchy_point(tangent, gradient, radius)]
        if eigen:
            candidates.append(eigen_point(tangent, gradient, radius))
        return min(candidates, key=lambda candidate: tangent.model(gradient, candidate))


def despite_nan(compute: Callable[[S, State], Step]) -> Callable[[S, State], Step]:
    """Wraps `compute`: if a Hessian product is NaN, the step is one that needs none.

    The acceptance test then rejects it if the model's curvature along it is NaN too, and the run goes on.
    """

    @functools.wraps(compute)
    def guarded(self: S, state: State) -> Step:
        try:
            return compute(self, state)
        except NonFinite:
            point, half = state.point, state.radius / 2
            normal, change = dogleg_normal(point, half)
            downhill = -half / (norm(state.residual) or 1.0) * state.residual
            share = min(1.0, _CORRECTION_ROOM * point.room(normal, downhill))
            return Step(normal + share * downhill, "gradient", normal, change)

    return guarded


def shortened_normal(point: Point, newton: Array, fraction: float) -> tuple[Array, float]:
    """A fraction of the least-norm step, and the change it makes to the linearised violation."""
    normal, geometry = fraction * newton, point.geometry
    if geometry.full_rank:
        # As a difference of norms this would be lost to rounding when the fraction is small.
        return normal, -fraction * point.violation
    return normal, violation_change(point, normal)


def dogleg_normal(point: Point, radius: float) -> tuple[Array, float]:
    """The dogleg step for ``|c + G @ step|`` within the radius and the limits, and that norm's change."""
    newton = point.geometry.least_norm(point.c)
    whole = norm(newton) <= radius
    if point.limits:
        share = _WHOLE_NORMAL_ROOM if whole else _NORMAL_ROOM
        box = Box(share * point.allowed.lower, share * point.allowed.upper)
        if not (whole and box.contains(newton)):
            normal = confined_normal(point, point.c, radius, box)
            return normal, violation_change(point, normal)
    if whole:
        return shortened_normal(point, newton, 1.0)
    normal = dogleg(point.geometry, point.c, newton, radius)
    return normal, violation_change(point, normal)


def second_order_correction(point: Point, step: Step, trial: Point) -> Array:
    """The shortest step that undoes the constraints' departure from their linear model."""
    geometry = point.geometry
    departure = trial.stepped_c - point.c - geometry.jacobian @ step.vector
    if not point.limits:
        return geometry.least_norm(departure)
    allowed = point.allowed
    taken = allowed.clip(step.vector if step.correction is None else step.vector + step.correction)
    left = Box(_CORRECTION_ROOM * (allowed.lower - taken), _CORRECTION_ROOM * (allowed.upper - taken))
    return confined_normal(point, departure, math.inf, left)
