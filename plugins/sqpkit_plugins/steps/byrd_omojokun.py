"""The step of `auto`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import attrs

from sqpkit.plugin import Array, NonFinite, Point, State, Step, TangentSpace, norm, option
from sqpkit_plugins.models.duals import Duals, curvature_multipliers
from sqpkit_plugins.models.violation import violation_change, violation_slope
from sqpkit_plugins.steps.composite import Composite, despite_nan, dogleg_normal, second_order_correction
from sqpkit_plugins.steps.primal_dual import PrimalDual
from sqpkit_plugins.steps.subproblems.cauchy import eigen_point

_FLAT = 1e-8
_LEAST_NORMAL = 0.2
_LEAST_COVERED = 0.3
"""The least share of the Newton step worth taking. Shorter ones can jam against a limit, or crawl."""
_SHORTEST = 0.01
"""The same for a line search, which has failed if four rejections in a row have not ended it."""
_GOOD_RATIO = 0.75
_CORRECTION_ROOM = 0.9


@attrs.define
class ByrdOmojokun(Composite):
    """A dogleg step toward feasibility, then a tangential step, bent to follow the constraints' curvature.

    A large problem with limits first tries primal-dual Newton steps on the sparse KKT matrix.
    """

    name = "byrd-omojokun"
    gives = ("trust-region", "leaves-saddles", "inequalities", "scalable")

    normal_share: float = option(
        0.8, "The share of the radius that the normal step may use.", above=0, below=1
    )
    corrections: int = option(2, "The most second-order corrections; they cost no samples.", at_least=0)

    @despite_nan
    def compute(self, state: State) -> Step:
        self.barrier.update(state)
        point, radius = state.point, state.radius
        if escape := self._escape(state):
            return escape
        if point.limits and state.tangent.factorable and (direct := self._direct(state)):
            return direct
        normal, change = dogleg_normal(point, self.normal_share * radius)
        if point.limits and not state.feasible and change < 0:
            with contextlib.suppress(NonFinite):
                normal, change = _to_valley_floor(point, normal, change)
        rest = radius * math.sqrt(1 - (norm(normal) / radius) ** 2)
        eigen = self._at_saddle(state)
        vector = normal + self.tangential(state, normal, rest, eigen=eigen)
        step = Step(vector, "eigen" if eigen else "gradient", normal, change)
        self._bend(point, step, lambda trial: second_order_correction(point, step, trial))
        return step

    def correct(self, state: State, step: Step, trial: Point) -> Step | None:
        """Sampled constraints are modelled as linear, so their curvature shows only at the trial point."""
        if "problem:sampled-constraints" not in self.run.features:
            return None
        correction = second_order_correction(state.point, step, trial)
        if not 1e-3 * norm(step.vector) < norm(correction) <= 0.5 * norm(step.vector):
            return None
        return attrs.evolve(step, correction=correction + (0 if step.correction is None else step.correction))

    def _at_saddle(self, state: State) -> bool:
        # On the large-scale path an eigenvector is dear, so it is sought only where the run would stop.
        return state.kkt <= state.target and state.tangent.lowest[0] < 0

    def _direct(self, state: State) -> Step | None:
        """The primal-dual Newton step, unless it is cut so short that only the composite step is safe."""
        point, tol = state.point, state.target
        if state.kkt <= tol and point.looseness(state.gradient.value) <= tol and self._at_saddle(state):
            return None
        path = PrimalDual(state, tol)
        if path.covered < _LEAST_COVERED and not (path.at_radius and _may_be_cut(state, path)):
            return None
        state.reweigh(path.weight, along=path.step)
        step = Step(path.step, "newton", None, violation_change(point, path.step))
        expected = path.multipliers(curvature_multipliers(state))
        linear = point.c + point.geometry.jacobian @ path.step

        def correct(trial: Point) -> Array:
            taken = step.vector if step.correction is None else step.vector + step.correction
            departure = trial.stepped_c - linear
            if step.correction is None and expected is not None:
                state.record(Duals).expect(step, expected, departure)
            correction = path.correction(departure)
            return min(1.0, _CORRECTION_ROOM * point.room(taken, correction)) * correction

        self._bend(point, step, correct)
        return step

    def _bend(self, point: Point, step: Step, correct: Callable[[Point], Array]) -> None:
        """Correct before any sample is drawn: the Lagrangian's Hessian predicts the corrected step."""
        if not len(point.c):
            return
        length, total = norm(step.vector), step.vector
        with contextlib.suppress(NonFinite):
            trial = point.move(total)
            for _ in range(self.corrections):
                correction = correct(trial)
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
        if state.feasible or violation_slope(point, state.radius) > _FLAT:
            return None
        weights = point.c / point.violation
        curvature = point.constraint_curvature(weights)
        if curvature is None:
            return None
        tangent = TangentSpace(point.geometry, point.lift_curvature(curvature, 0 * weights, 0.0))
        bend = -tangent.lowest[0]
        if bend * max(1.0, norm(point.x / point.units)) ** 2 <= 1e-4 * point.violation:
            return None
        length = min(state.radius, math.sqrt(point.violation / bend))
        vector = eigen_point(tangent, state.residual, length)
        if point.limits:
            # A limit may block the downhill way. The violation falls both ways alike.
            rooms = [min(1.0, point.room(0 * vector, way)) for way in (vector, -vector)]
            share = rooms[0] if rooms[0] >= rooms[1] else -rooms[1]
            vector, length = share * vector, abs(share) * length
        return Step(vector, "feasibility", 0 * vector, -bend * length**2 / 2)


def _may_be_cut(state: State, path: PrimalDual) -> bool:
    """Whether a Newton step is worth taking however short the radius cuts it."""
    step, verdict = state.step, state.verdict
    if not (step and verdict) or (step.kind == "newton" and verdict.accepted and verdict.ratio > _GOOD_RATIO):
        # The radius is about to grow, so the step's direction need not suit it.
        return True
    # On a convex model this is a line search, which ill-conditioning does not slow.
    return path.convex and path.covered > _SHORTEST


def _to_valley_floor(point: Point, normal: Array, change: float) -> tuple[Array, float]:
    """Shorten a normal step that overshoots the least violation along it, or steps would zigzag."""
    miss = norm(point.move(normal).stepped_c) - point.violation - change
    if 2 * miss <= -change:
        return normal, change
    # A parabola that asks for much less is not to be trusted; then it is the radius that must shrink.
    normal = max(-change / (2 * miss), _LEAST_NORMAL) * normal
    return normal, violation_change(point, normal)
