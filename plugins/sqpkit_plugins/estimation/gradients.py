"""The gradient at one point, from gradient samples or from values, with its measured error."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sqpkit import ConfigError
from sqpkit.plugin import Array, NonFinite, Point, Run, State, norm
from sqpkit_plugins.estimation.differenced import gradient_from_values
from sqpkit_plugins.estimation.pool import Pool, Stream
from sqpkit_plugins.estimation.spacing import Spacing, SpacingRecord
from sqpkit_plugins.estimation.tails import BLOCK, Tails, Trimmed

_MOST_DIFFERENCED = 2000
_OUTLIER = 6.0
_WIDER = 20.0


def gradient_evaluations(run: Run) -> int:
    """What one noisy gradient sample costs: one evaluation, or three differences for each variable."""
    return 1 if "problem:gradient" in run.features else 6 * run.dimension


class Reading:
    """A gradient estimate. Its errors count only as far as they can change the residual."""

    def __init__(self, point: Point, pool: Pool) -> None:
        mean, deviations = pool.summary()
        self.samples, self.exact = pool.samples, pool.exact
        self.truncation = self.truncation_error = 0.0
        """The size of a difference formula's bias, and the standard error of that figure."""
        if mean.ndim == 2:
            (mean, bias), (deviations, bias_deviations) = mean.T, deviations.transpose(2, 0, 1)
            self.truncation = norm(point.exposed(mean, bias[None])[0])
            self.truncation_error = float(np.linalg.norm(point.exposed(mean, bias_deviations)))
        self.gradient: Array = mean
        self.deviations: Array = deviations
        """As in `Pool.summary`."""
        self.exposed = deviations if self.exact else point.exposed(mean, deviations)
        """The part of the deviations that can change the residual."""
        self.error = 0.0 if self.exact else math.sqrt(np.vdot(self.exposed, self.exposed))
        self.residual = point.kkt(mean)


class Gauge:
    """Measures gradients on one random stream, one point at a time, and learns about the tails as it goes."""

    def __init__(self, run: Run, groups: int, *, eager: bool) -> None:
        self._run = run
        dense = "problem:dense" in run.features
        self._groups = groups if dense else 16
        self.differenced = "problem:gradient" not in run.features
        if self.differenced and run.dimension > _MOST_DIFFERENCED:
            raise ConfigError(
                f"the problem has {run.dimension} variables and no gradient; differencing is limited to "
                f"{_MOST_DIFFERENCED}. Give the objective's gradient (jac, or grad)."
            )
        self.evaluations = gradient_evaluations(run)
        self.tails = Tails(eager=eager)
        self._may_probe = dense and "problem:finite" not in run.features
        self._outlier_seen = False
        self.point: Point | None = None
        self._pool: Pool | None = None

    def open(self, state: State, point: Point, *, checked: bool = True) -> None:
        """Start afresh at ``point``. With ``checked``, differences must show their truncation error."""
        self._state, self.point, self._checked, self._pool = state, point, checked, None

    @property
    def pool(self) -> Pool:
        """The samples drawn since `open`."""
        if self._pool is None:
            self._pool = self.pooled(self._stream(), self.tails.trimmed)
        return self._pool

    def pooled(self, stream: Stream, trimmed: Any) -> Pool:
        """A pool for any stream, with a mask of entries to trim."""
        if trimmed is False or stream.remaining < math.inf:
            return Pool(stream, self._groups)
        return Pool(Trimmed(stream, trimmed), self._groups, BLOCK)

    def read(self, samples: float) -> Reading:
        """The estimate from at least this many samples, earlier ones included."""
        assert self.point is not None
        slow = self._run.sampler.averages(0 if self.differenced else 1)
        if self.tails.review(samples, unwanted=slow or self._state.handover.refuted_size is not None):
            self._pool = None
        self.probe(samples)
        self._grow(samples)
        if self.differenced and self.pool.exact and self._spacing().noisy:
            # The function has just turned out to be noisy.
            self._pool = None
            self._grow(samples)
        if self._may_probe and not (self._outlier_seen or self.pool.exact):
            self._outlier_seen = self.pool.has_outlier(_OUTLIER)
        return Reading(self.point, self.pool)

    def probe(self, stake: float) -> bool:
        """Judge the tails if there were outliers and ``stake`` samples justify it. True: a new pool."""
        if not self._outlier_seen or stake < self.tails.next_probe:
            return False
        self._outlier_seen = False
        if changed := self.tails.probe(self._stream(), stake):
            self._pool = None
        return changed

    def respaced(self, reading: Reading, allowed: float) -> bool:
        """Change the spacing if truncation clearly exceeds ``allowed``. True: a new pool."""
        if reading.truncation - 2.5 * reading.truncation_error <= max(allowed, self.floor(self._state)):
            return False
        narrower = min(0.7, max(0.1, math.sqrt(0.6 * allowed / reading.truncation)))
        return self.ragged(reading, allowed) or self._scale(narrower, for_good=True)

    def ragged(self, reading: Reading, allowed: float) -> bool:
        """Widen the spacing if exact values prove rough at this one, as rounded ones do. True: a new pool."""
        cheap = self.differenced and reading.exact and "problem:finite" not in self._run.features
        if not cheap or (factor := self._spacing().reachable(_WIDER)) == 1:
            return False
        assert self.point is not None
        try:
            spacing = factor * self._spacing().at(self.point.x)
            pool = self.pooled(gradient_from_values(self._run, self.point.x, spacing, 2), False)
            pool.grow(math.inf)
        except NonFinite:
            return False
        wide = Reading(self.point, pool)
        gap = norm(self.point.exposed(reading.gradient, (wide.gradient - reading.gradient)[None])[0])
        smoother = reading.truncation > max(allowed, 2 * wide.truncation)
        if not smoother and gap <= 3 * wide.truncation + allowed:
            return False
        # Noise that repeated by chance looks just as rough. If that is the cause, the spacing starts anew.
        self._pool = None
        exact = all(self._run.sampler.recheck(self.point.x) for _ in range(4))
        return not exact or self._scale(factor, for_good=True)

    def widened(self, reading: Reading) -> bool:
        """Widen the spacing if noise hides the truncation error. True: a new pool."""
        if reading.truncation >= 1.5 * reading.truncation_error:
            return False
        self._spacing().relax()
        return self._scale(2.5, for_good=False)

    def irreducible(self) -> float:
        """The declared irreducible error of what is sampled: gradients, or values if they are differenced."""
        run = self._run
        levels = (run.irreducible, run.oracle.irreducible)
        return max(noise.norm(0 if self.differenced else 1, run.dimension) for noise in levels)

    def floor(self, state: State) -> float:
        """The gradient's error that no sample size removes: irreducible noise, rounding in differences."""
        if not self.differenced:
            return self.irreducible()
        rounding = 0.0 if math.isnan(state.value) else self._run.sampler.precision * abs(state.value)
        return 1.5 * (self.irreducible() + rounding) * norm(1 / Spacing(self._run, state).at(state.point.x))

    def _grow(self, samples: float) -> None:
        record = self._state.record(SpacingRecord)
        before = record.range
        while True:
            try:
                return self.pool.grow(samples)
            except NonFinite:
                # A stencil may reach beyond the objective's domain although the point is inside.
                if not (self.differenced and self._scale(0.1, for_good=True)):
                    record.range = before or record.range
                    raise

    def _spacing(self) -> Spacing:
        return Spacing(self._run, self._state)

    def _scale(self, factor: float, *, for_good: bool) -> bool:
        if changed := self._spacing().scale(factor, for_good=for_good):
            self._pool = None
        return changed

    def _stream(self) -> Stream:
        assert self.point is not None
        run, x = self._run, self.point.x
        if not self.differenced:
            return run.sampler.gradients(x)
        spacing = self._spacing()
        return gradient_from_values(run, x, spacing.at(x), 3 if spacing.noisy else 1 + self._checked)
