"""The step of `auto`."""

from __future__ import annotations

import contextlib
import math

import attrs

from sqpkit.plugin import Array, NonFinite, Point, State, Step, TangentSpace, norm, option
from sqpkit_plugins.models.violation import violation_change, violation_slope
from sqpkit_plugins.steps.composite import Composite, dogleg_normal, second_order_correction
from sqpkit_plugins.steps.subproblems.cauchy import eigen_point

_FLAT = 1e-8
_LEAST_NORMAL = 0.2


@attrs.define
class ByrdOmojokun(Composite):
    """A dogleg step toward feasibility, then a tangential step, bent to follow the constraints' curvature."""

    name = "byrd-omojokun"
    gives = ("trust-region", "leaves-saddles", "inequalities")

    normal_share: float = option(
        0.8, "The share of the radius that the normal step may use.", above=0, below=1
    )
    corrections: int = option(2, "The most second-order corrections; they cost no samples.", at_least=0)

    def compute(self, state: State) -> Step:
        self.barrier.update(state)
        point, radius = state.point, state.radius
        if escape := self._escape(state):
            return escape
        normal, change = dogleg_normal(point, self.normal_share * radius)
        if point.limits and point.infeasibility > self.run.tol and change < 0:
            with contextlib.suppress(NonFinite):
                normal, change = _to_valley_floor(point, normal, change)
        rest = radius * math.sqrt(1 - (norm(normal) / radius) ** 2)
        # On the large-scale path an eigenvector is dear, so it is sought only where the run would stop.
        eigen = state.kkt <= self.run.tol and state.tangent.lowest[0] < 0
        vector = normal + self.tangential(state, normal, rest, eigen=eigen)
        step = Step(vector, "eigen" if eigen else "gradient", normal, change)
        with contextlib.suppress(NonFinite):
            self._bend(point, step)
        return step

    def _bend(self, point: Point, step: Step) -> None:
        """Correct before any sample is drawn: the Lagrangian's Hessian predicts the corrected step."""
        if not len(point.c):
            return
        length, total = norm(step.vector), step.vector
        trial = point.move(total)
        for _ in range(self.corrections):
            correction = second_order_correction(point, step, trial)
            if not 1e-13 * length < norm(correction) <= 0.5 * length:
                return
            total = total + correction
            closer = point.move(total)
            if norm(closer.stepped_c) >= norm(trial.stepped_c):
                return
            trial, step.correction = closer, total - step.vector

    def _escape(self, state: State) -> Step | None:
        """Where the violation is stationary but not least, a step along its negative curvature."""
        point = state.point
        if point.infeasibility <= self.run.tol or violation_slope(point, state.radius) > _FLAT:
            return None
        weights = point.c / point.violation
        curvature = point.constraint_curvature(weights)
        if curvature is None:
            return None
        tangent = TangentSpace(point.geometry, point.lift_curvature(curvature, 0 * weights, 0.0))
        bend = -tangent.lowest[0]
        if bend * max(1.0, norm(point.x)) ** 2 <= 1e-4 * point.violation:
            return None
        length = min(state.radius, math.sqrt(point.violation / bend))
        vector = eigen_point(tangent, state.residual, length)
        if point.limits:
            # A limit may block the downhill way. The violation falls both ways alike.
            rooms = [min(1.0, point.room(0 * vector, way)) for way in (vector, -vector)]
            share = rooms[0] if rooms[0] >= rooms[1] else -rooms[1]
            vector, length = share * vector, abs(share) * length
        return Step(vector, "feasibility", 0 * vector, -bend * length**2 / 2)


def _to_valley_floor(point: Point, normal: Array, change: float) -> tuple[Array, float]:
    """Shorten a normal step that overshoots the least violation along it, or steps would zigzag."""
    miss = norm(point.move(normal).stepped_c) - point.violation - change
    if 2 * miss <= -change:
        return normal, change
    # A parabola that asks for much less is not to be trusted; then it is the radius that must shrink.
    normal = max(-change / (2 * miss), _LEAST_NORMAL) * normal
    return normal, violation_change(point, normal)
