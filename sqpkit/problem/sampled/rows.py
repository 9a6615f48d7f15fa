"""A problem's sampled rows, and points at which a linear model stands in for them."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from sqpkit.linalg.arrays import EPSILON, Array, Matrix
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.scipy_forms import Block
from sqpkit.problem.constraints.stacked import Constraints
from sqpkit.problem.points.interior_point import InteriorPoint
from sqpkit.problem.points.point import Point
from sqpkit.problem.points.slacks_and_barrier import Layout
from sqpkit.problem.sampled.forms import FunctionBlock, SampledBlock

_MOST_OF_A_RANGE = 0.45
"""The share of the distance between two limits by which each may be moved in."""


@attrs.frozen(eq=False)
class ConstraintEstimate:
    """An oracle's answer about the m sampled rows at the iterate."""

    value: Array
    """Shape (m,)."""
    jacobian: Array
    """Shape (m, d)."""
    error: Array
    """The standard error of each value."""
    margin: Array
    """How far inside its limits the steps keep each inequality, so that a test on new samples can pass."""
    reach: float = math.inf
    """How far the oracle can afford to carry what it knows. Only the way to feasibility may be longer."""

    @staticmethod
    def at(point: Point) -> ConstraintEstimate:
        """What a point of a run was built from. Its errors are NaN if no oracle has been asked yet."""
        assert isinstance(point.constraints, _Modelled)
        return point.constraints.estimate


class _Linear:
    """Rows ``value + jacobian @ (x - centre)``."""

    accuracy = EPSILON
    differenced = False

    def __init__(self, label: str, centre: Array, value: Array, jacobian: Array, limits: Array) -> None:
        self.label, self.size, (self.lower, self.upper) = label, len(value), limits
        self._centre, self._value, self._jacobian = centre, value, jacobian

    def values(self, x: Array) -> Array:
        return self._value + self._jacobian @ (x - self._centre)

    def jacobian(self, x: Array) -> Matrix:
        return self._jacobian

    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None:
        return None


class _Modelled(Constraints):
    """The exact rows, and the model that `estimate` gives of the others."""

    estimate: ConstraintEstimate


class SampledRows:
    """The sampled blocks of ``constraints``."""

    def __init__(self, constraints: Constraints, box: Box) -> None:
        self._constraints, self.box = constraints, box
        self.blocks = [block for block in constraints.blocks if isinstance(block, SampledBlock)]
        sampled = [isinstance(block, SampledBlock) for block in constraints.blocks]
        self.positions = np.flatnonzero(np.repeat(sampled, [block.size for block in constraints.blocks]))
        self.lower, self.upper = constraints.lower[self.positions], constraints.upper[self.positions]
        chances = [block.probability if isinstance(block, FunctionBlock) else None for block in self.blocks]
        self.probability = np.repeat([p or math.nan for p in chances], [block.size for block in self.blocks])

    @property
    def traits(self) -> frozenset[str]:
        """Those of "paired" and "finite" that every sampled row has."""
        shared = frozenset({"paired", "finite"})
        for block in self.blocks:
            if not isinstance(block, FunctionBlock) or block.function.form is None:
                return frozenset()
            shared &= block.function.form.traits - ({"finite"} if block.probability else set())
        return shared

    def at(self, x: Array, estimate: ConstraintEstimate) -> Point:
        """The point at ``x`` with these values and Jacobian of the rows, under the user's own limits."""
        return locate(self._modelled(x, attrs.evolve(estimate, margin=0 * estimate.margin)), self.box, x)

    def start(self, x: Array) -> Point:
        """A point of whose sampled rows nothing is known yet."""
        size, unknown = len(self.lower), np.full(len(self.lower), math.nan)
        value = np.clip(0.0, self.lower, self.upper)
        blank = ConstraintEstimate(value, np.zeros((size, len(x))), unknown, np.zeros(size))
        return locate(self._modelled(x, blank), self.box, x.copy())

    def exact_point(self, x: Array) -> Point:
        """The point at ``x`` of the problem without these rows."""
        return locate(self._exact, self.box, x)

    @functools.cached_property
    def _exact(self) -> Constraints:
        blocks = [block for block in self._constraints.blocks if not isinstance(block, SampledBlock)]
        return Constraints.of(blocks, large=self._constraints.large)

    def refreshed(self, point: Point, estimate: ConstraintEstimate) -> Point:
        """``point`` with a new estimate. Each slack keeps its distance from the limit that it is near."""
        old = point.constraints
        if np.isnan(ConstraintEstimate.at(point).error).any():
            return locate(self._modelled(point.x, estimate), self.box, point.x, warm=False)
        new = self._modelled(point.x, estimate)
        if not isinstance(point, InteriorPoint):
            return Point(new, point.x)
        slacks = old.values(point.x) - point.c
        lower = slacks - old.lower < old.upper - slacks
        with np.errstate(invalid="ignore"):
            moved = slacks + np.nan_to_num(np.where(lower, new.lower - old.lower, new.upper - old.upper))
        moved = np.where((new.lower < moved) & (moved < new.upper), moved, _inside(moved, new))
        layout = Layout(new, self.box)
        return InteriorPoint(layout, point.x, moved[layout.slacked])

    def measured(self, trial: Point, values: Array) -> Point:
        """``trial`` with these values of the rows in place of those that the model predicted."""
        new = self._modelled(trial.x, attrs.evolve(ConstraintEstimate.at(trial), value=values))
        if not isinstance(trial, InteriorPoint):
            return Point(new, trial.x)
        layout = Layout(new, self.box)
        slacks = trial.constraints.values(trial.x) - trial.stepped_c
        return InteriorPoint(layout, trial.x, slacks[layout.slacked])

    def _modelled(self, x: Array, estimate: ConstraintEstimate) -> _Modelled:
        margin = np.minimum(estimate.margin, _MOST_OF_A_RANGE * (self.upper - self.lower))
        limits, first = np.array([self.lower + margin, self.upper - margin]), 0
        blocks: list[Block] = []
        for block in self._constraints.blocks:
            if isinstance(block, SampledBlock):
                own, first = slice(first, first + block.size), first + block.size
                blocks.append(
                    _Linear(block.label, x, estimate.value[own], estimate.jacobian[own], limits[:, own])
                )
            else:
                blocks.append(block)
        modelled = _Modelled.of(blocks, large=self._constraints.large)
        modelled.estimate = estimate
        return modelled


def _inside(slacks: Array, rows: Constraints) -> Array:
    """Where a range has narrowed past a slack, its middle; a slack that rounding put on a limit stays."""
    ranged = np.isfinite(rows.lower) & np.isfinite(rows.upper)
    middle = np.where(ranged, rows.lower, 0.0) / 2 + np.where(ranged, rows.upper, 0.0) / 2
    return np.where(ranged & ((slacks < rows.lower) | (slacks > rows.upper)), middle, slacks)


def locate(constraints: Constraints, box: Box, x: Array, *, warm: bool = True) -> Point:
    """The point at ``x`` under these constraints."""
    if box.bounded or (constraints.lower < constraints.upper).any():
        return InteriorPoint(Layout(constraints, box), x, warm=warm)
    return Point(constraints, x)
