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
from sqpkit_plugins.estimation.joint.memory import recall, remembered
from sqpkit_plugins.estimation.joint.plan import Plan
from sqpkit_plugins.estimation.joint.record import Joint, Secant
from sqpkit_plugins.estimation.joint.running import spread
from sqpkit_plugins.estimation.joint.track import Move, Saved, Track, in_groups

_LONGEST_SECANT = 0.1
"""As a share of the size of x, or of the way it has come."""
_LEAST_BIAS = 0.1
"""The share of tol under which the truncation error of differences is left alone."""
_PASSES = 10
"""A finite sum is read whole only if the budget pays for this many iterations of that."""
_VALUE_SHARE, _MOST_VALUES = 1 / 100, 2e4


class JointOracle(Oracle):
    """Estimates the objective's gradient and the sampled rows together, each by a `Track`."""

    def __init__(self, relative_error: float, least: int, most: int) -> None:
        self._relative_error, self._least, self._most = relative_error, least, most

    def start(self) -> None:
        assert self.run.constraint_sampler is not None
        self._rows = self.run.constraint_sampler
        self._tracks = [Track(source, self.run.bounds) for source in self._rows.sources]
        self._objective = next(track for track in self._tracks if not track.outputs[0])
        self._plan = Plan(self.run, self._tracks, self._relative_error, (self._least, self._most))
        self._moves: tuple[Array, list[Move]] | None = None
        self._left: tuple[Array | None, list[Saved]] = None, []
        """The iterate before this one, and what was known there."""
        self._assessed: object = None
        self._planned, self._farthest = True, 0.0

    def constraints(self, state: State) -> ConstraintEstimate:
        self._update(state)
        size = len(self._rows.lower)
        (value, error), jacobian = np.zeros((2, size)), np.zeros((size, len(state.x)))
        for track in self._tracks:
            value[track.rows], error[track.rows] = track.values.mean[:, 0], track.values.error
            jacobian[track.rows] = track.gradients.mean[track.is_row]
        rows = ConstraintEstimate(value, jacobian, error, self._plan.margins(state, value, error))
        return attrs.evolve(rows, reach=self._plan.reach(state, rows, self._objective.gradients.mean[0]))

    def gradient(self, state: State) -> Estimate:
        """Its error is the Lagrangian gradient's, so the Jacobian's noise counts by its multipliers."""
        self._update(state)
        own, point, positions = self._objective, state.point, self._rows.positions
        gradient = own.gradients.mean[0]
        multipliers = point.split(gradient, state.barrier_weight)[1][positions]
        self._plan.weights = np.append(1.0, multipliers)
        pulled = np.sum([self._plan.weights[t.outputs] @ t.gradients.mean for t in self._tracks], axis=0)
        deviations = np.vstack([track.errors(self._plan.weights) for track in self._tracks])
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
        return super().hessian(state, size or int(self._plan.allocation.sizes()[:, 1].max()))

    def value(self, state: State) -> Estimate:
        """From a small share of what the run has cost; values only describe it."""
        track, sampler = self._objective, self.run.sampler
        if track.exact:
            return Estimate(float(track.read(0, state.x)[0]), 0.0, 1)
        spare = max(0.0, sampler.remaining - self._plan.allocation.reserve)
        size, count = in_groups(
            track.source, min(max(self._least, _VALUE_SHARE * sampler.spent), _MOST_VALUES, spare)
        )
        mean, deviations = spread(track.source.objective_values(state.x, size, count))
        return Estimate(float(mean), norm(deviations), size * count)

    def remember(self, state: State) -> Mapping[str, Array]:
        joint = state.record(Joint)
        return remembered(joint, self._plan.allocation.total) if joint.x is state.x else {}

    def _joined(self, parts: list[Array]) -> Array:
        """One entry for each output, from one array for each track."""
        return np.concatenate(parts)[np.argsort(np.concatenate([track.outputs for track in self._tracks]))]

    def _update(self, state: State) -> Joint:
        """Once an iteration: carry the tracks to the iterate, and give each a new batch there."""
        joint, x, allocation = state.record(Joint), state.x, self._plan.allocation
        if self._assessed == (state.iteration, id(x)):
            return joint
        if joint.x is None:
            joint.tracks, self._start = self._tracks, x
            batch = recall(joint, x, self.run.memory)
            allocation.total = max(allocation.total, batch)
        elif x is joint.x:
            self._revise(state)
        elif x is self._left[0]:
            # A later estimate failed at the new iterate, so the engine has gone back.
            self._restore(joint)
        allocation.check(stepping=False)
        self._left = joint.x, [track.saved() for track in self._tracks]
        try:
            secant = None if joint.x is None or x is joint.x else self._advance(joint.x, x)
            for track, sizes in zip(self._tracks, allocation.sizes(), strict=True):
                track.exact = self._reads_exactly(track, x, sizes[1])
                track.fill(x, *sizes)
                track.review_spacing(
                    x, sizes[1], self._plan.weights[track.outputs], _LEAST_BIAS * state.target
                )
        except BaseException:
            self._restore(joint)
            raise
        if secant is not None and not allocation.tapering:
            joint.secants.append(secant)
        joint.x, self._assessed, self._moves, self._planned = x, (state.iteration, id(x)), None, False
        self._farthest = max(self._farthest, norm(x - self._start))
        return joint

    def _restore(self, joint: Joint) -> None:
        joint.x, saved = self._left
        for track, estimates in zip(self._tracks, saved, strict=True):
            track.restore(estimates)

    def _advance(self, old: Array, x: Array) -> Secant:
        assert self._moves is not None and np.array_equal(self._moves[0], x)
        carried = [track.advance(move, x) for track, move in zip(self._tracks, self._moves[1], strict=True)]
        return Secant(x - old, *(self._joined(list(part)) for part in zip(*carried, strict=True)))

    def _reads_exactly(self, track: Track, x: Array, batch: float) -> bool:
        rows = track.source.population
        if rows == math.inf:
            return track.source.deterministic(x)
        most = max(track.gradients.size.max(), track.values.size.max(initial=0.0), 2 * batch)
        affordable = (
            _PASSES * rows * (track.source.cost(0) + track.source.cost(1)) <= self._plan.allocation.left
        )
        return track.exact or (2 * most >= rows and affordable)

    def _look(self, state: State, trial: Point) -> list[Move]:
        if self._moves is None or self._moves[0] is not trial.x:
            self._revise(state)
            pairs = self._plan.pairs(trial.x - state.x)
            longest = _LONGEST_SECANT * (max(norm(state.x), self._farthest) or 1.0)
            moves = [
                track.look(state.x, trial.x, tuple(samples), self._plan.weights[track.outputs], longest)
                for track, samples in zip(self._tracks, pairs, strict=True)
            ]
            self._moves = trial.x, moves
        return self._moves[1]

    def _revise(self, state: State) -> None:
        """Once an iteration, while the state describes the iterate."""
        if not self._planned:
            self._planned = True
            self._plan.revise(state)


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
