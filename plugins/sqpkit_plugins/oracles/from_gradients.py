"""The `adaptive` oracle for an objective with a gradient."""

from __future__ import annotations

import contextlib
import copy
import math

import attrs

from sqpkit.plugin import Array, BudgetSpent, Estimate, Oracle, Point, State, norm
from sqpkit_plugins.estimation.gradients import Gauge, Reading
from sqpkit_plugins.estimation.hessians import sampled_hessian
from sqpkit_plugins.estimation.pool import Pool, Stream

_GROUPS = 32
_GLANCES = 2
"""How often a run may settle for a rough gradient where it is probably about to stop."""
_SURE = 4.0
"""Standard errors that settle a comparison, with room for few and heavy-tailed samples."""


@attrs.define
class FromGradients(Oracle):
    """The fields are the `adaptive` oracle's options."""

    relative_error: float
    final_error: float
    least: int
    most: int

    def start(self) -> None:
        self._here = Gauge(self.run, _GROUPS, eager=True)
        self._ahead: Gauge | None = None
        self._reading: Reading | None = None
        self._size, self._rejections = float(self.least), 0
        self._glances_left, self._glance = _GLANCES, False

    def gradient(self, state: State) -> Estimate:
        point, size, last = state.point, self._size, self._reading
        stayed = point is self._here.point
        if stayed and last and last.exact and self._rejections in (2, 4, 8):
            # Rejections in a row are the first sign of discrete noise or rounding that passed for exactness.
            stayed = self.run.sampler.recheck(point.x)
        if self._ahead and point is self._ahead.point:
            self._here = self._ahead
        elif not stayed:
            self._here.open(state, point)
        if last and stayed and last.error > 0.1 * last.residual:
            size, self._glance = min(1.5 * last.samples, 4 * size), False
        self._ahead, self._rejections = None, min(self._rejections + 1, 20) if stayed else 0
        # If the certificate contradicted these estimates, they missed something, such as a rare event.
        size = max(size, state.handover.refuted_size or 0.0)
        self._reading = reading = self._refine(state, min(size, self.most))
        return Estimate(reading.gradient, reading.error, reading.samples)

    def difference(self, state: State, trial: Point) -> Estimate:
        """From values if few of them settle the acceptance test, else from the gradients at both ends."""
        here = self._reading
        assert here is not None
        step = trial.x - state.point.x
        wanted = 0.25 * (state.handover.predicted_decrease or state.stationarity * norm(step))
        break_even = math.inf if state.handover.break_even is None else state.handover.break_even
        level = 0.0 if math.isnan(state.value) else abs(state.value)
        floor = 8 * self.run.sampler.precision * level + self.irreducible.value
        pool = self._pool(self.run.sampler.differences(state.point.x, trial.x, common=True))
        # A small batch can miss the rare samples that matter. The gradient's larger one shows their effect,
        # and each rejection in a row asks for more.
        spread = norm(here.deviations.dot(step)) * math.sqrt(here.samples)
        size = max(self.least, min(here.samples, 4**self._rejections * max(self.least, here.samples / 64)))
        most = max(4 * self.least, here.samples * self._here.evaluations / 8)
        while size <= most or not pool.samples:
            pool.grow(size)
            change = _scalar(pool, floor, spread)
            if here.exact and change.value > break_even - wanted and pool.whole < math.inf:
                # An exact gradient shows no spread, and only all the rows may overrule it.
                pool.grow(math.inf)
                change = _scalar(pool, floor)
            if change.error <= wanted or change.value - _SURE * change.error > break_even:
                return change
            if pool.exact or floor > wanted:
                break
            size = pool.cost(1.2 * pool.samples * (change.error / max(wanted, 1e-9 * change.error)) ** 2)
        by_slopes = self._trapezoid(state, trial, here, step)
        agree = abs(by_slopes.value - change.value) <= _SURE * (change.error + by_slopes.error)
        return by_slopes if agree and by_slopes.error < change.error else change

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        run, size = self.run, size or max(1, state.gradient.samples // 4)
        if "problem:dense" not in run.features:
            return Oracle.hessian(self, state, size)
        assert self._reading is not None
        noise = norm(self._reading.deviations.ravel()) * math.sqrt(self._reading.samples)
        return sampled_hessian(run, state, size, noise=noise, trimmed=self._here.tails.trimmed is not False)

    def value(self, state: State) -> Estimate:
        sampler = self.run.sampler
        pool = self._pool(sampler.values(state.point.x))
        # A whole pass over a finite sum is worth it if it is short, or small beside what the run has cost.
        cheap = pool.whole <= max(min(2 * sampler.spent, 1e5), sampler.spent / 8)
        size = pool.whole if cheap else min(max(state.gradient.samples / 4, sampler.spent / 32), 2e4)
        pool.grow(size if cheap else self.least)
        # The end of a budget may leave less than that.
        with contextlib.suppress(BudgetSpent):
            while pool.samples < size and not pool.exact:
                pool.grow(min(size, 4 * pool.samples))
        return _scalar(pool, self.irreducible.value)

    def _refine(self, state: State, size: float) -> Reading:
        """Read the gauge, growing its sample until the error is small enough."""
        gauge, glance, final = self._here, self._glance, self.final_error * self.run.tol
        self._glance = False
        while True:
            reading = gauge.read(size)
            if reading.exact:
                self._size = max(self._size, reading.samples)
                return reading
            wanted = self._wanted(state, reading)
            needed = reading.samples * (reading.error / wanted) ** 2
            if min(needed, self.most) <= reading.samples:
                break
            if glance and reading.residual <= 1.2 * reading.error <= 3 * final:
                self._glances_left -= 1
                self._size = needed
                return reading
            size = min(4 * reading.samples, max(1.25 * reading.samples, 1.05 * needed), self.most)
        # A step on so accurate a gradient has probably ended the run, so a rough look at its end will do.
        self._glance = reading.error < 1.3 * final and not reading.exact and self._glances_left > 0
        # A batch may be quiet by luck, so the size falls slowly.
        lasting = reading.samples if reading.exact else reading.samples / 4
        self._size = max(self.least, lasting, 0 if self._glance else needed)
        return reading

    def _wanted(self, state: State, reading: Reading) -> float:
        """The standard error to reach."""
        point = state.point
        violation = point.infeasibility
        scale = math.sqrt(max(0.0, reading.residual**2 - violation**2))
        if violation > scale and not reading.exact:
            # The violation has its own units; what counts is how far removing it will move the gradient.
            moved = norm(point.geometry.least_norm(point.c))
            scale = max(scale, min(violation, state.curvature.norm * moved if self._reading else math.inf))
        return max(self.relative_error * max(scale, self._here.floor(state)), self.final_error * self.run.tol)

    def _trapezoid(self, state: State, trial: Point, here: Reading, step: Array) -> Estimate:
        """The change from the slopes at both ends, whose error shrinks with the step. Its draws are kept."""
        ahead = copy.copy(self._here)
        ahead.open(state, trial)
        there, self._ahead = ahead.read(min(self._size, self.most)), ahead
        spread = math.hypot(norm(here.deviations.dot(step)), norm(there.deviations.dot(step))) / 2
        bias = (self._here.floor(state) + here.truncation) * norm(step) / 2
        return Estimate(float((here.gradient + there.gradient).dot(step)) / 2, spread + bias, there.samples)

    def _pool(self, stream: Stream) -> Pool:
        """Values only steer the run, so they are trimmed whenever some gradient entry is."""
        return self._here.pooled(stream, self._here.tails.trimmed is not False)


def _scalar(pool: Pool, floor: float, spread: float = 0.0) -> Estimate:
    """A pool's mean. One sample's deviation is at least ``spread``, and ``floor`` is irreducible."""
    mean, deviations = pool.summary()
    error = 0.0 if pool.exact else max(norm(deviations), spread / math.sqrt(pool.samples))
    return Estimate(float(mean), error + floor, pool.samples)
