"""The SQP direction of line-search methods, and the step along it."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from sqpkit.plugin import (
    Array,
    Curvature,
    State,
    Step,
    StepComputer,
    SubproblemSolver,
    TangentSpace,
    choice,
    norm,
    option,
)
from sqpkit_plugins.models.line_search import merit_norm
from sqpkit_plugins.models.violation import violation_change


class Direction(NamedTuple):
    """The solution d of the SQP system, and what the merit function's parameter needs to know of it."""

    vector: Array
    normal: Array
    bend: float
    """``max(d.H.d, 0)``, for the convexified H."""
    excess: float
    """``g.d + bend`` (q)."""
    reduction: float
    """What the whole of d takes off the linearised violation, in the norm of `merit_norm`."""


@attrs.define
class Newton(StepComputer):
    """The SQP direction times the step size, with the Hessian made positive definite on the null space.

    It gives "line-search": the step is ``state.radius`` times a direction, whose ``excess`` and ``reduction``
    are in ``state.handover``.
    """

    name = "newton"
    needs: ClassVar[tuple[str, ...]] = ("radius:step-size",)
    gives: ClassVar[tuple[str, ...]] = ("line-search",)

    subproblem: SubproblemSolver = choice(
        "subproblem",
        {"name": "automatic", "large": {"name": "steihaug", "tolerance": 1e-6}},
        "Solves for the part of the direction in the null space.",
    )
    least_curvature: float = option(
        1e-4, "The least eigenvalue on the null space, as a share of the Hessian's norm.", above=0, at_most=1
    )

    def compute(self, state: State) -> Step:
        direction = self.direction(state)
        state.handover.excess, state.handover.reduction = direction.excess, direction.reduction
        return Step(state.radius * direction.vector, "newton", state.radius * direction.normal)

    def direction(self, state: State) -> Direction:
        """Solve the SQP system by parts: the least-norm step, then the minimiser in the null space."""
        point, geometry = state.point, state.point.geometry
        normal = geometry.least_norm(point.c)
        pull = state.curvature @ normal
        gradient = geometry.project(state.residual + pull)
        tangent, least = self._convexified(state)
        # No minimiser is longer than the gradient over the least eigenvalue, so this radius does not bind.
        reach = 2 * norm(gradient) / least
        tangential = self.subproblem.solve(tangent, gradient, reach) if reach else np.zeros_like(normal)
        vector = normal + tangential
        cross = float(pull.dot(vector))
        bend = cross + float(tangential.dot(pull + tangent.curvature @ tangential))
        # The tangential terms of g.d + d.H.d cancel. Summed, their rounding would swamp it where c is tiny.
        excess = float(state.slope.dot(normal)) + cross + max(-bend, 0.0)
        reduction = merit_norm(point, point.c) if geometry.full_rank else -violation_change(point, normal)
        return Direction(vector, normal, max(bend, 0.0), excess, reduction)

    def _convexified(self, state: State) -> tuple[TangentSpace, float]:
        """The model, shifted if need be, and a positive lower bound on its eigenvalues in the null space."""
        tangent, size = state.tangent, state.curvature.size
        if "hessian:convex" in self.run.features:
            return tangent, 1e-12 * state.curvature.norm
        floor = self.least_curvature * state.curvature.norm or 1.0
        lowest = tangent.lowest[0]
        if lowest >= floor:
            return tangent, floor
        shift = max(-lowest, floor) - lowest
        dense = tangent.geometry.basis is not None
        term = Curvature(shift * np.eye(size)) if dense else Curvature.diagonal(np.full(size, shift))
        return TangentSpace(tangent.geometry, state.curvature + term), lowest + shift
