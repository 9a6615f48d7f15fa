"""What is known at the current iterate."""

from __future__ import annotations

import math

from sqpkit.engine.records import Estimate, Step, Verdict
from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.points.point import Point


class State:
    """The iterate and the local model. Components read it; each field says who may write it."""

    gradient: Estimate
    """The objective's gradient in the user's variables (g-bar)."""
    slope: Array
    """The gradient in working coordinates: what a step is multiplied with."""
    multipliers: Array
    """The least-squares multipliers of the working constraints (lambda-bar)."""
    residual: Array
    """The working Lagrangian gradient: `slope` projected on the null space."""
    stationarity: float
    """The norm of `residual` and the working constraint values together."""
    kkt: float = math.nan
    """The estimated residual of the user's problem. With only equalities it equals `stationarity`."""
    curvature: Curvature
    """The model Hessian in working coordinates (H-bar)."""
    tangent: TangentSpace
    """`curvature` restricted to the null space."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.iteration = 0
        """How many iterations have ended."""
        self.radius = math.nan
        """The trust radius or step size (Delta)."""
        self.value = math.nan
        """The latest estimate of the objective here; NaN for a method that never evaluates it."""
        self.step: Step | None = None
        """The last trial step."""
        self.verdict: Verdict | None = None
        """What became of it."""
        self.failure: str | None = None
        """Why the last trial point could not be evaluated, if so."""
        self.merit_parameter = math.nan
        """Written by the acceptance test (mu-bar, or tau)."""
        self.barrier_weight = 0.0
        """The weight of ``point.barrier`` in the working objective; change it with `reweigh`."""
        self.shared: dict[str, float] = {}
        """Scalars that one component leaves for another; declare them in ``gives`` and ``needs``."""
        self._model: Curvature | None = None

    @property
    def x(self) -> Array:
        """The iterate; read-only."""
        return self.point.x

    def reweigh(self, barrier_weight: float) -> None:
        """Change the barrier weight, and the working model with it."""
        self.barrier_weight = barrier_weight
        self.set_gradient(self.gradient)
        if self._model is not None:
            self.set_curvature(self._model)

    def set_gradient(self, gradient: Estimate) -> None:
        point = self.point
        geometry = point.geometry
        self.gradient = gradient
        self.slope = slope = point.lift(gradient.value, self.barrier_weight)
        self.multipliers = geometry.multipliers(slope)
        self.residual = geometry.project(slope)
        self.stationarity = math.hypot(norm(self.residual), point.violation)
        self.kkt = self.stationarity if slope is gradient.value else point.kkt(gradient.value)

    def set_curvature(self, model: Curvature) -> None:
        self._model = model
        self.curvature = self.point.lift_curvature(
            model, self.multipliers, self.barrier_weight, self.gradient.value
        )
        self.tangent = TangentSpace(self.point.geometry, self.curvature)
