"""Testing a point of a problem with sampled constraints, on samples that had no part in finding it."""

from __future__ import annotations

import contextlib
import math

import attrs
import numpy as np

from sqpkit import ConfigError, Status
from sqpkit.plugin import Array, BudgetSpent, ConstraintCheck, ConstraintEstimate, Ending, Run, State, norm
from sqpkit_plugins.estimation.joint.margins import normal_quantile
from sqpkit_plugins.estimation.joint.record import Joint
from sqpkit_plugins.estimation.joint.track import Track
from sqpkit_plugins.stopping.sampled.closing import POWER, Closing
from sqpkit_plugins.stopping.sampled.infeasibility import Infeasibility
from sqpkit_plugins.stopping.sampled.reading import GROUPS, Residual, Rows, Stream, row_residuals, t_quantile
from sqpkit_plugins.stopping.sampled.series import Series

_FITTED, _TESTED = 1.3, 2.2
"""Errors that tol must leave above the estimated residual: for the iterate's own, and for a test's."""
_MOST_GROWTH = 4.0
"""A test's samples grow in rounds of at most this factor, so that a hopeless one ends early."""
_HOPELESS = 3.0
_BIAS_SHARE = 0.25
_BUDGET_SHARE = 0.8
_MOST_FOR_A_REPORT = 4096
_DEFAULT_EFFORT, _DEFAULT_CALLS = 4e6, 2e5
"""The evaluations that a run with neither tol nor a budget plans for: in batches, and of a simulator."""


class SampledCertificate:
    """Succeeds when new samples show every sampled inequality to hold, and bound the residual by tol.

    A false success needs one false claim to pass its own test, whichever that is. So each claim is tested at
    the whole of a test's risk (Berger's intersection-union test), and the risks of a run's tests sum to
    ``1 - confidence``. The arguments are the options of `certified`.
    """

    def __init__(self, run: Run, confidence: float, least: int, effort: float, *, all_rows: bool) -> None:
        if run.rtol is not None:
            raise ConfigError("rtol is not available with sampled constraints; give tol, or a budget")
        assert run.constraint_sampler is not None
        self._run, self._rows = run, run.constraint_sampler
        self._least, self._effort, self._all_rows = least, effort, all_rows
        self._series = Series(run, confidence)
        self._closing, self._infeasibility = Closing(run, self._series), Infeasibility(run)
        self._wait_until, self._refuted = 0, np.zeros(0)
        self._tol = run.tol
        self._may_loosen = not run.tol_given and all(limit in (None, math.inf) for limit in run.limits)

    def check(self, state: State) -> Ending | None:
        state.record(Joint).risk = self._series.risk
        early = self._may_loosen and self._loosen(state)
        if ending := self._infeasibility.check(state):
            return ending
        if not self._closing.consider(state) or early or self._run.sampler.spent < self._wait_until:
            return None
        if state.x is self._refuted or state.point.infeasibility > self._tol:
            return None
        multipliers = state.point.multipliers(state.gradient.value)[0][self._rows.positions]
        guess, error = self._expected(state, multipliers)
        if guess + _TESTED * error + self._floor > self._tol or not self._run.sampler.recheck(state.x):
            return None
        return self._test(state, multipliers, guess)

    def conclude(self, state: State, ending: Ending) -> Ending:
        """Return a point that is shown to be feasible, if there is one, and bound its residual."""
        ending = self._closing.conclude(state, ending)
        if ending.status in (Status.MAX_SAMPLES, Status.MAX_TIME) and state.gradient.error > 0:
            multipliers = state.point.multipliers(state.gradient.value)[0][self._rows.positions]
            guess, error = self._expected(state, multipliers)
            needed = 2 * self._run.sampler.spent * max(1.0, (guess + _TESTED * error) / self._tol) ** 2
            note = f"At the noise seen here, tol = {self._tol:g} needs about {needed:.1e} samples."
            ending = attrs.evolve(ending, message=f"{ending.message} {note}")
        with contextlib.suppress(BudgetSpent):
            streams, sampler = self._series.streams(state, (0, 1), whole=False), self._run.sampler
            cost = sum(stream.cost for stream in streams)
            size = min(_MOST_FOR_A_REPORT, sampler.spent / 16, _BUDGET_SHARE * sampler.remaining) / cost
            for stream in streams:
                stream.grow(max(GROUPS, size - size % GROUPS))
            multipliers = state.point.multipliers(state.gradient.value)[0][self._rows.positions]
            risk, size = self._series.spend(), len(multipliers)
            rows = Rows.of(streams, size, risk / size)
            excess = np.maximum(self._rows.lower - rows.value, rows.value - self._rows.upper) + rows.reach
            violation = norm(np.maximum(excess, 0.0) * (self._rows.lower < self._rows.upper))
            bound = Residual(streams, self._rows, state.x, multipliers).bound(risk) + self._floor
            shown = state.record(ConstraintCheck).feasible
            ending = attrs.evolve(ending, kkt_bound=bound if shown else math.hypot(bound, violation))
        return ending

    def _loosen(self, state: State) -> bool:
        """Take the tol that the default effort reaches, if noise bars the usual one. True if it is too soon.

        The noise is first seen far from the solution, so the run must have done a fair share of that work.
        """
        cheap = all(
            source.paired and not source.differenced for source in self._rows.sources if source.outputs[-1]
        )
        effort = _DEFAULT_EFFORT if cheap else _DEFAULT_CALLS
        reachable = float(f"{math.sqrt(state.record(Joint).unit_cost / effort):.2g}")
        state.handover.target = self._tol = max(self._run.tol, reachable)
        return self._tol > self._run.tol and self._run.sampler.spent < effort / 4

    @property
    def _floor(self) -> float:
        """The declared error of the objective's gradient, which no sample size removes."""
        return self._run.irreducible.norm(1, self._run.dimension)

    def _expected(self, state: State, multipliers: Array) -> tuple[float, float]:
        """The true residual to plan for, and the error of the oracle's estimate of it."""
        rows = ConstraintEstimate.at(state.point)
        entries, slopes = row_residuals(self._rows, multipliers, rows.value)
        error = math.hypot(np.nan_to_num(state.gradient.error), norm(slopes * rows.error))
        return math.hypot(state.kkt, norm(entries)) + _FITTED * error, error

    def _test(self, state: State, multipliers: Array, guess: float) -> Ending | None:
        sampler = self._run.sampler
        streams = self._series.streams(state, (0, 1), whole=self._all_rows)
        costs = np.array([0 if stream.exact else stream.cost for stream in streams])
        allowance = min(
            max(self._effort * sampler.spent, 4 * self._least * len(streams)),
            _BUDGET_SHARE * sampler.remaining,
        )
        if GROUPS * costs.sum() > allowance:
            return None
        rare = [
            self._least / (1 if s.track.source.paired and not s.track.source.differenced else s.cost)
            for s in streams
        ]
        least = np.array(rare) * min(1.0, allowance / 2 / max(1.0, costs @ rare))
        risk, sizes = self._series.spend(), np.maximum(GROUPS, np.minimum(least, state.gradient.samples) / 4)
        while True:
            for stream, size in zip(streams, sizes, strict=True):
                stream.grow(size)
            residual = Residual(streams, self._rows, state.x, multipliers)
            rows = Rows.of(streams, len(multipliers), risk)
            if self._hopeless(residual, rows):
                break
            drawn = np.array([stream.samples for stream in streams], float)
            wanted = np.maximum(least, self._for_rows(state, streams, rows, risk))
            wanted = np.maximum(wanted, self._for_residual(residual, drawn, costs, guess, risk)) * (costs > 0)
            wanted *= min(1.0, allowance / max(1.0, costs @ np.maximum(wanted, drawn)))
            if (wanted <= 1.05 * drawn).all() or costs @ drawn >= 0.9 * allowance:
                bound = residual.bound(risk) + self._floor
                if rows.hold(self._rows, risk, self._tol).all():
                    self._closing.shown(state, rows)
                    if bound <= self._tol:
                        return self._success(bound, streams)
                break
            sizes = np.minimum(wanted, _MOST_GROWTH * drawn)
        self._hand_over(state, streams, residual)
        return None

    def _hopeless(self, residual: Residual, rows: Rows) -> bool:
        """The means can only make a test give up, which is safe. The variances set its size."""
        sampler, room = self._rows, self._tol - self._floor
        excess = np.maximum(sampler.lower - rows.value, rows.value - sampler.upper)
        broken = (excess > _HOPELESS * rows.error) & (sampler.lower < sampler.upper)
        return residual.estimate - _HOPELESS * residual.error > room or bool(broken.any())

    def _for_rows(self, state: State, streams: list[Stream], rows: Rows, risk: float) -> Array:
        """The samples at which each inequality's expected room is as many errors as its margin is."""
        known, sampler = ConstraintEstimate.at(state.point), self._rows
        room = np.maximum(np.minimum(known.value - sampler.lower, sampler.upper - known.value), 1e-100)
        errors = np.divide(known.margin, known.error, out=np.zeros(len(room)), where=known.error > 0)
        errors = np.clip(errors, normal_quantile(risk) + POWER, 3 * normal_quantile(risk))
        factors = (errors * rows.error / room * (sampler.lower < sampler.upper)) ** 2
        return np.array([0.0 if s.order else s.samples * factors[s.track.rows].max() for s in streams])

    def _for_residual(
        self, residual: Residual, drawn: Array, costs: Array, guess: float, risk: float
    ) -> Array:
        """Neyman's sizes at which ``hypot(guess, error) + z * widest`` fits in tol."""
        if not residual.error:
            return drawn
        room = self._tol - self._floor - min(residual.truncation, _BIAS_SHARE * self._tol)
        guess, ratio = (
            min(guess, 0.8 * room),
            (t_quantile(risk) + POWER / 2) * residual.widest / residual.error,
        )
        slack = room**2 - guess**2
        error = slack / (room * ratio + math.sqrt((ratio * guess) ** 2 + slack))
        deviations, prices = np.sqrt(residual.variances * drawn), np.sqrt(np.maximum(costs, 1))
        return deviations / prices * (deviations @ prices) / error**2

    def _hand_over(self, state: State, streams: list[Stream], residual: Residual) -> None:
        """Give a failed test's samples to the oracle. Tests use up confidence, so it works in between."""
        if all(stream.exact for stream in streams):
            self._refuted = state.x
        else:
            self._wait_until = int(1.1 * self._run.sampler.spent)
        state.record(Joint).risk = self._series.risk
        for stream in streams:
            track: Track = stream.track
            if stream.exact or track.exact:
                continue
            if stream in residual.biases:
                track.spacing.review(residual.biases[stream], _BIAS_SHARE * self._tol)
            if stream.order:
                track.gradients.merge(stream.groups, stream.size)
            else:
                track.values.merge(stream.groups[..., None], stream.size)

    def _success(self, bound: float, streams: list[Stream]) -> Ending:
        claim = f"The sampled constraints hold, and the KKT residual is at most {bound:.3g}"
        if drawn := [stream.samples for stream in streams if not stream.exact]:
            # The rule of three: n samples miss an event of probability 3 / n one time in twenty.
            rarest = min(drawn) / -math.log(1 - self._series.confidence)
            claim += (
                f" with {100 * self._series.confidence:g}% confidence"
                f" (but for events rarer than 1 in {float(f'{rarest:.2g}'):,.0f})"
            )
        loosened = self._tol > self._run.tol
        note = " The noise set that tol; give a smaller one to go further." * loosened
        message = f"{claim}, within tol = {self._tol:g}.{note}"
        return Ending(Status.CONVERGED, message, bound, tol=self._tol if loosened else None)
