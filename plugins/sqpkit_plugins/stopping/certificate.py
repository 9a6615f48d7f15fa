"""A run's sequence of tests of the residual, and the confidence that they use up."""

from __future__ import annotations

import contextlib
import math

from sqpkit.plugin import BudgetSpent, Run, State
from sqpkit_plugins.estimation.gradients import Gauge, Reading
from sqpkit_plugins.stopping.confidence import Noise, noise_of, upper_bound

_GROUPS = 64
_PILOT = 32
_FEWEST = 320
"""The least that a budget can shrink a test to."""
_BUDGET_SHARE = 0.8
"""What a test may take of the rest of a budget, merely to meet rare events."""
_MOST_FOR_A_REPORT = 4096


class Examiner:
    """Bounds the residual from fresh samples. All its bounds hold at once with the given confidence."""

    def __init__(self, run: Run, confidence: float, least: int, *, all_rows: bool) -> None:
        self.gauge = Gauge(run, _GROUPS)
        self.noise: Noise | None = None
        """What the last test saw."""
        self._least, self._most_least = float(least), 4 * least
        self._run, self._confidence, self._all_rows = run, confidence, all_rows
        self._fewest = min(least, _FEWEST)
        self._tests = 0

    @property
    def least_samples(self) -> float:
        """The fewest samples in the next test: all of a finite sum, or enough to meet rare events.

        Either gives way to the budget. From values, the size is counted in calls.
        """
        gauge, sampler = self.gauge, self._run.sampler
        affordable = gauge.spendable / gauge.evaluations
        if self._all_rows and sampler.population < affordable:
            return sampler.population
        wanted = min(self._least / gauge.evaluations, _BUDGET_SHARE * affordable)
        return max(min(self._fewest, _PILOT), self._fewest / gauge.draws, wanted)

    def plan(self, noise: Noise, guess: float, room: float, least: float | None = None) -> float:
        """The sample size at which a true residual of ``guess`` is likely to be bounded by ``room``."""
        pool, least = self.gauge.pool, least or self.least_samples
        if noise.total == 0 and pool.whole < math.inf:
            # Rows that all agree say nothing of the others.
            return pool.whole
        if noise.total == 0:
            return least if guess < room else math.inf
        quantile = noise.quantile(self._risk(), _GROUPS // 2) + 0.3
        size = max(least, noise.samples_for(guess, room, quantile))
        return pool.cost(size)

    def test(self, state: State, guess: float, allowance: float) -> tuple[Reading, float]:
        """Try to bound the residual by tol within about ``allowance`` samples. The bound may be infinite.

        The variance sets the sample size. The mean can only make the test give up, which is safe.
        """
        reading, bound = self._sample(state, guess, allowance)
        # Repeating a small test would, sooner or later, miss the rare event that failed this one.
        self._least = min(max(self._least, 1.5 * reading.samples * self.gauge.evaluations), self._most_least)
        return reading, bound

    def report(self, state: State) -> tuple[Reading, float] | None:
        """A bound of any size, from what the budget still allows; None if that is nothing."""
        gauge, reading = self.gauge, None
        gauge.open(state, state.point)
        in_proportion = min(self._least, 4 * self._run.sampler.spent) / gauge.evaluations
        wanted = max(self._fewest / gauge.draws, state.gradient.samples, in_proportion)
        size, wanted = 8, min(wanted, _MOST_FOR_A_REPORT)
        with contextlib.suppress(BudgetSpent):
            while reading is None or not (reading.exact or reading.samples >= wanted):
                reading, size = gauge.read(size), 2 * size
            if reading.error == 0:
                reading = gauge.read(self.plan(Noise(0.0, 0.0), 0.0, math.inf))
        return None if reading is None else (reading, self._bound(state, reading))

    def _sample(self, state: State, guess: float, allowance: float) -> tuple[Reading, float]:
        gauge, tol = self.gauge, self._run.tol
        size = max(_PILOT, state.gradient.samples / 16)
        gauge.open(state, state.point)
        least = self.least_samples
        while True:
            reading = gauge.read(size)
            if gauge.respace(reading):
                continue
            if reading.exact:
                return reading, self._bound(state, reading)
            self.noise = noise_of(reading) if gauge.differenced else _planning_noise(reading, state)
            room = tol - gauge.floor(state)
            if reading.residual - 3 * self.noise.total / math.sqrt(reading.samples) > room:
                break
            size = self.plan(self.noise, guess, room, least)
            if size <= 1.1 * reading.samples and least <= reading.samples:
                bound = self._bound(state, reading)
                # After a near miss, more samples are cheaper than another step and a new test.
                guess = math.sqrt(max(guess**2, reading.residual**2 - reading.error**2 / 2))
                size = max(1.5 * reading.samples, self.plan(self.noise, guess, room, least))
                if (
                    bound <= tol
                    or size > 2.5 * reading.samples
                    or not gauge.affords(state, size - reading.samples)
                ):
                    return reading, bound
            if gauge.probe(min(size, allowance)):
                size = _PILOT
            elif (size > allowance and 8 * reading.samples > allowance) or not gauge.affords(
                state, size - reading.samples
            ):
                break
            elif gauge.pool.cost(size) < gauge.pool.whole or size > allowance:
                size = min(size, 4 * reading.samples)
        self._tests += 1
        return reading, math.inf

    def _bound(self, state: State, reading: Reading) -> float:
        risk = self._risk()
        self._tests += not reading.exact
        return upper_bound(reading, risk) + self.gauge.floor(state)

    def _risk(self) -> float:
        """The failure probability of the next test. The series sums to 1 - confidence."""
        return (1 - self._confidence) / ((self._tests + 1) * (self._tests + 2))


def _planning_noise(reading: Reading, state: State) -> Noise:
    """If the oracle has met far more noise than this reading, the test has yet to meet some rare event."""
    noise, level = noise_of(reading), state.gradient.error * math.sqrt(state.gradient.samples)
    return Noise(level, level, noise.skewness) if level > 2 * noise.total else noise
