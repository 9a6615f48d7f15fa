"""The `adaptive` oracle's iteration on sampled gradients. docs/using/auto.md states the model."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, BudgetSpent, Curvature, Estimate, Point, Run, State, norm
from sqpkit_plugins.estimation.carried.batches import Batches
from sqpkit_plugins.estimation.carried.curvature import Secant
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.memory import recalled, remembered
from sqpkit_plugins.estimation.carried.metric import diagonal_of
from sqpkit_plugins.estimation.carried.noise import Groups, NoiseShape
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.carried.schedule import Schedule
from sqpkit_plugins.estimation.carried.scout import Ahead, Scout
from sqpkit_plugins.estimation.carried.transport import within_reach
from sqpkit_plugins.estimation.carried.uncertainty import uncertainty
from sqpkit_plugins.estimation.decrement import decrements
from sqpkit_plugins.oracles import value_differences

_PROBES, _PROBES_WHEN_LARGE = 16, 4
_SETTLED = 10
"""Below this many samples a variable, a step on noise alone can leave the quadratic model's reach."""
_MOST_DIFFERENCED = 30
"""The most variables in which constraints without a Jacobian have their curvature differenced."""
_LAST_STEPS = 2
"""Steps on the model alone once the budget is spent, besides those that restore feasibility."""
_LAST_PAIRS = 0.2
"""The share of a batch that is kept to test the first of those."""
_MOST_RESTORING = 50
_FEASIBLE = 1e-12
"""A violation under this share of x's size is rounding."""


class Targets(NamedTuple):
    """The `adaptive` oracle's options."""

    relative_error: float
    final_error: float
    least: int
    most: int


class Carried:
    """Moves its estimate along each step, and averages it with a fresh batch there."""

    def __init__(self, run: Run, targets: Targets, batches: Batches) -> None:
        self._run, self._targets, self._batches = run, targets, batches
        self.schedule = Schedule(run, targets.least, targets.most)
        self._dense, self._paired = "problem:dense" in run.features, "problem:paired" in run.features
        self._scout = Scout(run, batches, self.schedule, targets.least)
        count = _PROBES if self._dense else _PROBES_WHEN_LARGE
        signs = run.rng.choice([-1.0, 1.0], (count, run.dimension)) / math.sqrt(count)
        self._probes = signs if run.dimension > count else np.eye(run.dimension)
        self._point: Point | None = None
        self._ahead: Ahead | None = None
        self._planned, self._significant = False, True
        self._signal = self._kept = 0.0
        self._last_steps = 0

    def gradient(self, state: State) -> Estimate:
        point, learnt = state.point, state.record(Learnt)
        self._kept = 1.0
        belief = self._begin(point) if self._point is None else self._advance(state, learnt)
        self._filter.prior.refit(self._filter.shape.regularised, self._constraint_curvature(state, belief))
        self._point, self._belief, self._ahead, self._planned = point, belief, None, False
        learnt.offered, learnt.paired = self._filter.prior, self._paired
        learnt.outliers = self._batches.outliers
        learnt.batch, learnt.gain = self.schedule.batch(), 1 - self._kept
        self._errors = errors = self._filter.errors(belief, self._probes)
        if self._dense or not point.limits:
            errors = point.exposed(belief.gradient, errors)
        samples = min(belief.size, self._batches.drawn, self._run.sampler.population)
        known = functools.partial(uncertainty, state, self._filter, belief, self._batches)
        return Estimate(
            belief.gradient, norm(errors.ravel()), max(1, int(samples)), cumulative=True, uncertainty=known
        )

    def difference(self, state: State, trial: Point) -> Estimate:
        """``(g + y / 2).s``, with the step's own g, so that it tests the model's curvature alone."""
        self._plan(state)
        step, belief, schedule = trial.x - state.x, self._belief, self.schedule
        doubtful = self._significant or belief.size < _SETTLED * len(step)
        by_values = None
        if self._significant and not self._paired and schedule.left >= 8 * self._targets.least:
            size = max(self._targets.least, schedule.size / 8)
            by_values = value_differences.measure(self._run, state, trial, size)
            if value_differences.settles(by_values, state, trial):
                return by_values
        self._ahead = ahead = self._look(state, trial, check=doubtful)
        change = float((belief.gradient + ahead.move.change / 2) @ step)
        error = math.sqrt(ahead.move.slope_variance) / 2
        if ahead.pairs:
            return Estimate(change + ahead.pairs.defect, error, ahead.pairs.changes.samples, cumulative=True)
        by_model = Estimate(change, error, 0, cumulative=True)
        if self._paired or not doubtful:
            return by_model
        return self._by_a_batch_there(ahead, step, by_model, by_values)

    def _by_a_batch_there(
        self, ahead: Ahead, step: Array, by_model: Estimate, by_values: Estimate | None
    ) -> Estimate:
        """Without pairs, the next iteration's batch is drawn before the step is accepted, to test it."""
        belief, metric = self._belief, self._filter.prior.metric
        if (batch := self._next_batch(ahead.point.x, self.schedule.batch())) is None:
            return by_model
        self._ahead = ahead._replace(batch=batch)
        if (noise := self._filter.noise(belief)) and not within_reach(metric, batch, noise):
            # This is no noise to forgive: it came with the step.
            change = float((belief.gradient + batch.mean) @ step) / 2
            return Estimate(change, 0.0, batch.samples, cumulative=True)
        if by_values is None:
            return by_model
        there = self._filter.averaged(ahead.belief, batch)[0]
        spread = math.hypot(*(norm(self._filter.errors(end, self._probes) @ step) for end in (belief, there)))
        bias = self._run.oracle.irreducible.norm(1, len(step)) * norm(step)
        by_slopes = Estimate(float((belief.gradient + there.gradient) @ step) / 2, (spread + bias) / 2, 1)
        return value_differences.better(by_values, by_slopes)

    def reads_all(self) -> bool:
        """Whether batches have grown so large beside a finite sum that whole passes are as cheap."""
        rows = self._run.sampler.population
        return 2 * self.schedule.size >= rows and self.schedule.left >= 4 * rows

    def observe_exact(self, state: State, gradient: Array) -> None:
        """Go on learning curvature from whole passes."""
        if self._point is None:
            return
        prior, step, change = self._filter.prior, state.x - self._point.x, gradient - self._belief.gradient
        if step.any() and self._belief.size == math.inf:
            prior.secants.append(Secant(step, change, change, int(self._run.sampler.population)))
        self._point, self._belief = state.point, self._belief._replace(gradient=gradient, size=math.inf)
        prior.refit(self._filter.shape.regularised, self._constraint_curvature(state, self._belief))
        learnt = state.record(Learnt)
        learnt.batch, learnt.gain, learnt.gap = None, 1.0, None

    def remember(self, state: State) -> dict[str, Array]:
        if self._point is None or self._point.x is not state.x:
            return {}
        belief = self._with_spare(state.record(Learnt))
        counts = np.array([self.schedule.size, self._scout.secant_noise, self._batches.drawn])
        events = np.reshape(self._batches.outliers.events, (-1, 2))
        return {"x": state.x, "counts": counts, "events": events, **remembered(self._filter, belief)}

    def _begin(self, point: Point) -> Belief:
        schedule, rows = self.schedule, self._run.sampler.population
        first = self._batches.fresh(point.x, min(self._targets.least, schedule.left / 4, rows - 1))
        schedule.begin()
        if (belief := self._recall(point, self._run.memory)) is not None:
            return self._fill(point.x, self._merged(belief, first), schedule.batch() - first.samples)
        shape = NoiseShape.empty(len(point.x), dense=self._dense)
        shape.add(first)
        self._filter, self._kept = Filter(shape), 0.0
        wanted = min(2 * schedule.size, schedule.left / 2) - first.samples
        return self._fill(point.x, Belief(first.mean, first.samples, float(first.deviations.any())), wanted)

    def _recall(self, point: Point, memory: Mapping[str, Array]) -> Belief | None:
        if not np.array_equal(memory.get("x", ()), point.x) or memory["shape"].ndim != 1 + self._dense:
            return None
        self._filter, belief = recalled(memory)
        size, self._scout.secant_noise, drawn = memory["counts"].tolist()
        self._batches.drawn += int(drawn)
        for event in memory["events"].tolist():
            self._batches.outliers.add(*event)
        self.schedule.size = max(self.schedule.size, min(size, self.schedule.left / 4))
        return belief._replace(size=min(belief.size, drawn))

    def _advance(self, state: State, learnt: Learnt) -> Belief:
        """The belief at the iterate: moved there if the step was accepted, and with the next batch in it."""
        assert self._point is not None
        point, schedule, ahead = state.point, self.schedule, self._ahead
        self._plan(state)
        schedule.tick()
        self._end_if_spent(state)
        if point.x is self._point.x:
            belief, drawn = self._spared, ahead.pairs.here if ahead and ahead.pairs else None
        else:
            ahead = ahead if ahead and ahead.point is point else self._look(state, point, check=False)
            belief, drawn = ahead.belief, ahead.pairs.there if ahead.pairs else ahead.batch
            self._signal = ahead.signal
        if ahead and ahead.secant:
            self._filter.prior.secants.append(ahead.secant)
        wanted, rows = float(schedule.batch()), self._run.sampler.population
        if rows / 2 <= belief.size < math.inf and not self._significant and schedule.left >= rows:
            # New batches would only repeat rows. After a pass, steps alone add error (as in SARAH).
            self._batches.drawn += int(rows)
            self._kept = 0.0
            return Belief(self._run.sampler.gradients(point.x).mean(int(rows)), math.inf, belief.level)
        if drawn is not None and (self._batches.plain or not self._paired):
            belief, wanted = self._merged(belief, drawn), wanted - drawn.samples
        belief = self._with_tails(state, belief)
        return self._fill(point.x, belief, max(wanted, (state.handover.refuted_size or 0) - belief.size))

    def _plan(self, state: State) -> None:
        """Once an iteration: take the certificate's samples, and grow the batch if noise hides the slope."""
        assert self._point is not None
        if self._planned:
            return
        learnt, targets, prior = state.record(Learnt), self._targets, self._filter.prior
        point = state.point.like(self._point) if state.point.x is not self._point.x else state.point
        signal, noise = decrements(state, point, self._errors, diagonal_of(prior.metric.matrix))
        self._planned = True
        learnt.gap = (signal + noise) / 2 if noise and (prior.fitted or learnt.prior is None) else None
        if point.infeasibility > state.allowed_violation:
            # Steps toward feasibility move the gradient too, and samples drawn before them are lost.
            signal = max(signal, self._signal * noise)
        self._significant = signal * targets.relative_error**2 >= noise
        shortfall = state.gradient.error / (targets.final_error * state.target)
        if not self._significant and (shortfall > 1 or state.kkt <= state.target):
            self.schedule.grow(min(shortfall, 1e100) ** 2, state.iteration)
        self._spared = self._with_spare(learnt)

    def _look(self, state: State, trial: Point, *, check: bool) -> Ahead:
        assert self._point is not None
        everything = self._significant or self._spared.size >= self._run.sampler.population / 2
        return self._scout.look(
            state, self._point, trial, self._filter, self._spared, check=check, whole_batch=everything
        )

    def _fill(self, x: Array, belief: Belief, wanted: float) -> Belief:
        batch = self._next_batch(x, wanted) if belief.size < math.inf else None
        return belief if batch is None else self._merged(belief, batch)

    def _next_batch(self, x: Array, wanted: float) -> Groups | None:
        """Fresh samples, which take the rest of the budget if that is little."""
        left, rows = self.schedule.left, self._run.sampler.population
        if left <= wanted + self.schedule.size / 2:
            wanted = left - self._paired * self.schedule.size * _LAST_PAIRS
        wanted = min(wanted, rows - 1, self._targets.most)
        return self._batches.fresh(x, wanted) if wanted >= 2 else None

    def _merged(self, belief: Belief, batch: Groups) -> Belief:
        belief, weight = self._filter.merged(belief, batch)
        self._kept *= 1 - weight
        return belief

    def _with_spare(self, learnt: Learnt) -> Belief:
        """The belief with the samples that others drew here. Untrimmed ones may be worth less."""
        belief, metric = self._belief, self._filter.prior.metric
        while learnt.spare:
            batch = learnt.spare.pop()
            self._batches.drawn += batch.samples
            own, usual = metric.square(batch.deviations), self._filter.noise(belief)
            if not self._batches.plain and own > usual:
                worth = max(1, int(batch.samples * usual / own))
                batch = Groups(batch.mean, batch.deviations * math.sqrt(usual / own), worth)
            belief = self._merged(belief, batch)
        return belief

    def _with_tails(self, state: State, belief: Belief) -> Belief:
        """When trimming starts or ends, the estimate keeps its variance, but one sample is worth another."""
        batches = self._batches
        before, refuted = batches.tails.trimmed, state.handover.refuted_size is not None
        batches.tails.review(belief.size, unwanted=refuted or self._run.sampler.averages(1))
        if (probe := batches.probe(state.x, belief.size, self.schedule.left)) is None:
            return belief
        state.record(Learnt).tails = batches.tails
        noise = self._filter.noise(belief)
        if noise and not np.array_equal(before, batches.tails.trimmed):
            ratio = self._filter.prior.metric.square(probe.deviations) / noise
            belief = Belief(belief.gradient, belief.size * min(1.0, ratio), belief.level * ratio)
        return self._merged(belief, probe)

    def _end_if_spent(self, state: State) -> None:
        """With nothing left to draw, the model still serves for a last step, and feasibility is free."""
        assert self._point is not None
        if resource := self.schedule.spent:
            before, now = self._point.infeasibility, state.point.infeasibility
            self._last_steps += 1
            restoring = now <= before and self._last_steps <= _MOST_RESTORING
            if self._last_steps > _LAST_STEPS and not (restoring and before > _FEASIBLE * norm(state.x)):
                raise BudgetSpent(resource)

    def _constraint_curvature(self, state: State, belief: Belief) -> Curvature | None:
        point, cheap = state.point, "problem:jacobian" in self._run.features
        learns = self._paired or state.record(Learnt).wants_secants
        if not (learns and len(point.c)) or not (cheap or len(point.x) <= _MOST_DIFFERENCED):
            return None
        multipliers = point.geometry.multipliers(point.lift(belief.gradient, state.barrier_weight))
        return point.constraint_curvature(multipliers)
