"""A run's sequence of tests of the residual, and the confidence that they use up."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from sqpkit.plugin import BudgetSpent, Run, State
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.gradients import GradientEstimator, Reading
from sqpkit_plugins.estimation.outliers import Outliers
from sqpkit_plugins.stopping.confidence import Noise, noise_of, upper_bound
from sqpkit_plugins.stopping.criteria import Criterion, Measurement

_GROUPS = 64
_PILOT = 32
_FEWEST = 320
"""The least that a budget can shrink a test to."""
_BUDGET_SHARE = 0.8
"""What a test may take of the rest of a budget, merely to meet rare events."""
_MOST_FOR_A_REPORT = 4096
_MOST_FOR_AN_EVENT = 16
"""In least sizes. An outlier at a wild start says little of the solution, and must not cost without end."""


class SequentialTest:
    """Bounds a norm of the gradient from fresh samples. Its bounds all hold with the given confidence."""

    def __init__(self, run: Run, confidence: float, least: int, *, all_rows: bool) -> None:
        self.estimator = GradientEstimator(run, _GROUPS)
        self.noise: dict[type, Noise] = {}
        """What the last test of each kind of criterion saw."""
        self._first_least, self._least, self._most_least = least, float(least), 4 * least
        self._run, self._confidence, self._all_rows = run, confidence, all_rows
        self._fewest = min(least, _FEWEST)
        self._tests, self._outliers = 0, Outliers()
        self._for_events, self._most_for_events = 0.0, _MOST_FOR_AN_EVENT * least

    @property
    def least_samples(self) -> float:
        """The fewest samples in the next test: all of a finite sum, or enough to meet rare events.

        Either gives way to the budget. From values, the size is counted in calls.
        """
        estimator, sampler = self.estimator, self._run.sampler
        affordable = estimator.spendable / estimator.evaluations
        if self._all_rows and sampler.population < affordable:
            return sampler.population
        usual = max(self._least, self._first_least * estimator.dilution, self._for_events)
        wanted = min(usual / estimator.evaluations, _BUDGET_SHARE * affordable)
        return max(min(self._fewest, _PILOT), self._fewest / estimator.draws, wanted)

    def plan(self, noise: Noise, guess: float, room: float, least: float | None = None) -> float:
        """The sample size at which a true residual of ``guess`` is likely to be bounded by ``room``."""
        pool, least = self.estimator.pool, least or self.least_samples
        if noise.total == 0 and pool.whole < math.inf:
            # Rows that all agree say nothing of the others.
            return pool.whole
        if noise.total == 0:
            return least if guess < room else math.inf
        return pool.cost(max(least, self.samples_for(noise, guess, room)))

    def samples_for(self, noise: Noise, guess: float, room: float) -> float:
        """What the noise alone asks of the next test."""
        return noise.samples_for(guess, room, noise.quantile(self._risk(), _GROUPS // 2) + 0.3)

    def test(
        self, state: State, criterion: Criterion, guess: float, allowance: float
    ) -> tuple[Reading, float | None]:
        """Sample until the criterion is likely to hold, within about ``allowance`` samples.

        Returns the reading, and the risk at which to bound it, or None if the test gave up. The variance sets
        the sample size. The mean can only make the test give up, which is safe.
        """
        reading, risk = self._sample(state, criterion, guess, allowance)
        self._outliers.see(reading.deviations * math.sqrt(reading.samples), reading.samples)
        # Repeating a small test would, sooner or later, miss the rare event that failed this one.
        self._least = min(
            max(self._least, 1.5 * reading.samples * self.estimator.evaluations), self._most_least
        )
        return reading, risk

    def report(self, state: State) -> tuple[Reading, float] | None:
        """A reading of any accuracy and its risk, from the rest of the budget; None if that is nothing."""
        estimator, reading = self.estimator, None
        estimator.open(state, state.point)
        in_proportion = min(self._least, 4 * self._run.sampler.spent) / estimator.evaluations
        wanted = max(self._fewest / estimator.draws, state.gradient.samples, in_proportion)
        size, wanted = 8, min(wanted, _MOST_FOR_A_REPORT)
        with contextlib.suppress(BudgetSpent):
            while reading is None or not (reading.exact or reading.samples >= wanted):
                reading, size = estimator.read(size), 2 * size
            if reading.error == 0:
                reading = estimator.read(self.plan(Noise(0.0, 0.0), 0.0, math.inf))
        return None if reading is None else (reading, self._spend(reading))

    def _sample(
        self, state: State, criterion: Criterion, guess: float, allowance: float
    ) -> tuple[Reading, float | None]:
        estimator = self.estimator
        size = max(_PILOT, state.gradient.samples / 16)
        estimator.open(state, state.point)
        least = self.least_samples
        if least >= self._run.sampler.population:
            # A pilot that misses the few large rows would refute the solution itself.
            size = least
        while True:
            reading = estimator.read(size)
            if estimator.respace(reading):
                continue
            if reading.exact:
                return reading, self._spend(reading)
            seen = criterion.measure(reading)
            noise = noise_of(seen) if estimator.differenced else _planning_noise(seen, criterion, state)
            self.noise[type(criterion)], room = noise, criterion.level - criterion.floor
            if seen.residual - 3 * noise.total / math.sqrt(seen.samples) > room:
                break
            self._for_events = self._samples_for_events(state, reading, seen, room)
            least = max(least, self.least_samples)
            size = self.plan(noise, guess, room, least)
            if size <= 1.1 * seen.samples and least <= seen.samples:
                risk = self._spend(reading)
                # After a near miss, more samples are cheaper than another step and a new test.
                guess = math.sqrt(max(guess**2, seen.residual**2 - seen.error**2 / 2))
                size = max(1.5 * seen.samples, self.plan(noise, guess, room, least))
                if (
                    upper_bound(seen, risk) <= room
                    or size > 2.5 * seen.samples
                    or not estimator.affords(state, size - seen.samples)
                ):
                    return reading, risk
            if estimator.probe(min(size, allowance)):
                size = _PILOT
            elif (size > allowance and 8 * seen.samples > allowance) or not estimator.affords(
                state, size - seen.samples
            ):
                break
            elif estimator.pool.cost(size) < estimator.pool.whole or size > allowance:
                size = min(size, 4 * seen.samples)
        self._tests += 1
        return reading, None

    def _samples_for_events(self, state: State, reading: Reading, seen: Measurement, room: float) -> float:
        """n samples without an event of size J bound its effect on the mean by ``3 J / n``.

        J is the largest that the run has met, taken to the criterion's norm as the noise is.
        """
        if self.estimator.differenced or self.estimator.tails.trimmed is not False:
            return 0.0
        error = float(np.linalg.norm(reading.deviations))
        records = filter(None, (self._outliers, state.record(Learnt).outliers))
        size = max(record.largest(error * math.sqrt(reading.samples)) for record in records)
        effect = -math.log(1 - self._confidence) * size * (seen.error / error if error else 1.0)
        return min(effect / room, self._most_for_events) if room > 0 else 0.0

    def _spend(self, reading: Reading) -> float:
        """The risk for bounds from this reading. An exact one uses none up."""
        risk = self._risk()
        self._tests += not reading.exact
        return risk

    def _risk(self) -> float:
        """The failure probability of the next test. The series sums to 1 - confidence."""
        return (1 - self._confidence) / ((self._tests + 1) * (self._tests + 2))


def _planning_noise(seen: Measurement, criterion: Criterion, state: State) -> Noise:
    """If the oracle has met far more noise than this reading, the test has yet to meet some rare event."""
    noise, level = noise_of(seen), criterion.error * math.sqrt(state.gradient.samples)
    return Noise(level, level, noise.skewness) if level > 2 * noise.total else noise
