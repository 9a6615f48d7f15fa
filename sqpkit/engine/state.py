"""What is known at the current iterate."""

from __future__ import annotations

import math
import operator
from typing import Any, NamedTuple, TypeVar

from sqpkit.engine.handover import Handover, SharedScalars
from sqpkit.engine.records import Estimate, Step, Verdict
from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.points.point import Point
from sqpkit.problem.points.scaled_point import in_units

R = TypeVar("R")


class Snapshot(NamedTuple):
    """An assessed `State`, to return to. What components hand over or record is no part of it."""

    point: Point
    iteration: int
    radius: float
    value: float
    value_error: float
    step: Step | None
    verdict: Verdict | None
    failure: str | None
    merit_parameter: float
    barrier_weight: float
    gradient: Estimate
    slope: Array
    multipliers: Array
    residual: Array
    stationarity: float
    kkt: float
    model: Curvature | None
    curvature: Curvature
    tangent: TangentSpace


_READ = operator.attrgetter(*Snapshot._fields)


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

    def __init__(self, point: Point, tol: float | None = None) -> None:
        self.point, self._tol = point, tol
        self.iteration = 0
        """How many iterations have ended."""
        self.radius = math.nan
        """The trust radius or step size (Delta)."""
        self.value = math.nan
        """The latest estimate of the objective here; NaN for a method that never evaluates it."""
        self.value_error = math.nan
        """Its standard error, if that was measured."""
        self.earlier_decrease = 0.0
        """What the objective fell by in the runs that this one resumes."""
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
        self.model: Curvature | None = None
        """What the Hessian strategy last returned: the Lagrangian's Hessian in the user's variables."""
        self.handover = Handover()
        """What one hook point tells another within an iteration."""
        self.shared = SharedScalars(self.handover)
        """Scalars by name, `handover`'s among them; declare your own in ``gives`` and ``needs``."""
        self._records: dict[type, Any] = {}

    @property
    def x(self) -> Array:
        """The iterate; read-only."""
        return self.point.x

    @property
    def target(self) -> float:
        """The residual to aim for: tol, unless the stopping rule waits for another, as it does under rtol."""
        return self.handover.target or self._tol or 0.0

    @property
    def allowed_violation(self) -> float:
        """The infeasibility to aim for: tol, unless the stopping rule judges each row in its own scale."""
        allowed = self.handover.allowed_violation
        return (self._tol or 0.0) if allowed is None else allowed

    @property
    def feasible(self) -> bool:
        """Whether the iterate is within `allowed_violation`."""
        return self.point.infeasibility <= self.allowed_violation

    def record(self, kind: type[R]) -> R:
        """The run's one instance of a class that several components share, made by ``kind()``."""
        if kind not in self._records:
            self._records[kind] = kind()
        return self._records[kind]

    def snapshot(self) -> Snapshot:
        """The iterate and its model as they are now."""
        return Snapshot._make(_READ(self))

    def restore(self, snapshot: Snapshot) -> None:
        """Return to a `snapshot`."""
        for name, value in zip(Snapshot._fields, snapshot, strict=True):
            setattr(self, name, value)

    def reweigh(self, barrier_weight: float, along: Array | None = None) -> None:
        """Change the barrier weight, and the working model with it.

        With ``along``, the barrier's curvature is chosen so that the model is exact for it at that step.
        """
        if along is None or barrier_weight != self.barrier_weight:
            self.barrier_weight = barrier_weight
            self._derive()
        if self.model is not None and along is None:
            self.set_curvature(self.model)
        elif self.model is not None and along is not None:
            self.curvature = self.point.secant_curvature(self.model, barrier_weight, along)
            self.tangent = TangentSpace(self.point.geometry, self.curvature)

    def rescale(
        self, units: Array, bounds: Box, objective: float = 1.0, *, start: Array | None = None
    ) -> None:
        """Work in these units of the variables and objective from now on. All parts must be "scalable".

        Before the first estimate, ``start`` replaces x, once it is pushed off the bounds in the new units.
        """
        self.point = in_units(self.point, units, bounds, objective, warm=self.iteration > 0, start=start)
        if self.model is not None:
            self.set_gradient(self.gradient)
            self.set_curvature(self.model)

    def set_gradient(self, gradient: Estimate) -> None:
        """For the engine: take the oracle's estimate, and derive the first-order fields from it."""
        self.gradient = gradient
        self._derive()
        if self.slope is gradient.value:
            self.kkt = self.stationarity
        else:
            # Under noise the decision is whether to test, which needs a residual well within the target.
            level = self.target / 2 if gradient.error > 0 else self.target
            self.kkt = self.point.kkt(gradient.value, level or None)

    def _derive(self) -> None:
        self.slope, self.multipliers, self.residual = self.point.split(
            self.gradient.value, self.barrier_weight
        )
        self.stationarity = math.hypot(norm(self.residual), self.point.violation)

    def set_curvature(self, model: Curvature) -> None:
        """Take the Hessian strategy's model, or a better one, and lift it to working coordinates."""
        if self.point.constraints.large and model.matrix is None:
            # This takes one product, so NaN in it rejects the step that led here, as in a matrix.
            _ = model.terms
        self.model = model
        self.curvature = self.point.lift_curvature(
            model, self.multipliers, self.barrier_weight, self.gradient.value
        )
        self.tangent = TangentSpace(self.point.geometry, self.curvature)
