"""Exact values of a problem, for scoring. A solver never sees them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.finite_differences import difference_jacobian
from sqpkit.problem.constraints.stacked import Constraints
from sqpkit.problem.inputs import as_start
from sqpkit.problem.objective.sampler import EVERYTHING, Sampler
from sqpkit.problem.objective.source import Objective, Order, Tally
from sqpkit.problem.points.point import Point


class Truth:
    """The objective without its noise, and the true residuals. Derivatives it lacks are differenced."""

    def __init__(
        self,
        objective: Objective,
        box: Box,
        locate: Callable[[Array], Point],
        constraints: Constraints,
        sampled: NDArray[np.intp] | None = None,
    ) -> None:
        self.constraints = constraints
        """All rows, the sampled ones without their noise."""
        self._sampled = sampled
        self._traits = objective.traits
        # An exact answer does not depend on the generator; a finite sum merely asks for one.
        self._sampler = Sampler(objective.source(len(box.lower), Tally()), np.random.default_rng(0))
        self._box, self._locate, self._large = box, locate, constraints.large

    def value(self, x: Array) -> float:
        """The objective."""
        return float(self._exact(0, x))

    def gradient(self, x: Array) -> Array:
        """The objective's gradient."""
        if "gradient" in self._traits:
            return self._exact(1, x)
        return difference_jacobian(lambda point: self._exact(0, point), x, self._box, self._sampler.precision)

    def hessian(self, x: Array) -> Curvature:
        """The objective's Hessian."""
        if "hessian" in self._traits:
            return self._sampler.curvature(x, EVERYTHING) if self._large else Curvature(self._exact(2, x))
        columns = difference_jacobian(self.gradient, x, self._box, self._sampler.precision ** (2 / 3))
        return Curvature((columns + columns.T) / 2)

    def kkt(self, at: Array | Point) -> float:
        """The KKT residual, which ``tol`` bounds.

        Outside the bounds it is that of the nearest point within them, with the distance as a violation.
        """
        point = self._point(at)
        outside = 0.0 if isinstance(at, Point) else norm(as_start(at) - point.x)
        return math.hypot(point.kkt(self.gradient(point.x)), outside)

    def feasible(self, at: Array | Point) -> bool:
        """Whether every sampled inequality holds, with no tolerance. A success vouches for this too."""
        if (rows := self._sampled) is None:
            return True
        values = self.constraints.values(at.x if isinstance(at, Point) else self._box.clip(as_start(at)))[
            rows
        ]
        lower, upper = self.constraints.lower[rows], self.constraints.upper[rows]
        return bool((((lower <= values) & (values <= upper)) | (lower == upper)).all())

    def negative_curvature(self, at: Array | Point) -> float:
        """How far below zero the reduced Lagrangian Hessian's smallest eigenvalue lies (tau-plus)."""
        point = self._point(at)
        gradient = self.gradient(point.x)
        multipliers = point.geometry.multipliers(point.lift(gradient))
        curvature = self.hessian(point.x) + point.constraint_curvature(multipliers)
        tangent = TangentSpace(point.geometry, point.lift_curvature(curvature, multipliers, 0.0, gradient))
        return max(0.0, -tangent.lowest[0])

    def _point(self, at: Array | Point) -> Point:
        if isinstance(at, Point):
            # A run's point holds only a model of the sampled rows.
            return at if self._sampled is None else self._locate(at.x)
        return self._locate(self._box.clip(as_start(at)))

    def _exact(self, order: Order, x: Array) -> Array:
        draws = self._sampler.combination(order, (np.asarray(x, dtype=float),), None)
        if draws.remaining == math.inf:
            raise ProblemError(
                "true values are needed, but the objective is random. Pass its exact form: "
                "sqpkit.Problem(..., exact=sqpkit.Problem(f, x0, jac=g))"
            )
        return draws.mean(EVERYTHING)
