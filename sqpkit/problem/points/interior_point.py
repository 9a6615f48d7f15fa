"""A point of a problem with bounds or inequalities."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from sqpkit.linalg.arrays import Array, Matrix, norm
from sqpkit.linalg.compressed import row_lengths
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.ldl import Orderings
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.jacobians import columns, with_slacks
from sqpkit.problem.points.kkt_residual import Fit, Residual
from sqpkit.problem.points.point import Point
from sqpkit.problem.points.slacks_and_barrier import Layout

_TO_BOUNDARY = 0.995
"""The share of its distance to a limit that one step may cover."""
_LOOSEST_SLACK = 100.0
"""The largest scale of a slack beside its row's length; a far limit must not spoil the conditioning."""
_RESET_WITHIN = 0.5
_LEAST_BEND = 0.2
"""The share of the barrier's own curvature that is kept. Under 1, so that a limit can be left quickly."""


class Twin(NamedTuple):
    """The same point in ``x / variables``, with its rows divided by ``rows``."""

    point: InteriorPoint
    variables: Array | float = 1.0
    rows: Array | float = 1.0


class InteriorPoint(Point):
    """Working coordinates are the free variables and the slacks, each scaled down near a limit.

    An inequality becomes the equality ``value(x) - slack == 0``, with its limits on the slack. The scale goes
    as the root of the distance, which keeps the primal-dual curvature of an active limit the size of its
    multiplier. ``slacks`` are those that a step led to; without them they are chosen afresh, and with
    ``warm`` as close to the rows' values as possible. A ``twin`` that is factored anyway lends its factors
    to the residual.
    """

    def __init__(
        self,
        layout: Layout,
        x: Array,
        slacks: Array | None = None,
        *,
        warm: bool = True,
        orderings: Orderings | None = None,
        twin: Twin | None = None,
    ) -> None:
        x.setflags(write=False)
        self.x, self.limits = x, layout.limits
        self._layout, self.constraints, self._geometry = layout, layout.constraints, None
        self._sparse = layout.constraints.large or layout.sparse
        self._orderings = Orderings() if orderings is None and self._sparse else orderings
        self._twin = twin
        self._split: tuple[Array, tuple[Array, Array, Array]] | None = None
        self._values = layout.constraints.values(x)
        if slacks is None:
            slacks = layout.first_slacks(self._values, warm=warm)
        self.stepped_c = self._mismatch(slacks)
        self._unknowns = np.concatenate([x[layout.free], self._reset(slacks)])
        self._distances = layout.distances(self._unknowns)
        self.c = self._mismatch(self._unknowns[layout.variables :])
        self.violation = norm(self.c)

    @property
    def orderings(self) -> Orderings | None:
        """The run's orderings, if its factorisations are sparse."""
        return self._orderings

    @cached_property
    def barrier(self) -> float:  # type: ignore[override]
        return float(np.sum(self._barrier_terms))

    @cached_property
    def _barrier_terms(self) -> Array:
        return self._layout.barrier_terms(self._distances)

    @cached_property
    def _barrier_slopes(self) -> Array:
        return self._layout.barrier_slopes(self._distances)

    def _mismatch(self, slacks: Array) -> Array:
        targets = self.constraints.lower.copy()
        targets[self._layout.slacked] = slacks
        return self._values - targets

    def _reset(self, slacks: Array) -> Array:
        """A slack takes its row's value unless that is much nearer a limit, so an idle row blocks no step."""
        layout = self._layout
        lower, upper = layout.lower[layout.variables :], layout.upper[layout.variables :]
        values = self._values[layout.slacked]
        clearance = np.minimum(values - lower, upper - values)
        return np.where(
            clearance >= _RESET_WITHIN * np.minimum(slacks - lower, upper - slacks), values, slacks
        )

    @cached_property
    def _jacobian(self) -> Matrix:
        return self.constraints.jacobian(self.x)

    @cached_property
    def _scale(self) -> Array:
        """The change in each unknown for a unit working step."""
        layout = self._layout
        near, gaps = np.split(self._distances.min(axis=0), [layout.variables])
        # A slack counts its distance in the units of x, and far from its limits hardly counts at all.
        lengths = row_lengths(columns(self._jacobian, layout.free))[layout.slacked] if len(gaps) else gaps
        loose = np.minimum(np.sqrt(gaps * (lengths + gaps)), _LOOSEST_SLACK * np.maximum(lengths, 1))
        return np.concatenate([np.sqrt(near / (1 + near)), loose])

    @property
    def geometry(self) -> Geometry:
        if self._geometry is None:
            layout, constraints = self._layout, self.constraints
            scale, slacks = np.split(self._scale, [layout.variables])
            jacobian = columns(self._jacobian, layout.free)
            working = with_slacks(jacobian, scale, layout.slacked, -slacks, large=constraints.large)
            self._geometry = constraints.factor(working, self._orderings)
        return self._geometry

    @cached_property
    def _excess(self) -> Array:
        """By how much each row lies above its upper limit, or below its lower one."""
        return self._values - np.clip(self._values, self.constraints.lower, self.constraints.upper)

    @property
    def infeasibility(self) -> float:
        return norm(self._excess)

    @property
    def largest_violation(self) -> float:
        return float(np.abs(self._excess).max(initial=0.0))

    def move(self, step: Array) -> Point:
        layout = self._layout
        unknowns = layout.clear(self._unknowns + self._scale * step)
        x = self.x.copy()
        x[layout.free] = unknowns[: layout.variables]
        return InteriorPoint(
            layout, layout.box.clip(x), unknowns[layout.variables :], orderings=self._orderings
        )

    def displacement(self, steps: Array) -> Array:
        layout = self._layout
        moves = (steps * self._scale)[..., : layout.variables]
        if layout.variables == len(self.x):
            return moves
        padded = np.zeros((*steps.shape[:-1], len(self.x)))
        padded[..., layout.free] = moves
        return padded

    @cached_property
    def _allowed(self) -> Box:
        below, above = _TO_BOUNDARY * self._layout.reach(self._unknowns) / self._scale
        return Box(-below, above)

    @property
    def allowed(self) -> Box:
        return self._allowed

    def room(self, start: Array, direction: Array) -> float:
        return float(self._allowed.times(start, direction).min(initial=math.inf))

    def lift(self, gradient: Array, barrier_weight: float = 0.0) -> Array:
        layout = self._layout
        lifted = np.zeros((*gradient.shape[:-1], len(self._unknowns)))
        lifted[..., : layout.variables] = gradient[..., layout.free]
        if self._sparse and not barrier_weight:
            return lifted * self._scale
        below, above = self._barrier_slopes
        return (lifted + barrier_weight * (above - below)) * self._scale

    def split(self, gradient: Array, barrier_weight: float) -> tuple[Array, Array, Array]:
        if not self._sparse:
            return super().split(gradient, barrier_weight)
        # All three are linear in the weight, so a new weight costs no solve.
        slope, multipliers, residual = (
            own + barrier_weight * barrier
            for own, barrier in zip(self.own_split(gradient), self._barrier_split, strict=True)
        )
        return slope, multipliers, residual

    def own_split(self, gradient: Array) -> tuple[Array, Array, Array]:
        """`split` without the barrier; the latest one is kept."""
        if self._split is None or not np.array_equal(self._split[0], gradient):
            self._split = gradient.copy(), super().split(gradient, 0.0)
        return self._split[1]

    @cached_property
    def _barrier_split(self) -> tuple[Array, Array, Array]:
        return super().split(np.zeros(len(self.x)), 1.0)

    def lift_curvature(
        self, curvature: Curvature, multipliers: Array, barrier_weight: float, gradient: Array | None = None
    ) -> Curvature:
        return self._lifted(curvature, lambda: self._barrier_bends(multipliers, barrier_weight, gradient))

    def secant_curvature(self, curvature: Curvature, barrier_weight: float, step: Array) -> Curvature:
        layout, before, move = self._layout, self._distances, self._scale * step
        after = layout.distances(self._unknowns + move)
        change = after - before
        # Over a short way the difference would be lost to rounding, and the second derivative is as good.
        short = np.abs(change) <= 1e-4 * before
        excess = layout.barrier_terms(after) - self._barrier_terms + self._barrier_slopes * change
        bends = np.where(short, layout.barrier_bends(before), 2 * excess / np.where(short, 1.0, change) ** 2)
        return self._lifted(curvature, lambda: barrier_weight * bends.sum(axis=0))

    def _lifted(self, curvature: Curvature, bends: Callable[[], Array]) -> Curvature:
        layout, scale = self._layout, self._scale
        count = layout.variables
        if self._sparse:
            # A step may replace this model before anything has used it.
            diagonal = cache(lambda: bends() * scale**2)

            def product(step: Array) -> Array:
                image = diagonal() * step
                image[:count] += scale[:count] * (curvature @ self.displacement(step))[layout.free]
                return image

            return Curvature(
                product,
                len(scale),
                terms=lambda: curvature.terms.lifted(layout.free, scale[:count], diagonal()),
            )
        matrix = np.diag(bends() * scale**2)
        matrix[:count, :count] += (
            curvature.dense()[layout.free][:, layout.free] * scale[:count] * scale[:count, None]
        )
        return Curvature(matrix)

    def _barrier_bends(self, multipliers: Array, weight: float, gradient: Array | None) -> Array:
        """Each limit's multiplier over its distance, but never much under the barrier's own curvature."""
        layout, distances = self._layout, self._distances
        if gradient is None and not weight:
            return np.zeros(distances.shape[1])
        bends = weight * layout.barrier_bends(distances)
        if gradient is None:
            return bends.sum(axis=0)
        pull = np.concatenate(
            [(gradient + multipliers @ self._jacobian)[layout.free], -multipliers[layout.slacked]]
        )
        # Each limit holds against the pull and against the barrier of the opposite limit.
        duals = np.array([pull, -pull]) + weight * self._barrier_slopes[::-1]
        return np.maximum(duals / distances, _LEAST_BEND * bends).sum(axis=0)

    def _signed(self, multipliers: Array) -> Array:
        """Working multipliers without those whose sign belongs to a missing limit."""
        constraints = self.constraints
        limit = np.where(multipliers > 0, constraints.upper, constraints.lower)
        return np.where(np.isfinite(limit), multipliers, 0.0)

    def lagrangian_gradient(self, gradient: Array, multipliers: Array) -> Array:
        return gradient + self._signed(multipliers) @ self._jacobian

    def constraint_curvature(self, multipliers: Array) -> Curvature | None:
        return self.constraints.curvature(self.x, self._signed(multipliers))

    @cached_property
    def _residual(self) -> Residual:
        box, constraints, slacked = self._layout.box, self.constraints, self._layout.slacked
        below, above = (
            np.abs(np.concatenate([self.x - bounds, np.where(slacked, self._values - limits, 0.0)]))
            for bounds, limits in ((box.lower, constraints.lower), (box.upper, constraints.upper))
        )
        return Residual(constraints, self._jacobian, below, above, self._orderings)

    def kkt(self, gradient: Array, against: float | None = None) -> float:
        if against is not None:
            # What the violation leaves of the level; zero if the level is out of reach.
            against = math.sqrt(max(0.0, against - self.infeasibility) * (against + self.infeasibility))
            unclear = self._sparse and len(self.c) and 0 < against < self._fit(gradient, 0.0).residual
            if unclear and self._least_residual(gradient) > against:
                against = 0.0
        return math.hypot(self._fit(gradient, against).residual, self.infeasibility)

    def _fit(self, gradient: Array, against: float | None) -> Fit:
        return self._residual.fit(gradient, lambda: self.central_multipliers(gradient), against)

    def _reported(self, gradient: Array) -> Fit:
        """The fit behind the residual last reported for this gradient, or else the best."""
        return self._fit(gradient, 0.0 if self._residual.knows(gradient) else None)

    def central_multipliers(self, gradient: Array) -> Array:
        """The working multipliers at the barrier weight for which this point is nearest to optimal."""
        if twin := self._twin:
            return twin.point.central_multipliers(gradient * twin.variables) / twin.rows
        (_, multipliers, residual), (_, shift, push) = self.own_split(gradient), self._barrier_split
        size = push.dot(push)
        return multipliers + max(0.0, -residual.dot(push) / size if size else 0.0) * shift

    def _least_residual(self, gradient: Array) -> float:
        point, variables, rows = self._twin or Twin(self)
        _, multipliers, residual = point.own_split(gradient * variables)
        direction = point.displacement(-residual) * variables
        return self._residual.lower_bound(gradient, direction, multipliers / rows)

    def looseness(self, gradient: Array) -> float:
        return self._residual.looseness(self._reported(gradient))

    def violation_slope(self, reach: float) -> float:
        box, size = self._layout.box, self.infeasibility
        if size == 0:
            return math.inf
        uphill = self._excess / size @ self._jacobian
        free_run = np.where(uphill > 0, self.x - box.lower, box.upper - self.x)
        return norm(uphill * np.minimum(free_run, reach)) / size

    def exposed(self, gradient: Array, errors: Array) -> Array:
        if self._sparse and not errors.any():
            return errors
        return self._residual.exposed(self._reported(gradient), gradient, errors)

    def multipliers(self, gradient: Array) -> tuple[Array, Array]:
        fit = self._reported(gradient)
        return fit.rows, fit.bounds
