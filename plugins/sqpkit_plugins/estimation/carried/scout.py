"""Looking at the far end of a step before it is taken."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

from sqpkit.plugin import Array, NonFinite, Point, Run, State, directional_pair, norm
from sqpkit_plugins.estimation.carried.batches import Batches, Pairs
from sqpkit_plugins.estimation.carried.curvature import Secant
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.metric import Metric
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.carried.schedule import Schedule
from sqpkit_plugins.estimation.carried.transport import Move, measured_move, predicted_move, within_reach
from sqpkit_plugins.models.secant import constraint_secant

_SECANT_SHARE = 1 / 8
"""Under independent noise, the share of a batch that is drawn at each end of a secant."""


class Ahead(NamedTuple):
    """What is known of a trial point."""

    point: Point
    belief: Belief
    move: Move
    pairs: Pairs | None
    secant: Secant | None
    signal: float
    """The squared change of the gradient, over the estimate's variance."""
    batch: Groups | None = None
    """Fresh samples there, which `belief` does not hold yet."""


class Scout:
    """Transports a belief along a step; on a batch at both ends, where that is possible."""

    def __init__(self, run: Run, batches: Batches, schedule: Schedule, least: int) -> None:
        self._run, self._batches, self._schedule, self._least = run, batches, schedule, least
        self.secant_noise = 0.0
        """One pair's variance over the squared change (tau)."""
        self._reach = 1.0

    def look(
        self,
        state: State,
        point: Point,
        trial: Point,
        kalman: Filter,
        belief: Belief,
        *,
        check: bool,
        whole_batch: bool,
    ) -> Ahead:
        """From ``point``, where ``belief`` holds. With ``check``, values test the trapezoidal rule."""
        assert state.model is not None
        step, learnt, prior, metric = (
            trial.x - point.x,
            state.record(Learnt),
            kalman.prior,
            kalman.prior.metric,
        )
        bend, image = constraint_secant(point, trial, state.multipliers), state.model @ step
        if learnt.hessian is not None:
            change = learnt.hessian @ step
            # Either Hessian can be large where the other is small, and the error is a share of neither then.
            image = min(image, change, key=metric.square)
        else:
            change = image - (bend if prior.constraints is None else prior.constraints @ step)
        move, predicted, noise = (
            predicted_move(metric, step, change, image),
            metric.square(image),
            kalman.noise(belief),
        )
        pairs, secant, unknown = None, None, bend if prior.constraints is None else 0.0
        if step.any() and self._schedule.left >= 4 and "problem:paired" in self._run.features:
            samples = self._pair_count(None if whole_batch else belief.size, predicted, noise)
            check = check and self._schedule.left >= 4 * samples
            pairs = self._batches.pairs(point.x, trial.x, samples, check=check)
            move, changes = self._corrected(kalman, step, move, pairs, predicted), pairs.changes
            if move.modelled:
                secant = Secant(step, changes.mean + unknown, move.change + unknown, changes.samples)
        elif learnt.wants_secants and (stretched := self._stretched(point, step, metric, noise, predicted)):
            change = measured_move(metric, step, move, stretched, 0.0, 1.0).change
            worth = stretched.samples * predicted / (metric.square(stretched.deviations) or predicted)
            secant = Secant(step, stretched.mean + unknown, change + unknown, worth, lasting=True)
        signal = min(metric.square(move.change), metric.square(move.change + bend))
        signal = signal * belief.size / noise if noise and belief.size < math.inf else math.inf
        return Ahead(trial, kalman.transported(belief, move), move, pairs, secant, signal)

    def _pair_count(self, size: float | None, predicted: float, noise: float) -> float:
        """The m that minimises the pairs' cost, m, plus that of their noise, ``N^2 tau |Bs|^2 / (m S)``.

        It is doubled, because the pairs teach the Hessian strategy too. Without a ``size`` N, a whole batch.
        """
        most = min(self._schedule.batch(), self._schedule.left / 2, self._run.sampler.population - 1)
        if size is None or not (self.secant_noise and noise):
            return most
        return min(most, max(self._least, 2 * size * math.sqrt(self.secant_noise * predicted / noise)))

    def _corrected(self, kalman: Filter, step: Array, move: Move, pairs: Pairs, predicted: float) -> Move:
        metric, usual = kalman.prior.metric, self.secant_noise
        before, after = metric.square(pairs.here.deviations), metric.square(pairs.there.deviations)
        # A batch may miss the few samples whose gradients jump, so their usual share is a floor.
        least = usual * predicted / (2 * pairs.changes.samples)
        move = measured_move(
            metric, step, move, pairs.changes, least, after / before if before and after else 1.0
        )
        if size := max(metric.square(move.change), predicted):
            # A running mean that no outlier owns for long.
            seen = metric.square(pairs.changes.deviations) / size
            self.secant_noise = usual + (min(seen, 10 * usual) - usual) / 4 if usual else seen
        return move

    def _stretched(
        self, point: Point, step: Array, metric: Metric, noise: float, predicted: float
    ) -> Groups | None:
        """The change along ``step``, from an interval over which it is as large as one sample's noise.

        The interval is no longer than x, and shrinks whenever an end lies beyond the model's reach.
        """
        if self._schedule.spent or not (noise and predicted):
            return None
        length, size = norm(step / point.units), max(1.0, norm(point.x / point.units))
        stretch = max(1.0, self._reach * min(math.sqrt(noise / predicted), size / length))
        start, end, stretch = directional_pair(point.x, step, stretch * norm(step), self._run.bounds)
        samples = min(max(self._least, _SECANT_SHARE * self._schedule.size), self._schedule.left / 2)
        with contextlib.suppress(NonFinite):
            here, there, changes, _ = self._batches.pairs(start, end, samples, check=False)
            if within_reach(metric, here, noise) and within_reach(metric, there, noise):
                self._reach = min(1.0, 1.5 * self._reach)
                return Groups(changes.mean / stretch, changes.deviations / stretch, changes.samples)
        self._reach /= 3
        return None
