"""The step of a large problem with limits: primal-dual Newton iterations on the barrier problem's model.

The model keeps the barrier's logarithm, and only the objective and the constraints are expanded. A Newton
iteration on it costs one factorisation and no evaluations, a third of what a new iterate does. The iterations
are Mehrotra's (Nocedal and Wright, algorithms 14.3 and 16.4).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, State, TangentSpace, norm
from sqpkit_plugins.steps.subproblems.cauchy import to_boundary

_MOST_ITERATIONS = 6
_INSIDE = 0.95
"""The share of the way to zero that an iteration may take a gap or a dual."""
_WHOLE, _NEAR = 0.9, 3.0
"""The model is solved after so long a step, if the complementarity is within this factor of its goal."""
_LEAST_GOAL = 2e-3
"""One step leaves 0.005 of a gap, so it cannot cut the complementarity to much under that share."""
_MOST_REMOVED = 0.99
"""For the same reason, steps that a limit cuts short do not pursue the last of the violation."""
_NEGLIGIBLE = 1e-2
"""The share of the residual, or of tol, that pinned variables may keep as violation."""
_ROUNDING = 1e-13
_LEAST_DUAL = 0.2
"""A first dual is at least this share of its value on the central path."""
_BLOCKED = 0.3
"""A limit that leaves less than this share of the predictor blocks it."""
_FASTER, _TRUST = 0.01, 0.25
"""Without noise, the goal is that share of the complementarity if the last ratio was this near 1."""
_SHIFT_KEPT = 0.25
"""The share of an iteration's inertia correction that the next one starts with."""
_NO_LIMIT, _ON_LIMIT = 1e50, 1e-8
"""The working gaps of a missing limit, and of one that rounding has closed."""


class _Direction(NamedTuple):
    step: Array
    gaps: Array
    duals: Array
    primal_reach: float
    dual_reach: float


class PrimalDual:
    """Follows the model's central path from the iterate, toward the state's barrier weight.

    For gaps s(p) to the limits and the weight mu, the model is
    ``slope @ p + p @ H @ p / 2 - mu * sum(log(s / s0) - (s - s0) / s0)`` subject to ``c + G @ p == 0``.
    """

    def __init__(self, state: State, tol: float) -> None:
        point, size = state.point, len(state.slope)
        assert state.model is not None
        self._state = state
        self._smooth = TangentSpace(point.geometry, point.lift_curvature(state.model, state.multipliers, 0.0))
        room = np.concatenate([-point.allowed.lower, point.allowed.upper])
        limits = np.flatnonzero(room < _NO_LIMIT)
        self._entry, self._sign = limits % size, np.where(limits < size, 1.0, -1.0)
        self._gaps = np.where(room[limits] > 0, room[limits], _ON_LIMIT)
        central = state.barrier_weight / self._gaps
        push = self._spread(self._sign * central)
        # The residual stands for the slope: they differ by a constant wherever the constraints hold.
        self._slope, self._whole_slope = state.residual + push, state.slope + push
        # A near limit holds against what pulls toward it, and a far one takes a part, as in the KKT residual.
        held = self._sign * state.residual[self._entry] / (1 + self._gaps**2)
        self._duals = np.maximum(central + held, _LEAST_DUAL * central)
        self._violation = _worth_removing(state, np.minimum(room[:size], room[size:]), tol)
        self._removed, self._shifted, self._newton_duals = 0.0, False, np.zeros(len(limits))
        self.step = np.zeros(size)
        self.covered = 0.0
        """The share of the way that `step` goes."""
        self.at_radius = False
        """Whether the trust region ended the path."""
        self.weight = state.barrier_weight
        """The barrier weight that `step` aims at: its goal, or more if the path did not get there."""
        if len(limits):
            self._follow()
            self._polish()

    @property
    def convex(self) -> bool:
        """Whether the model is known to be convex in the null space, where the path ended."""
        return self._factors.exact and not self._factors.shift

    def multipliers(self, start: Array) -> Array | None:
        """The rows' multipliers, moved from ``start`` toward each Newton estimate as far as the step was.

        An estimate y has ``slope + G.T @ y == duals`` in the slacks' entries; a row without a slack gets 0.
        There is none if the model had to be made convex, as its duals then say little of the problem's.
        """
        point = self._state.point
        slacks = point.lift(np.ones(len(point.x))) == 0
        if self._shifted or not slacks.any():
            return None
        held = self._spread(self._sign * self._newton_duals) - self.covered * self._whole_slope
        # A slack's column has one entry, in its own row.
        entries, pulls = (point.geometry.jacobian @ np.where(slacks, each, 0.0) for each in (1.0, held))
        moved = np.divide(pulls, entries**2, out=np.zeros(len(entries)), where=entries != 0)
        return moved + (1 - self.covered) * start * (entries != 0)

    def correction(self, departure: Array) -> Array:
        """The step that undoes a ``departure`` of the constraints at the least cost to the model."""
        return self._factors.precondition(np.zeros_like(self.step), departure)

    def _follow(self) -> None:
        state, shift, restarted = self._state, 0.0, False
        weight, now = state.barrier_weight, self._complementarity()
        if state.gradient.error == 0 and state.verdict and abs(state.verdict.ratio - 1) < _TRUST:
            weight = min(weight, _FASTER * now)
        goal = max(weight, _LEAST_GOAL * now)
        for _ in range(_MOST_ITERATIONS):
            self._factors = self._smooth.factor(self._spread(self._duals / self._gaps), _SHIFT_KEPT * shift)
            shift, now = self._factors.shift, self._complementarity()
            self._shifted |= shift > 0
            gradient, values = self._linearised()
            predictor = self._newton(gradient, values, goal / self._gaps, rough=True)
            if predictor.primal_reach < _BLOCKED and not restarted and (gain := self._gain(predictor)) > now:
                # The duals are too small for the limits to bend the step. Each gets its share of the gain.
                self._duals, restarted = np.maximum(self._duals, gain / self._gaps), True
                continue
            primal, dual = min(1.0, predictor.primal_reach), min(1.0, predictor.dual_reach)
            then = (self._gaps + primal * predictor.gaps) @ (self._duals + dual * predictor.duals)
            target = max(goal, now * min(1.0, then / len(self._gaps) / now) ** 3)
            self.weight = target if target > goal else weight
            products = target - min(primal, dual) * predictor.gaps * predictor.duals
            share = self._advance(self._newton(gradient, values, products / self._gaps, rough=False))
            if self.at_radius or (share >= _WHOLE and self._complementarity() <= _NEAR * goal):
                return

    def _polish(self) -> None:
        """Undo what the factors' errors did to the constraints, which the merit function weighs heavily."""
        point = self._state.point
        self.step = point.allowed.clip(self.step)
        miss = self._removed * self._violation + point.geometry.jacobian @ self.step
        if norm(miss) > _ROUNDING * norm(self.step):
            repair = point.geometry.least_norm(miss)
            self.step = self.step + min(1.0, _INSIDE * point.room(self.step, repair)) * repair

    def _linearised(self) -> tuple[Array, Array]:
        """The model's gradient without the barrier's, and what is left to remove of the violation."""
        if not self.covered:
            return self._slope, self._violation
        values = self._aim() * self._violation + self._smooth.geometry.jacobian @ self.step
        return self._slope + self._smooth.curvature @ self.step, values

    def _aim(self) -> float:
        """The share of the violation that a whole step from here would have removed."""
        return max(self._removed, _MOST_REMOVED) if self.covered else 1.0

    def _newton(self, gradient: Array, values: Array, wanted: Array, *, rough: bool) -> _Direction:
        """The direction toward the duals ``wanted`` (Nocedal and Wright, equation 16.62)."""
        factors, gradient = self._factors, gradient - self._spread(self._sign * wanted)
        if factors.exact:
            step = factors.precondition(gradient, values) if rough else factors.solve(gradient, values)
        else:
            step = factors.solve(gradient, values, 0.1 if rough else 0.01)
        gaps = self._sign * step[self._entry]
        duals = wanted - self._duals * (1 + gaps / self._gaps)
        return _Direction(step, gaps, duals, _reach(self._gaps, gaps), _reach(self._duals, duals))

    def _advance(self, direction: _Direction) -> float:
        """Move along the direction, and return the share of it that was taken."""
        radius, share = self._state.radius, min(1.0, _INSIDE * direction.primal_reach)
        ahead = self.step + share * direction.step
        if norm(ahead) > radius:
            ahead, self.at_radius = to_boundary(self.step, direction.step, radius), True
            share = norm(ahead - self.step) / norm(direction.step)
        self.step, self._gaps = ahead, self._gaps + share * direction.gaps
        self._newton_duals += share * (self._duals + direction.duals - self._newton_duals)
        self._duals = self._duals + min(1.0, _INSIDE * direction.dual_reach) * direction.duals
        self._removed += share * (self._aim() - self._removed)
        self.covered += share * (1 - self.covered)
        return share

    def _gain(self, direction: _Direction) -> float:
        """The squared Newton decrement, for each limit."""
        bend = direction.step @ (self._smooth.curvature @ direction.step)
        return abs(bend + direction.gaps**2 @ (self._duals / self._gaps)) / len(self._gaps)

    def _complementarity(self) -> float:
        return float(self._gaps @ self._duals) / len(self._gaps)

    def _spread(self, values: Array) -> Array:
        """For each entry of a step, the sum over its limits."""
        return np.bincount(self._entry, values, len(self._state.slope)).astype(float, copy=False)


def _worth_removing(state: State, room: Array, tol: float) -> Array:
    """The constraint values, less a remainder in rows that only a move onto a limit would satisfy.

    Such a row pins a variable to its bound. At a distance d its multiplier is about mu / d, so d must fall
    with mu and no faster, or the merit parameter would grow without end.
    """
    point, sizes = state.point, np.abs(state.point.c)
    each = _NEGLIGIBLE / math.sqrt(max(1, len(sizes)))
    balanced = state.barrier_weight / (norm(state.gradient.value) or 1.0)
    remainder = max(each * tol, min(balanced, each * state.kkt))
    pinning = 2 * sizes >= abs(point.geometry.jacobian) @ room
    return point.c - pinning * np.clip(point.c, -remainder, remainder)


def _reach(values: Array, changes: Array) -> float:
    """The multiple of ``changes`` at which the first of the positive ``values`` is zero."""
    fastest = -float((changes / values).min())
    return 1 / fastest if fastest > 0 else math.inf
