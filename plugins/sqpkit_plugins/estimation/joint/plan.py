"""What the next iteration draws, how far it may step, and how far inside the limits it aims."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from sqpkit.plugin import Array, ConstraintEstimate, Run, State, norm
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.joint import margins
from sqpkit_plugins.estimation.joint.allocation import Allocation
from sqpkit_plugins.estimation.joint.losses import losses_of, multipliers_of
from sqpkit_plugins.estimation.joint.record import Joint
from sqpkit_plugins.estimation.joint.track import Track

_GROWTH, _GROWTH_IN_PROGRESS = 1.2, 1.03
"""Of a batch: when noise holds the run back, and otherwise, lest noisy secants slow it for ever."""
_PAIRS, _PAIRS_IN_PROGRESS = 1 / 16, 1 / 4
"""The least share of a batch that measures a step. Steps on noise are short, and need few."""
_FINAL_ERROR, _WITH_THE_TEST = 0.28, 2.5
"""A certificate takes an error of about this share of tol, and this multiple of the samples that reach it."""
_LAST_TEST = 4 / 3
"""What is kept for the test at a budget's end, and a second try, as a multiple of an estimate's samples."""
_LEAST_MARGIN = 0.01
"""As a share of tol: it keeps rounding, and the last violation of a curved row, on the right side."""
_VALUES_AHEAD = 0.2
"""A low guess at the share of the coming evaluations that will count in the rows' values."""
_SETTLING = 3
"""The last iterations under max_iter, in which the margins are those of the errors at hand."""
_IDLE = 8.0
"""An error of a row's value does not matter while the row has this multiple of it in room."""
_FADING = 0.7
"""What a row's multiplier keeps of its say in the next iteration, as a held row may seem idle for one."""


class Plan:
    """While tol is within the budget's reach, samples go where they cut the residual's error most.

    Otherwise they go where they cut the objective most, which a margin raises by its size times its
    multiplier.
    """

    def __init__(
        self, run: Run, tracks: Sequence[Track], relative_error: float, sizes: tuple[int, int]
    ) -> None:
        assert run.constraint_sampler is not None
        self._run, self._tracks, self._rows = run, tracks, run.constraint_sampler
        self._relative_error, (self._least, self._most) = relative_error, sizes
        self.weights = np.ones(1 + len(self._rows.lower))
        """Each output's in the Lagrangian."""
        self._importance, self._inequality = self.weights, self._rows.lower < self._rows.upper
        self._multiples, self._idle = np.zeros((2, len(self._rows.lower)))
        self._needed, self._in_progress, self._tol_in_reach = 0.0, True, True

    @functools.cached_property
    def allocation(self) -> Allocation:
        """Made on first use, as the budgets are not in force when components start."""
        return Allocation(self._run, self._tracks, self._least)

    def revise(self, state: State) -> None:
        """Split the batch by what each error costs at the iterate, and grow it if noise is in the way."""
        allocation, joint = self.allocation, state.record(Joint)
        self.weights = np.append(1.0, multipliers_of(state, self._rows.positions))
        self._importance = np.maximum(
            np.abs(self.weights), _FADING * self._importance * (state.iteration > 0)
        )
        losses = losses_of(
            state, self._tracks, self._rows, self.weights, self._importance[1:], self._multiples
        )
        joint.unit_cost = _WITH_THE_TEST * allocation.least_cost(losses.residual) / _FINAL_ERROR**2
        self._needed = joint.unit_cost / state.target**2
        self._tol_in_reach = self._needed <= self._run.sampler.spent + allocation.left
        # A margin falls as the root of its samples, and the other terms as their first power.
        allocation.split(losses.residual if self._tol_in_reach else losses.objective * [0.5, 1.0])
        state.record(Learnt).gap = float(losses.objective.sum()) or None
        self._in_progress = losses.small_beside(state, self._relative_error) or self._restoring(state)
        growth = _GROWTH_IN_PROGRESS if self._in_progress else _GROWTH
        allocation.total = min(growth * allocation.total, self._most)

    def pairs(self, step: Array) -> Array:
        """For each track, the samples of values and of gradients that measure this step."""
        self.allocation.check(stepping=True)
        return self.allocation.pairs(_PAIRS_IN_PROGRESS if self._in_progress else _PAIRS, self._wear(step))

    def margins(self, state: State, value: Array, error: Array) -> Array:
        """Those that the run will end with; the steps would otherwise chase them as they shrink."""
        rows, joint, allocation = self._rows, state.record(Joint), self.allocation
        (samples, variance), costs = np.zeros((2, len(value))), allocation.costs[:, 0]
        ahead = self._ahead(state) * _VALUES_AHEAD / costs.sum()
        for track in self._tracks:
            samples[track.rows], variance[track.rows] = track.values.size + ahead, track.values.variance
        sizes = np.array([track.values.size.max(initial=0.0) for track in self._tracks])
        allocation.reserve = max(allocation.reserve, _LAST_TEST * float(costs @ sizes))
        joint.most_values = max(joint.most_values, sizes.max())
        held = int(np.count_nonzero(self._inequality & (self._room(value) < 2 * self._multiples * error)))
        tails = samples * np.minimum(rows.probability, 1 - rows.probability)
        self._multiples = margins.for_a_test(joint.risk, held, tails, last=not self._tol_in_reach)
        self._idle = np.where(self._inequality, np.maximum(self._room(value), 0.0) / _IDLE, 0.0)
        least = _LEAST_MARGIN * state.target / max(1.0, norm(self.weights[1:])) / len(value)
        margin = np.maximum(self._multiples * np.sqrt(variance / np.maximum(samples, 1.0)), least)
        return np.where(self._inequality, margin, 0.0)

    def reach(self, state: State, rows: ConstraintEstimate, gradient: Array) -> float:
        """A step on noise must keep what is known. One on a signal of k errors may be k times as long."""
        wear = self._wear(None) * [1, not self.allocation.tapering]
        if state.model is None or (reach := self.allocation.reach(wear)) == math.inf:
            return math.inf
        drift = self.weights[1:] @ (rows.jacobian - ConstraintEstimate.at(state.point).jacobian)
        residual = state.point.split(gradient + drift, state.barrier_weight)[2]
        excess = np.maximum(rows.margin - self._room(rows.value), 0.0)
        signal = max(norm(residual) / (state.gradient.error + 1e-100), np.max(excess / (rows.error + 1e-100)))
        return reach * max(1.0, float(signal))

    def _ahead(self, state: State) -> float:
        """The evaluations that the run is expected to make before it tests a point; on the low side."""
        allocation, limit = self.allocation, self._run.limits.max_iter
        before_a_test = self._needed / _WITH_THE_TEST / 2 - self._run.sampler.spent
        ahead = before_a_test if self._tol_in_reach else allocation.left
        if limit is not None:
            ahead = min(ahead, allocation.total * (limit - state.iteration - _SETTLING))
        return max(0.0, ahead)

    def _wear(self, step: Array | None) -> Array:
        return np.array([track.wear(step, self._importance, self._idle) for track in self._tracks])

    def _room(self, value: Array) -> Array:
        return np.minimum(value - self._rows.lower, self._rows.upper - value)

    def _restoring(self, state: State) -> bool:
        """Whether the violation, and the direction that lowers it, both stand clear of the noise."""
        point, estimate = state.point, ConstraintEstimate.at(state.point)
        rows = np.append(0.0, point.c[self._rows.positions])
        blur = norm(np.vstack([track.errors(rows) for track in self._tracks]).ravel())
        noise = norm(estimate.error * (rows[1:] != 0))
        slope = norm(point.c @ point.geometry.jacobian)
        return self._relative_error * point.violation > noise and self._relative_error * slope > blur
