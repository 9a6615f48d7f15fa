"""A point, with everything about it that is known exactly."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.ldl import Orderings
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.jacobians import columns
from sqpkit.problem.constraints.stacked import Constraints


class Point:
    """An iterate or a trial point of an equality-constrained problem.

    Steps live in *working* coordinates, in which every constraint is an equality. Here those are the user's
    variables and the maps between the two do nothing; with bounds or inequalities they are scaled variables
    and slacks. A component that goes through these methods works with both.
    """

    barrier = 0.0
    """The barrier terms at unit weight. Each grows as minus the logarithm of the distance to its limit."""
    limits = 0
    """How many limits the barrier guards: finite bounds, and finite sides of inequalities."""

    units: Array | float = 1.0
    """What a working step of 1 changes each variable by, far from its limits."""

    def __init__(
        self,
        constraints: Constraints,
        x: Array,
        geometry: Geometry | None = None,
        orderings: Orderings | None = None,
    ) -> None:
        x.setflags(write=False)
        self.x = x
        """The user's variables; read-only."""
        self.c = constraints.values(x) - constraints.lower
        """The working constraint values, zero where feasible."""
        self.stepped_c = self.c
        """`c` as the step to this point left it, before any slack was reset. A correction starts from it."""
        self.violation = norm(self.c)
        """The norm of `c`."""
        self.constraints = constraints
        self._geometry = geometry
        self._orderings = Orderings() if orderings is None and constraints.large else orderings

    @property
    def geometry(self) -> Geometry:
        """The working Jacobian, factored on first use."""
        if self._geometry is None:
            self._geometry = self.constraints.factor(self.constraints.jacobian(self.x), self._orderings)
        return self._geometry

    @property
    def infeasibility(self) -> float:
        """The 2-norm of the amounts by which the user's constraints are violated."""
        return self.violation

    @property
    def largest_violation(self) -> float:
        """The most by which any of the user's constraints is violated."""
        return float(np.abs(self.c).max(initial=0.0))

    def move(self, step: Array) -> Point:
        """The point that a working step leads to."""
        kept = self._geometry if self.constraints.linear else None
        return Point(self.constraints, self.x + step, kept, self._orderings)

    def like(self, other: Point) -> Point:
        """Another point of this run in this one's units, so that the same multipliers serve both."""
        return other

    def displacement(self, steps: Array) -> Array:
        """The change in the user's variables that a working step (or each row) makes."""
        return steps

    @property
    def allowed(self) -> Box:
        """The least and the greatest value of each entry of a working step that keeps clear of the limits."""
        return Box.parse(None, len(self.x))

    def geometry_of(self, entries: NDArray[np.bool_]) -> Geometry:
        """The geometry of these columns of the working Jacobian, for steps that hold the other entries."""
        return self.constraints.factor(columns(self.geometry.jacobian, entries), self._orderings, "held")

    def room(self, start: Array, direction: Array) -> float:
        """The largest t for which the working step ``start + t * direction`` keeps clear of the limits."""
        return math.inf

    def lift(self, gradient: Array, barrier_weight: float = 0.0) -> Array:
        """The working gradient for an objective gradient (or one for each row), barrier terms included."""
        return gradient

    def split(self, gradient: Array, barrier_weight: float) -> tuple[Array, Array, Array]:
        """The working gradient, its least-squares multipliers, and its part in the null space."""
        slope = self.lift(gradient, barrier_weight)
        return slope, *self.geometry.split(slope)

    def secant_curvature(self, curvature: Curvature, barrier_weight: float, step: Array) -> Curvature:
        """Like `lift_curvature`, but with a quadratic model of the barrier that is exact at ``step``."""
        return curvature

    def lift_curvature(
        self, curvature: Curvature, multipliers: Array, barrier_weight: float, gradient: Array | None = None
    ) -> Curvature:
        """The working curvature for a Lagrangian Hessian in the user's variables.

        With the objective's ``gradient``, the barrier's share is the primal-dual one.
        """
        return curvature

    def lagrangian_gradient(self, gradient: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient at working multipliers, in the user's variables."""
        return gradient + multipliers @ self.geometry.jacobian

    def constraint_curvature(self, multipliers: Array) -> Curvature | None:
        """The constraints' share of the Lagrangian Hessian in the user's variables; None stands for zero."""
        return self.constraints.curvature(self.x, multipliers)

    def kkt(self, gradient: Array, against: float | None = None) -> float:
        """The KKT residual of the user's problem, were this the objective gradient.

        If it is only to be compared ``against`` a tolerance, a large problem with limits may save the work of
        finding the best multipliers: the answer is then too high, but on the right side of the tolerance.
        """
        return math.hypot(norm(self.geometry.project(gradient)), self.violation)

    def working_kkt(self, gradient: Array, kkt: float) -> float:
        """The residual ``kkt`` as it is in working units, where it has those of the objective."""
        return kkt

    def looseness(self, gradient: Array) -> float:
        """How far the point is from the limits that hold it: the norm of min(|multiplier|, distance)."""
        return 0.0

    def violation_slope(self, reach: float) -> float:
        """The share of the violation that a move of x by ``reach`` would remove, to first order."""
        return norm(self.c @ self.geometry.jacobian) / self.violation * reach / self.violation

    def exposed(self, gradient: Array, errors: Array) -> Array:
        """The part of each row of ``errors`` that can change the residual at this gradient.

        One linear map is applied to all rows. They stand for the gradient's uncertainty, in that their outer
        products sum to its covariance; a limit hides errors only if they cannot flip its multiplier's sign.
        """
        return self.geometry.project(errors)

    def multipliers(self, gradient: Array) -> tuple[Array, Array]:
        """The multipliers of the user's constraint rows and of the bounds."""
        return self.geometry.multipliers(gradient), np.zeros(len(self.x))
