"""Stopping on an upper confidence bound of the residual."""

from __future__ import annotations

import math

import attrs

from sqpkit import Status
from sqpkit.plugin import Array, Ending, State, StoppingRule, option
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.gradients import Reading
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.estimation.tails import uncertainty_of
from sqpkit_plugins.stopping.certificate import Examiner
from sqpkit_plugins.stopping.confidence import Noise, noise_of

_LIKELY = 0.35
"""The true residual to plan for, as a share of tol, when the estimate says little."""
_MARGIN = 1.3
"""A failed test costs confidence, so it waits until a residual this much over the expected would pass."""
_PATIENCE = 30
"""How many iterations a saddle, or a gap to an active limit, can put the test off."""


@attrs.define
class Certified(StoppingRule):
    """Stop when an upper confidence bound on the true residual, from samples of its own, is within tol."""

    name = "certified"

    confidence: float = option(0.95, "The probability that all of a run's bounds hold.", above=0.5, below=1)
    least: int = option(
        3500, "The fewest samples behind a success, if the budget allows. Rarer events go unseen.", at_least=8
    )
    effort: float = option(8.0, "One test may draw this multiple of the samples spent so far.", above=0)
    all_rows: bool = option(True, "A finite sum's success rests on all its rows, if the budget allows.")

    def start(self) -> None:
        self._examiner = Examiner(self.run, self.confidence, self.least, all_rows=self.all_rows)
        self._gauge = self._examiner.gauge
        self._minds_saddles = bool({"step:second-order", "step:leaves-saddles"} & self.run.features)
        self._at_saddle = self._off_limit = 0
        self._wait_until = self._noise_expires = 0
        self._refuted: Array | None = None

    def check(self, state: State) -> Ending | None:
        if (ending := self._examine(state)) is None and state.handover.exhausted is not None:
            return Ending(Status.NOISE_FLOOR, state.handover.exhausted)
        return ending

    def _examine(self, state: State) -> Ending | None:
        tol, sampler = self.run.tol, self.run.sampler
        if state.point.infeasibility > tol or sampler.spent < self._wait_until:
            return None
        floor = self._gauge.floor(state)
        if floor >= tol:
            return self._too_fine(floor) if state.kkt + max(0.0, state.gradient.error) <= 2 * floor else None
        guess = self._guess(state, floor)
        if not self._worth_testing(state, guess, tol - floor) or self._put_off(state):
            return None
        if not sampler.recheck(state.point.x):
            return None
        if self._fitted(state):
            # The test starts at the size that suits the likelier, smaller residual, and goes on if it must.
            guess = math.hypot(state.kkt, (guess - state.kkt) / 2)
        reading, bound = self._examiner.test(state, guess, self._allowance())
        return self._success(state, reading, bound) if bound <= tol else self._failure(state, reading)

    def conclude(self, state: State, ending: Ending) -> Ending:
        """Bound the residual at the point returned, and say what tol would cost."""
        if state.record(LatestModel).in_use:
            ending = attrs.evolve(ending, gradient=self._gauge.completed(state, state.gradient.value))
        if (report := self._examiner.report(state)) is None:
            return ending
        (reading, bound), message, tol = report, ending.message, self.run.tol
        if ending.status in (Status.MAX_SAMPLES, Status.MAX_TIME, Status.MAX_ITER) and reading.error:
            # The steps cost about twice what the last test does.
            needed = 3 * self._gauge.evaluations * self._examiner.plan(noise_of(reading), _LIKELY * tol, tol)
            message += f" At the noise seen here, tol = {tol:g} needs about {needed:.1e} samples."
        bound, known = min(bound, ending.kkt_bound), uncertainty_of(reading.gradient, reading.deviations)
        return attrs.evolve(ending, message=message, kkt_bound=bound, uncertainty=known)

    def _fitted(self, state: State) -> bool:
        """Whether the iterate was fitted to the estimate, whose whole error is then in the true residual."""
        return state.gradient.cumulative and not self._gauge.differenced

    def _known_noise(self) -> Noise | None:
        """What the last test saw, for a while. It may have met an outlier, or the oracle may be noisier."""
        return self._examiner.noise if self.run.sampler.spent < self._noise_expires else None

    def _guess(self, state: State, floor: float) -> float:
        """The true residual to plan for: the estimate, less what its own noise adds."""
        error, noise = state.gradient.error, self._known_noise()
        if math.isnan(error):
            error = noise.total / math.sqrt(max(1, state.gradient.samples)) if noise else math.inf
        if self._fitted(state):
            return math.hypot(math.sqrt(max(0.0, state.kkt**2 - floor**2)), _MARGIN * error)
        unexplained = math.sqrt(max(0.0, state.kkt**2 - error**2 - floor**2))
        unseen = min(0.7 * error, _LIKELY * (self.run.tol - floor))
        return max(state.point.infeasibility, math.hypot(unexplained, unseen))

    def _worth_testing(self, state: State, guess: float, room: float) -> bool:
        """Whether a test is affordable, and cheaper now than after another step."""
        if guess >= room or state.x is self._refuted:
            return False
        examiner, gradient, spent = self._examiner, state.gradient, self.run.sampler.spent
        noise, tails = self._known_noise(), state.record(Learnt).tails
        if tails:
            self._gauge.tails.adopt(tails)
        if noise is None and gradient.error > 0:
            level = gradient.error * math.sqrt(gradient.samples) * (tails.saving if tails else 1.0)
            noise = Noise(level, level / math.sqrt(max(1, len(state.slope) - len(state.point.c))))
        self._gauge.open(state, state.point)
        if noise is None:
            return self._gauge.affords(state, min(examiner.least_samples, self._gauge.pool.whole))
        now, later = examiner.plan(noise, guess, room), examiner.plan(noise, _LIKELY * room, room)
        step_cost = max(1.5 * gradient.samples, 0.5 * spent / self._gauge.evaluations)
        if self._fitted(state):
            later, step_cost = examiner.plan(noise, guess / math.sqrt(1.5), room) / 1.2, gradient.samples / 2
        return now <= min(self._allowance(), 1.2 * later + step_cost) and self._gauge.affords(state, now)

    def _put_off(self, state: State) -> bool:
        """Whether the point should improve first in a way that the residual does not show."""
        if self._off_limit < _PATIENCE and state.point.looseness(state.gradient.value) > self.run.tol:
            self._off_limit += 1
            return True
        if self._at_saddle < _PATIENCE and self._curves_down(state):
            self._at_saddle += 1
            return True
        return False

    def _curves_down(self, state: State) -> bool:
        return self._minds_saddles and state.tangent.lowest[0] < -self.run.tol

    def _allowance(self) -> float:
        """The most samples for one test. A finite sum sets its own limit."""
        if "problem:finite" in self.run.features:
            return math.inf
        return max(
            4 * self._examiner.least_samples, self.effort * self.run.sampler.spent / self._gauge.evaluations
        )

    def _success(self, state: State, reading: Reading, bound: float) -> Ending:
        sure = "" if reading.exact else f" with {100 * self.confidence:g}% confidence"
        if not reading.exact:
            # The rule of three: n samples miss an event of probability 3 / n one time in twenty.
            rarest = reading.samples * self._gauge.draws / -math.log(1 - self.confidence)
            sure += f" (but for events rarer than 1 in {float(f'{rarest:.2g}'):,.0f})"
        saddle = " Some negative curvature remains." if self._curves_down(state) else ""
        message = f"The KKT residual is at most {bound:.3g}{sure}, within tol = {self.run.tol:g}.{saddle}"
        gradient = self._gauge.completed(state, reading.gradient)
        known = uncertainty_of(reading.gradient, reading.deviations)
        return Ending(Status.CONVERGED, message, bound, gradient, uncertainty=known)

    def _failure(self, state: State, reading: Reading) -> Ending | None:
        if reading.exact:
            self._refuted = state.x
            if reading.truncation > self.run.tol and not self._gauge.smoothed(state):
                return self._too_fine(reading.truncation)
        else:
            # Each test uses up confidence, so the solver works in between.
            spent = self.run.sampler.spent
            self._wait_until, self._noise_expires = spent + spent // 20, 2 * spent
            if not self._gauge.differenced:
                deviations = reading.deviations * math.sqrt(reading.samples)
                state.record(Learnt).spare[:] = [Groups(reading.gradient, deviations, reading.samples)]
        gradient = state.gradient
        contradicted = reading.residual - 2 * reading.error > state.kkt + 3 * gradient.error
        if contradicted or reading.error**2 * reading.samples > 25 * gradient.error**2 * gradient.samples:
            state.handover.refuted_size = max(
                2 * gradient.samples, reading.samples / (1 if reading.exact else 4)
            )
        return None

    def _too_fine(self, floor: float) -> Ending:
        declared = self._gauge.irreducible() > 0
        message = (
            f"The gradient has an error of about {floor:.2g} from "
            f"{'irreducible noise' if declared else 'differencing values'}, which sampling cannot remove. "
            f"Raise tol above {3 * floor:.1g}, or give a more accurate gradient."
        )
        return Ending(Status.NOISE_FLOOR, message)
