"""The `adaptive` oracle for a problem with sampled constraints."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from sqpkit import PluginError
from sqpkit.plugin import Array, ConstraintEstimate, Estimate, Oracle, Point, State, Uncertainty, norm
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.joint import margins
from sqpkit_plugins.estimation.joint.allocation import Allocation
from sqpkit_plugins.estimation.joint.losses import losses_of, multipliers_of
from sqpkit_plugins.estimation.joint.memory import recall, remembered
from sqpkit_plugins.estimation.joint.record import Joint, Secant
from sqpkit_plugins.estimation.joint.running import spread
from sqpkit_plugins.estimation.joint.track import Move, Track, in_groups

_GROWTH, _GROWTH_IN_PROGRESS = 1.2, 1.03
"""Of a batch: when noise holds the run back, and otherwise, lest noisy secants slow it for ever."""
_PAIRS, _PAIRS_IN_PROGRESS = 1 / 16, 1 / 4
"""The share of a batch that measures a step. Steps on noise are short, and need few."""
_LONGEST_SECANT = 0.1
"""As a share of the size of x, or of the way it has come."""
_FINAL_ERROR, _WITH_THE_TEST = 0.28, 2.5
"""A certificate takes an error of about this share of tol, and this multiple of the samples that reach it."""
_LAST_TEST = 4 / 3
"""What is kept for the test at a budget's end, and a second try, as a multiple of an estimate's samples."""
_LEAST_MARGIN = 0.01
"""As a share of tol: it keeps rounding, and the last violation of a curved row, on the right side."""
_VALUES_AHEAD = 0.3
"""A low guess at the share of the coming evaluations that will count in the rows' values."""
_SETTLING = 3
"""The last iterations under max_iter, in which the margins are those of the errors at hand."""
_IDLE = 8.0
"""An error of a row's value does not matter while it has this multiple of it in room."""
_WAY_BACK = 3.0
_FADING = 0.7
_LEAST_BIAS = 0.1
"""The share of tol under which the truncation error of differences is left alone."""
_LEAST_CARRIED = 100
"""The fewest samples with which a carried value counts as normal."""
_PASSES = 10
"""A finite sum is read whole only if the budget pays for this many iterations of that."""
_VALUE_SHARE, _MOST_VALUES = 1 / 100, 2e4


class JointOracle(Oracle):
    """Estimates the objective's gradient and the sampled rows together, each by a `Track`.

    While tol is within the budget's reach, samples go where they cut the residual's error most. Otherwise
    they go where they cut the objective most, which a margin raises by its multiplier times its size.
    """

    def __init__(self, relative_error: float, least: int, most: int) -> None:
        self._relative_error, self._least, self._most = relative_error, least, most

    def start(self) -> None:
        assert self.run.constraint_sampler is not None
        self._rows = rows = self.run.constraint_sampler
        self._tracks = [Track(source, self.run.bounds) for source in rows.sources]
        self._allocation = Allocation(self.run, self._tracks, self._least)
        self._weights = np.ones(1 + len(rows.lower))
        """Each output's in the Lagrangian."""
        self._importance = self._weights
        """Their sizes, which fall only slowly, as a row at its limit may seem idle for an iteration."""
        self._multiples, self._idle = np.zeros((2, len(rows.lower)))
        self._needed = 0.0
        self._moves: tuple[Array, list[Move]] | None = None
        self._assessed: object = None
        self._planned = self._in_progress = self._tol_in_reach = True
        self._resumed, self._farthest = False, 0.0

    def constraints(self, state: State) -> ConstraintEstimate:
        joint, rows, size = self._update(state), self._rows, len(self._rows.lower)
        value, error, samples, skew, final = np.zeros((5, size))
        unbiased, jacobian = np.zeros(size, dtype=bool), np.zeros((size, len(state.x)))
        ahead = self._ahead(state) * _VALUES_AHEAD / self._allocation.costs[:, 0].sum()
        for track in self._tracks:
            own, running = track.rows, track.values
            value[own], error[own], samples[own] = running.mean[:, 0], running.error, running.size
            jacobian[own], unbiased[own] = track.gradients.mean[track.is_row], track.source.paired
            final[own] = np.sqrt(running.variance / np.maximum(running.size + ahead, 1.0))
            skew[own] = margins.carried_skew(running, margins.normal_quantile(joint.risk), ahead)
        unbiased &= np.isnan(rows.probability) & (not self._resumed)
        self._allocation.reserve = _LAST_TEST * sum(
            cost * samples[track.rows].max()
            for track, cost in zip(self._tracks, self._allocation.costs[:, 0], strict=True)
            if not unbiased[track.rows].all()
        )
        joint.unbiased, joint.skew = unbiased & (samples >= _LEAST_CARRIED) & (error > 0), skew
        inequality, last = rows.lower < rows.upper, not self._tol_in_reach
        held = int(np.count_nonzero(inequality & (self._room(value) < 2 * self._multiples * error)))
        tails = (samples + ahead) * np.minimum(rows.probability, 1 - rows.probability)
        self._multiples = np.where(
            unbiased & last,
            margins.for_a_carried_bound(joint.risk) + skew,
            margins.for_a_test(joint.risk, held, tails, last=last),
        )
        least = _LEAST_MARGIN * state.target / max(1.0, norm(self._weights[1:])) / size
        # The margins are those that the run will end with, or the steps would chase them as they shrink.
        margin = np.where(inequality, np.maximum(self._multiples * final, least), 0.0)
        self._idle = np.where(inequality, np.maximum(self._room(value), 0.0) / _IDLE, 0.0)
        estimate = ConstraintEstimate(value, jacobian, error, margin)
        return attrs.evolve(estimate, reach=self._reach(state, estimate))

    def _reach(self, state: State, rows: ConstraintEstimate) -> float:
        """A step on noise must keep what is known. One on a signal of k errors may be k times as long."""
        wear = self._wear(None) * [1, not self._allocation.tapering]
        if state.model is None or (reach := self._allocation.reach(wear)) == math.inf:
            return math.inf
        drift = self._weights[1:] @ (rows.jacobian - ConstraintEstimate.at(state.point).jacobian)
        residual = state.point.split(self._objective.gradients.mean[0] + drift, state.barrier_weight)[2]
        excess, lengths = (
            np.maximum(rows.margin - self._room(rows.value), 0.0),
            np.linalg.norm(rows.jacobian, axis=1),
        )
        signal = max(
            norm(residual) / (state.gradient.error + 1e-100),
            np.max(excess / (rows.error + 1e-100)),
            self._rows.exact_point(state.x).infeasibility / state.target,
        )
        # The way back over a margin is never barred.
        back = _WAY_BACK * np.max(np.minimum(excess, rows.error) / (lengths + 1e-100))
        return max(reach * max(1.0, signal), float(back))

    def _ahead(self, state: State) -> float:
        """The evaluations that the run is expected to make before it tests a point."""
        allocation, limit = self._allocation, self.run.limits.max_iter
        ahead = (
            self._needed / _WITH_THE_TEST / 2 - self.run.sampler.spent
            if self._tol_in_reach
            else allocation.left
        )
        if limit is not None:
            ahead = min(ahead, allocation.total * max(0, limit - state.iteration - _SETTLING))
        return max(0.0, ahead)

    def _wear(self, step: Array | None) -> Array:
        return np.array([track.wear(step, self._importance, self._idle) for track in self._tracks])

    def _room(self, value: Array) -> Array:
        return np.minimum(value - self._rows.lower, self._rows.upper - value)

    def gradient(self, state: State) -> Estimate:
        """Its error is the Lagrangian gradient's, so the Jacobian's noise counts by its multipliers."""
        self._update(state)
        own, point, positions = self._objective, state.point, self._rows.positions
        gradient = own.gradients.mean[0]
        multipliers = point.split(gradient, state.barrier_weight)[1][positions]
        self._weights = np.append(1.0, multipliers)
        pulled = np.sum([self._weights[t.outputs] @ t.gradients.mean for t in self._tracks], axis=0)
        deviations = np.vstack([track.errors(self._weights) for track in self._tracks])
        errors = self._rows.exact_point(state.x).exposed(pulled, deviations)
        samples = max(1, int(max(track.gradients.size.max() for track in self._tracks)))
        if all(track.exact for track in self._tracks):
            samples = int(max(t.source.population for t in self._tracks if len(t.rows)))
        values = [(positions[track.rows], track.values.deviations[..., 0]) for track in self._tracks]
        known = functools.partial(_uncertainty, gradient, deviations, values, point.constraints.size)
        return Estimate(gradient.copy(), norm(errors.ravel()), samples, cumulative=True, uncertainty=known)

    def constraint_difference(self, state: State, trial: Point) -> Array:
        return self._joined([move.change for move in self._look(state, trial)])[1:]

    def difference(self, state: State, trial: Point) -> Estimate:
        move = self._look(state, trial)[self._tracks.index(self._objective)]
        return Estimate(float(move.change[0]), float(move.error[0]), 1)

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        if "problem:gradient" not in self.run.features:
            raise PluginError("with sampled constraints and no gradient, use the Hessian strategy 'adaptive'")
        return super().hessian(state, size or int(self._allocation.sizes()[:, 1].max()))

    def value(self, state: State) -> Estimate:
        """From a small share of what the run has cost; values only describe it."""
        track, sampler = self._objective, self.run.sampler
        if track.exact:
            return Estimate(float(track.read(0, state.x)[0]), 0.0, 1)
        spare = max(0.0, sampler.remaining - self._allocation.reserve)
        size, count = in_groups(
            track.source, min(max(self._least, _VALUE_SHARE * sampler.spent), _MOST_VALUES, spare)
        )
        mean, deviations = spread(track.source.objective_values(state.x, size, count))
        return Estimate(float(mean), norm(deviations), size * count)

    def remember(self, state: State) -> Mapping[str, Array]:
        joint = state.record(Joint)
        return remembered(joint, self._allocation.total) if joint.x is state.x else {}

    @property
    def _objective(self) -> Track:
        return next(track for track in self._tracks if not track.outputs[0])

    def _joined(self, parts: list[Array]) -> Array:
        """One entry for each output, from one array for each track."""
        return np.concatenate(parts)[np.argsort(np.concatenate([track.outputs for track in self._tracks]))]

    def _update(self, state: State) -> Joint:
        """Once an iteration: carry the tracks to the iterate, and give each a new batch there."""
        joint, x, allocation = state.record(Joint), state.x, self._allocation
        if self._assessed == (state.iteration, id(x)):
            return joint
        if joint.x is None:
            joint.tracks, self._start = self._tracks, x
            batch = recall(joint, x, self.run.memory)
            allocation.total, self._resumed = max(allocation.total, batch), batch > 0
        elif x is joint.x:
            self._plan(state)
        allocation.check(settled=False)
        kept = [(track, track.saved()) for track in self._tracks]
        try:
            secant = None if joint.x is None or x is joint.x else self._advance(joint.x, x)
            for track, sizes in zip(self._tracks, allocation.sizes(), strict=True):
                track.exact = self._reads_exactly(track, x, sizes[1])
                track.fill(x, *sizes)
                track.review_spacing(x, sizes[1], self._weights[track.outputs], _LEAST_BIAS * state.target)
        except BaseException:
            # The engine goes back to the last iterate.
            for track, saved in kept:
                track.restore(saved)
            raise
        if secant is not None and not allocation.tapering:
            joint.secants.append(secant)
        joint.x, self._assessed, self._moves, self._planned = x, (state.iteration, id(x)), None, False
        self._farthest = max(self._farthest, norm(x - self._start))
        return joint

    def _advance(self, old: Array, x: Array) -> Secant:
        assert self._moves is not None and np.array_equal(self._moves[0], x)
        carried = [track.advance(move, x) for track, move in zip(self._tracks, self._moves[1], strict=True)]
        return Secant(x - old, *(self._joined(list(part)) for part in zip(*carried, strict=True)))

    def _reads_exactly(self, track: Track, x: Array, batch: float) -> bool:
        rows = track.source.population
        if rows == math.inf:
            return track.source.deterministic(x)
        most = max(track.gradients.size.max(), track.values.size.max(initial=0.0), 2 * batch)
        affordable = _PASSES * rows * (track.source.cost(0) + track.source.cost(1)) <= self._allocation.left
        return track.exact or (2 * most >= rows and affordable)

    def _look(self, state: State, trial: Point) -> list[Move]:
        if self._moves is None or self._moves[0] is not trial.x:
            self._plan(state)
            rows = ConstraintEstimate.at(state.point)
            within = self._room(rows.value) >= rows.margin - margins.DRIFT / 2 * rows.error
            self._allocation.check(settled=bool((within | (rows.margin == 0)).all()))
            pairs = self._allocation.pairs(
                _PAIRS_IN_PROGRESS if self._in_progress else _PAIRS, self._wear(trial.x - state.x)
            )
            longest = _LONGEST_SECANT * (max(norm(state.x), self._farthest) or 1.0)
            moves = [
                track.look(state.x, trial.x, tuple(samples), self._weights[track.outputs], longest)
                for track, samples in zip(self._tracks, pairs, strict=True)
            ]
            self._moves = trial.x, moves
        return self._moves[1]

    def _plan(self, state: State) -> None:
        """Once an iteration: split the batch by what each error costs, and grow it if noise is in the way."""
        if self._planned:
            return
        self._planned, allocation = True, self._allocation
        self._weights = np.append(1.0, multipliers_of(state, self._rows.positions))
        kept = _FADING * self._importance * (state.iteration > 0)
        self._importance = np.maximum(np.abs(self._weights), kept)
        losses = losses_of(
            state, self._tracks, self._rows, self._weights, self._importance[1:], self._multiples
        )
        self._needed = needed = (
            _WITH_THE_TEST * allocation.least_cost(losses.residual) / (_FINAL_ERROR * state.target) ** 2
        )
        self._tol_in_reach = needed <= self.run.sampler.spent + allocation.left
        # A margin falls as the root of its samples, and the other terms as their first power.
        allocation.split(losses.residual if self._tol_in_reach else losses.objective * [0.5, 1.0])
        state.record(Learnt).gap = float(losses.objective.sum()) or None
        self._in_progress = losses.small_beside(state, self._relative_error) or self._restoring(state)
        growth = _GROWTH_IN_PROGRESS if self._in_progress else _GROWTH
        allocation.total = min(growth * allocation.total, self._most)

    def _restoring(self, state: State) -> bool:
        """Whether the violation, and the direction that lowers it, both stand clear of the noise."""
        point, estimate = state.point, ConstraintEstimate.at(state.point)
        rows = np.append(0.0, point.c[self._rows.positions])
        blur = norm(np.vstack([track.errors(rows) for track in self._tracks]).ravel())
        noise = norm(estimate.error * (rows[1:] != 0))
        slope = norm(point.c @ point.geometry.jacobian)
        return self._relative_error * point.violation > noise and self._relative_error * slope > blur


def _uncertainty(
    gradient: Array, deviations: Array, values: list[tuple[NDArray[np.intp], Array]], rows: int
) -> Uncertainty:
    """Values and gradients come from batches of their own, so their errors are independent."""
    blocks = [np.zeros((len(deviations), rows))]
    for positions, own in values:
        blocks.append(np.zeros((len(own), rows)))
        blocks[-1][:, positions] = own
    stacked = np.vstack(blocks)
    padded = np.pad(deviations, ((0, len(stacked) - len(deviations)), (0, 0)))
    return Uncertainty(gradient, padded, row_deviations=stacked if stacked.any() else None)
