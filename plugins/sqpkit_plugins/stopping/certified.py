"""Stopping on an upper confidence bound of the residual."""

from __future__ import annotations

import math

import attrs

from sqpkit import Status
from sqpkit.plugin import Ending, Point, State, StoppingRule, option
from sqpkit_plugins.estimation.gradients import Reading
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.stopping.certificate import Examiner
from sqpkit_plugins.stopping.confidence import Noise, noise_of

_LIKELY = 0.35
"""The true residual to plan for, as a share of tol, when the estimate says little."""
_PATIENCE = 30
"""How many iterations a saddle, or a gap to an active limit, can put the test off."""


@attrs.define
class Certified(StoppingRule):
    """Stop when an upper confidence bound on the true residual, from samples of its own, is within tol."""

    name = "certified"

    confidence: float = option(0.95, "The probability that all of a run's bounds hold.", above=0.5, below=1)
    least: int = option(320, "The fewest samples behind a success. Rarer events can go unseen.", at_least=8)
    effort: float = option(8.0, "One test may draw this multiple of the samples spent so far.", above=0)

    def start(self) -> None:
        self._examiner = Examiner(self.run, self.confidence, self.least)
        self._gauge = self._examiner.gauge
        self._minds_saddles = bool({"step:second-order", "step:leaves-saddles"} & self.run.features)
        self._at_saddle = self._off_limit = 0
        self._wait_until = self._noise_expires = 0
        self._refuted: Point | None = None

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
        return attrs.evolve(ending, message=message, kkt_bound=min(bound, ending.kkt_bound))

    def _known_noise(self) -> Noise | None:
        """What the last test saw, for a while. It may have met an outlier, or the oracle may be noisier."""
        return self._examiner.noise if self.run.sampler.spent < self._noise_expires else None

    def _guess(self, state: State, floor: float) -> float:
        """The true residual to plan for: the estimate, less what its own noise adds."""
        error, noise = state.gradient.error, self._known_noise()
        if math.isnan(error):
            error = noise.total / math.sqrt(max(1, state.gradient.samples)) if noise else math.inf
        unexplained = math.sqrt(max(0.0, state.kkt**2 - error**2 - floor**2))
        unseen = min(0.7 * error, _LIKELY * (self.run.tol - floor))
        return max(state.point.infeasibility, math.hypot(unexplained, unseen))

    def _worth_testing(self, state: State, guess: float, room: float) -> bool:
        """Whether a test is affordable, and cheaper now than after another step."""
        if guess >= room or state.point is self._refuted:
            return False
        examiner, gradient, spent = self._examiner, state.gradient, self.run.sampler.spent
        noise = self._known_noise()
        if noise is None and gradient.error > 0:
            level = gradient.error * math.sqrt(gradient.samples)
            noise = Noise(level, level / math.sqrt(max(1, len(state.slope) - len(state.point.c))))
        if noise is None:
            return self._gauge.affords(state, examiner.least_samples)
        self._gauge.open(state, state.point)
        now, later = examiner.plan(noise, guess, room), examiner.plan(noise, _LIKELY * room, room)
        step_cost = max(1.5 * gradient.samples, 0.5 * spent / self._gauge.evaluations)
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
        saddle = " Some negative curvature remains." if self._curves_down(state) else ""
        message = f"The KKT residual is at most {bound:.3g}{sure}, within tol = {self.run.tol:g}.{saddle}"
        return Ending(Status.CONVERGED, message, bound, self._gauge.completed(state, reading.gradient))

    def _failure(self, state: State, reading: Reading) -> Ending | None:
        if reading.exact:
            self._refuted = state.point
            if reading.truncation > self.run.tol and not self._gauge.smoothed(state):
                return self._too_fine(reading.truncation)
        else:
            # Each test uses up confidence, so the solver works in between.
            spent = self.run.sampler.spent
            self._wait_until, self._noise_expires = spent + spent // 20, 2 * spent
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
