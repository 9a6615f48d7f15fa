"""A point whose working coordinates are in units that a component chose."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.compressed import row_lengths
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import Geometry
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.rescaled import Remembered, Rescaled
from sqpkit.problem.points.interior_point import InteriorPoint, Twin
from sqpkit.problem.points.point import Point
from sqpkit.problem.points.slacks_and_barrier import Layout


class _Frame:
    """A unit for each variable, and for each row the length that its gradient at ``x`` has in those."""

    def __init__(self, point: Point, x: Array, box: Box, variables: Array, objective: float) -> None:
        constraints, limits = point.constraints, bool(point.limits) or box.bounded
        self.box, self.variables, self.objective = box, variables, objective
        self.original = Remembered(constraints, self.variables)
        ones = np.ones(constraints.size)
        lengths = row_lengths(Rescaled(self.original, self.variables, ones).jacobian(x / self.variables))
        if not lengths.all():
            # A row that is stationary here shows its size only in its violation.
            values = self.original.values(x)
            excess = np.abs(values - np.clip(values, constraints.lower, constraints.upper))
            lengths = np.where(lengths > 0, lengths, excess)
        self.rows = _power_of_two(np.where(lengths > 0, lengths, 1.0))
        self._rescaled = Rescaled(self.original, self.variables, self.rows)
        inner_box = Box(box.lower / self.variables, box.upper / self.variables)
        self._layouts = (Layout(self.original, box), Layout(self._rescaled, inner_box)) if limits else None

    def plain(self, x: Array, inner: Point) -> Point:
        if not (self._layouts and isinstance(inner, InteriorPoint)):
            return Point(self.original, x)
        twin = Twin(inner, self.variables, self.rows)
        return InteriorPoint(self._layouts[0], x, orderings=inner.orderings, twin=twin)

    def inner(self, x: Array, *, warm: bool) -> Point:
        y = x / self.variables
        return InteriorPoint(self._layouts[1], y, warm=warm) if self._layouts else Point(self._rescaled, y)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(values)))


def in_units(
    point: Point, units: Array, box: Box, objective: float = 1.0, *, warm: bool, start: Array | None = None
) -> Point:
    """The same point with these units for its variables. See `InteriorPoint` for ``warm``.

    If it was pushed there from ``start``, it is pushed anew in these units.
    """
    x, units = point.x, _power_of_two(units)
    if start is not None and start is not x:
        x = units * Box(box.lower / units, box.upper / units).inside(start / units)
    frame = _Frame(point, x, box, units, objective)
    return ScaledPoint(frame, frame.inner(x, warm=warm), x)


class ScaledPoint(Point):
    """Steps, slacks and the barrier are those of a point in ``x / units``, with rows of length about 1.

    Gradients and Hessians come in the user's variables as ever, and the residual is the user's problem's.
    """

    units: Array

    def __init__(self, frame: _Frame, inner: Point, x: Array | None = None) -> None:
        self.x = frame.variables * inner.x if x is None else x
        self.x.setflags(write=False)
        self._frame, self._inner, self.constraints, self.units = frame, inner, frame.original, frame.variables
        self.c, self.stepped_c, self.violation = inner.c, inner.stepped_c, inner.violation
        self.barrier, self.limits = inner.barrier, inner.limits

    @cached_property
    def _plain(self) -> Point:
        return self._frame.plain(self.x, self._inner)

    @property
    def geometry(self) -> Geometry:
        return self._inner.geometry

    @property
    def infeasibility(self) -> float:
        return self._plain.infeasibility

    @property
    def largest_violation(self) -> float:
        return self._plain.largest_violation

    @property
    def allowed(self) -> Box:
        return self._inner.allowed

    def move(self, step: Array) -> Point:
        return ScaledPoint(self._frame, self._inner.move(step))

    def like(self, other: Point) -> Point:
        if isinstance(other, ScaledPoint) and other.units is self.units:
            return other
        return ScaledPoint(self._frame, self._frame.inner(other.x, warm=True), other.x)

    def displacement(self, steps: Array) -> Array:
        return self._inner.displacement(steps) * self.units

    def geometry_of(self, entries: NDArray[np.bool_]) -> Geometry:
        return self._inner.geometry_of(entries)

    def room(self, start: Array, direction: Array) -> float:
        return self._inner.room(start, direction)

    def lift(self, gradient: Array, barrier_weight: float = 0.0) -> Array:
        return self._inner.lift(gradient * self.units, barrier_weight)

    def lift_curvature(
        self, curvature: Curvature, multipliers: Array, barrier_weight: float, gradient: Array | None = None
    ) -> Curvature:
        gradient = None if gradient is None else gradient * self.units
        return self._inner.lift_curvature(curvature.scaled(self.units), multipliers, barrier_weight, gradient)

    def secant_curvature(self, curvature: Curvature, barrier_weight: float, step: Array) -> Curvature:
        return self._inner.secant_curvature(curvature.scaled(self.units), barrier_weight, step)

    def split(self, gradient: Array, barrier_weight: float) -> tuple[Array, Array, Array]:
        return self._inner.split(gradient * self.units, barrier_weight)

    def lagrangian_gradient(self, gradient: Array, multipliers: Array) -> Array:
        return self._inner.lagrangian_gradient(gradient * self.units, multipliers) / self.units

    def constraint_curvature(self, multipliers: Array) -> Curvature | None:
        return self._plain.constraint_curvature(multipliers / self._frame.rows)

    def violation_slope(self, reach: float) -> float:
        return self._inner.violation_slope(reach)

    def kkt(self, gradient: Array, against: float | None = None) -> float:
        return self._plain.kkt(gradient, against)

    def working_kkt(self, gradient: Array, kkt: float) -> float:
        unit = self._frame.objective
        return unit * self._inner.kkt(gradient * self.units / unit, 0.0)

    def looseness(self, gradient: Array) -> float:
        return self._plain.looseness(gradient)

    def exposed(self, gradient: Array, errors: Array) -> Array:
        return self._plain.exposed(gradient, errors)

    def multipliers(self, gradient: Array) -> tuple[Array, Array]:
        return self._plain.multipliers(gradient)
