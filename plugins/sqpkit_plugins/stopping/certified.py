"""Stopping on upper confidence bounds of the residual and of the gap."""

from __future__ import annotations

import contextlib
import math

import attrs

from sqpkit import Status
from sqpkit.plugin import Array, Curvature, Ending, NonFinite, State, StoppingRule, option
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.gradients import Reading
from sqpkit_plugins.estimation.measured_hessian import MeasuredHessian
from sqpkit_plugins.estimation.outliers import uncertainty_of
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.stopping import messages
from sqpkit_plugins.stopping.certificate import SequentialTest
from sqpkit_plugins.stopping.confidence import Noise, bound_of_fit, noise_of, upper_bound
from sqpkit_plugins.stopping.criteria import Criterion, Gap, Residual
from sqpkit_plugins.stopping.demands import Demand, Demands
from sqpkit_plugins.stopping.gap import rounding
from sqpkit_plugins.stopping.goal import BUDGETS
from sqpkit_plugins.stopping.sampled.certificate import SampledCertificate

_LIKELY = 0.35
"""The true residual to plan for, as a share of tol, when the estimate says little."""
_MARGIN = 1.3
"""A failed test costs confidence, so it waits until a residual this much over the expected would pass."""
_PATIENCE = 30
"""How many iterations a saddle, or a gap to an active limit, can put the test off."""
_FLAT = 1e-6
"""Negative curvature under this share of the greatest, or of the objective, may be differencing error."""
_LARGE_SHARE = 0.05
"""A success under tol says so if the model shows this share of the attainable decrease still to gain."""
_MAY_SETTLE = (*BUDGETS, Status.STALLED, Status.NOISE_FLOOR)


@attrs.define
class Certified(StoppingRule):
    """Stop when upper confidence bounds, from samples of its own, are within tol and rtol."""

    name = "certified"

    confidence: float = option(0.95, "The probability that all of a run's bounds hold.", above=0.5, below=1)
    least: int = option(
        3500, "The fewest samples behind a success, if the budget allows. Rarer events go unseen.", at_least=8
    )
    effort: float = option(8.0, "One test may draw this multiple of the samples spent so far.", above=0)
    all_rows: bool = option(True, "A finite sum's success rests on all its rows, if the budget allows.")
    unit_free: bool = option(False, "With neither tol nor rtol given, the gap must be small too.")

    def start(self) -> None:
        self._sampled = None
        if "problem:sampled-constraints" in self.run.features:
            options = self.confidence, self.least, self.effort
            self._sampled = SampledCertificate(self.run, *options, all_rows=self.all_rows)
            return
        self._test = SequentialTest(self.run, self.confidence, self.least, all_rows=self.all_rows)
        self._estimator = self._test.estimator
        self._demands = Demands(self.run, self._estimator, unit_free=self.unit_free)
        self._minds_saddles = bool({"step:second-order", "step:leaves-saddles"} & self.run.features)
        self._at_saddle = self._off_limit = 0
        self._wait_until = self._noise_expires = 0
        self._refuted: Array | None = None

    def check(self, state: State) -> Ending | None:
        if self._sampled:
            return self._sampled.check(state)
        self._demands.goal.observe(state)
        state.handover.samples_needed = self._samples_needed(state, state.target)
        if (ending := self._examine(state)) is None and state.handover.exhausted is not None:
            return Ending(Status.NOISE_FLOOR, state.handover.exhausted)
        return ending

    def conclude(self, state: State, ending: Ending) -> Ending:
        """Bound the residual and the gap at the point returned, and say what the tolerance would cost."""
        if self._sampled:
            return self._sampled.conclude(state, ending)
        demands = self._demands
        if state.record(LatestModel).in_use:
            ending = attrs.evolve(ending, gradient=self._estimator.completed(state, state.gradient.value))
        report, gap = self._test.report(state), self._known_gap(state)
        own = (
            gap.gap(bound_of_fit(gap, 1 - self.confidence))
            if gap and self._bounds_itself(state, gap)
            else math.inf
        )
        if report is None:
            return attrs.evolve(ending, gap_bound=own)
        (reading, risk), message = report, ending.message
        bound = _bound(Residual(state, self.run.tol, self._estimator), reading, risk)
        if demands.relative and reading.exact and ending.status in _MAY_SETTLE:
            # A run aims higher than it must, so one that can go no further may have gone far enough.
            demands.waived = "rounding" if demands.at_rounding(state, bound) else ""
            demand = (
                self._verified(state, ended=ending.status)
                if bound <= self.run.tol or not demands.binding
                else None
            )
            if demand and _holds(demand, reading, risk):
                return self._success(state, demand, reading, risk)
        if ending.status in BUDGETS and reading.error and (demand := demands.of(state, ended=ending.status)):
            cost, name = max(
                (
                    self._cost(noise_of(criterion.measure(reading)), criterion.level),
                    messages.name(criterion, demand),
                )
                for criterion in demand.criteria
            )
            # The steps cost about twice what the last test does.
            message += f" At the noise seen here, {name} needs about {3 * cost:.1e} samples."
        fresh = gap.gap(_bound(gap, reading, risk)) if gap else math.inf
        return attrs.evolve(
            ending,
            message=message,
            kkt_bound=min(bound, ending.kkt_bound),
            gap_bound=min(own, fresh),
            uncertainty=uncertainty_of(reading.gradient, reading.deviations),
        )

    def _examine(self, state: State) -> Ending | None:
        sampler, demands = self.run.sampler, self._demands
        if demands.default:
            demands.review(state, self._samples_needed(state, self.run.tol) or 0.0)
        if sampler.spent < self._wait_until or (not demands.relative and not state.feasible):
            return None
        if (demand := demands.of(state)) is None or not demand.feasible:
            return None
        for criterion in demand.criteria:
            if (floor := criterion.floor) >= criterion.level and floor:
                reached = criterion.estimate + max(0.0, criterion.error) <= 2 * floor
                return self._too_fine(self._estimator.floor(state)) if reached else None
        if not self._promising(state, demand):
            return None
        if demand.gap and not ((demand := self._verified(state)) and self._promising(state, demand)):
            return None
        if self._put_off(state, demand) or not sampler.recheck(state.point.x):
            return None
        # One reading serves all criteria. The one with the least room sets its size.
        criterion = max(demand.criteria, key=lambda each: self._guess(state, each) / (each.level or 1.0))
        guess = self._guess(state, criterion)
        if self._fitted(state):
            # The test starts at the size that suits the likelier, smaller residual, and goes on if it must.
            guess = math.hypot(criterion.estimate, (guess - criterion.estimate) / 2)
        reading, risk = self._test.test(state, criterion, guess, self._allowance())
        if risk is not None and _holds(demand, reading, risk):
            return self._success(state, demand, reading, risk)
        return self._failure(state, demand, reading)

    def _verified(self, state: State, *, ended: Status | None = None) -> Demand | None:
        """The demand under a measured Hessian: a quasi-Newton one may be too stiff where it has not been."""
        hessian = state.record(MeasuredHessian).measure(self.run, state)
        if hessian is not None and self._minds_saddles and state.gradient.error == 0:
            # If the run must go on, it does so by Newton's step.
            state.set_curvature(hessian)
        if state.gradient.error != 0 and not self._estimator.differenced and not ended:
            with contextlib.suppress(NonFinite):
                self._demands.goal.measure_decrease(state)
        demand = self._demands.of(state, hessian, ended=ended)
        return demand if demand and demand.feasible else None

    def _known_gap(self, state: State) -> Gap | None:
        """From the curvature that has been paid for; None if that knows nothing of the problem."""
        hessian: Curvature | None = state.record(MeasuredHessian).at(state)
        if hessian is None and "hessian:constant" in self.run.features:
            return None
        return self._demands.gap(state, hessian)

    def _bounds_itself(self, state: State, gap: Gap) -> bool:
        """Whether the oracle knows its error well enough to bound the gap without fresh samples."""
        return gap.error > 0 and state.gradient.cumulative and state.gradient.uncertainty is not None

    def _fitted(self, state: State) -> bool:
        """Whether the iterate was fitted to the estimate, whose whole error is then in the true residual."""
        return state.gradient.cumulative and not self._estimator.differenced

    def _known_noise(self, criterion: Criterion) -> Noise | None:
        """What the last test saw, for a while. It may have met an outlier, or the oracle may be noisier."""
        return self._test.noise.get(type(criterion)) if self.run.sampler.spent < self._noise_expires else None

    def _noise(self, state: State, criterion: Criterion) -> Noise | None:
        """One sample's noise, from the last test or else from the oracle; None if neither shows any."""
        noise, tails = self._known_noise(criterion), state.record(Learnt).tails
        if noise is None and criterion.error > 0:
            level = criterion.error * math.sqrt(state.gradient.samples) * (tails.saving if tails else 1.0)
            return Noise(level, level / math.sqrt(max(1, len(state.slope) - len(state.point.c))))
        return noise

    def _cost(self, noise: Noise, level: float) -> float:
        """The evaluations of a test that is likely to pass."""
        return self._estimator.evaluations * self._test.plan(noise, _LIKELY * level, level)

    def _samples_needed(self, state: State, level: float) -> float | None:
        """The samples that bring the error down as planned for this residual, and one test; None if exact."""
        gradient = state.gradient
        if not (
            gradient.error > 0 and (noise := self._noise(state, Residual(state, level, self._estimator)))
        ):
            return None
        test = max(self._test.least_samples, self._test.samples_for(noise, _LIKELY * level, level))
        steps = gradient.samples * max(0.0, (gradient.error / (_LIKELY * level)) ** 2 - 1)
        return self._estimator.evaluations * min(steps + test, 2 * self.run.sampler.population)

    def _guess(self, state: State, criterion: Criterion) -> float:
        """The true norm to plan for: the estimate, less what its own noise adds."""
        estimate, error, floor = criterion.estimate, criterion.error, criterion.floor
        if math.isnan(error):
            noise = self._known_noise(criterion)
            error = noise.total / math.sqrt(max(1, state.gradient.samples)) if noise else math.inf
        if self._fitted(state):
            return math.hypot(math.sqrt(max(0.0, estimate**2 - floor**2)), _MARGIN * error)
        unexplained = math.sqrt(max(0.0, estimate**2 - error**2 - floor**2))
        unseen = min(0.7 * error, _LIKELY * (criterion.level - floor))
        return max(criterion.least, math.hypot(unexplained, unseen))

    def _promising(self, state: State, demand: Demand) -> bool:
        return state.x is not self._refuted and all(
            self._worth_testing(state, each) for each in demand.criteria
        )

    def _worth_testing(self, state: State, criterion: Criterion) -> bool:
        """Whether a test is affordable, and cheaper now than after another step."""
        guess, room = self._guess(state, criterion), criterion.level - criterion.floor
        if guess >= room and guess > 0:
            return False
        test, estimator, gradient = self._test, self._estimator, state.gradient
        if tails := state.record(Learnt).tails:
            estimator.tails.adopt(tails)
        estimator.open(state, state.point)
        if (noise := self._noise(state, criterion)) is None:
            return estimator.affords(state, min(test.least_samples, estimator.pool.whole))
        now, later = test.plan(noise, guess, room), test.plan(noise, _LIKELY * room, room)
        step_cost = max(1.5 * gradient.samples, 0.5 * self.run.sampler.spent / estimator.evaluations)
        if self._fitted(state):
            later, step_cost = test.plan(noise, guess / math.sqrt(1.5), room) / 1.2, gradient.samples / 2
        return now <= min(self._allowance(), 1.2 * later + step_cost) and estimator.affords(state, now)

    def _put_off(self, state: State, demand: Demand) -> bool:
        """Whether the point should improve first in a way that the residual does not show."""
        watched = demand.binding and self._off_limit < _PATIENCE
        if watched and state.point.looseness(state.gradient.value) > self.run.tol:
            self._off_limit += 1
            return True
        if self._at_saddle < _PATIENCE and self._curves_down(state, demand):
            self._at_saddle += 1
            return True
        return False

    def _curves_down(self, state: State, demand: Demand) -> bool:
        """Whether negative curvature is over tol or, in a move as large as x, gains more than rtol does."""
        if not self._minds_saddles or (bend := -state.tangent.lowest[0]) <= 0:
            return False
        if demand.gap is None:
            return bend > self.run.tol
        gain = bend * demand.gap.model.size**2
        return bend > _FLAT * state.curvature.norm and gain > max(
            demand.gap.level**2, _FLAT * abs(state.value)
        )

    def _allowance(self) -> float:
        """The most samples for one test. A finite sum sets its own limit."""
        if "problem:finite" in self.run.features:
            return math.inf
        spent = self.run.sampler.spent / self._estimator.evaluations
        return max(4 * self._test.least_samples, self.effort * spent)

    def _success(self, state: State, demand: Demand, reading: Reading, risk: float) -> Ending:
        run, demands, gap = self.run, self._demands, demand.gap or self._known_gap(state)
        bound, gap_bound = _bound(demand.residual, reading, risk), math.inf
        within = demand.binding or (demands.default and bound <= run.tol)
        tol = run.tol if within else messages.rounded_up(bound)
        draws = reading.samples * self._estimator.draws / self._estimator.dilution
        sure = "" if reading.exact else messages.sureness(self.confidence, draws)
        sentences = [messages.residual(bound, sure, tol if within else None)]
        if gap:
            lost = rounding(state, gap.model.hessian, run.sampler.precision)
            gap_bound, gained = gap.gap(_bound(gap, reading, risk)) + lost, abs(demands.goal.decrease)
            if demand.gap:
                sentences.append(messages.gap(gap_bound, gained, run.rtol))
            elif _much_to_gain(gap, reading, gained + 1e-6 * abs(state.value), lost):
                sentences.append(messages.unfinished(gap.estimate**2 / 2, gained))
        if demands.default and tol > run.tol:
            sentences.append(messages.settled(run.tol, tol, demands.waived))
        if self._estimator.tails.trimmed is not False and not reading.exact:
            sentences.append(
                "The noise's tails were trimmed, as they look symmetric and too heavy to average."
            )
        if self._curves_down(state, demand):
            sentences.append("Some negative curvature remains.")
        gradient = self._estimator.completed(state, reading.gradient)
        return Ending(
            Status.CONVERGED,
            " ".join(sentences),
            bound,
            gradient,
            gap_bound,
            tol,
            uncertainty_of(reading.gradient, reading.deviations),
        )

    def _failure(self, state: State, demand: Demand, reading: Reading) -> Ending | None:
        if reading.exact:
            self._refuted = state.x
            if demand.binding and reading.truncation > self.run.tol and not self._estimator.smoothed(state):
                return self._too_fine(reading.truncation)
        else:
            # Each test uses up confidence, so the solver works in between.
            spent = self.run.sampler.spent
            self._wait_until, self._noise_expires = spent + spent // 20, 2 * spent
            if not self._estimator.differenced:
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
        declared = self._estimator.irreducible() > 0
        return Ending(Status.NOISE_FLOOR, messages.too_fine(floor, declared=declared))


def _bound(criterion: Criterion, reading: Reading, risk: float) -> float:
    return upper_bound(criterion.measure(reading), risk) + criterion.floor


def _holds(demand: Demand, reading: Reading, risk: float) -> bool:
    return all(_bound(criterion, reading, risk) <= criterion.level for criterion in demand.criteria)


def _much_to_gain(gap: Gap, reading: Reading, gained: float, lost: float) -> bool:
    """Whether the model's gap, less what noise adds to it, is a large share of the attainable decrease."""
    seen = gap.measure(reading)
    left = max(0.0, seen.residual - 3 * seen.error - seen.truncation - gap.floor) ** 2 / 2
    return left > max(_LARGE_SHARE * (left + gained), lost)
