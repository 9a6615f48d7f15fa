"""Estimates from a local regression on past values."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from sqpkit.plugin import Array, BudgetSpent, Curvature, Estimate, Oracle, Point, State, Uncertainty, option
from sqpkit_plugins.estimation.regression.experiment import FEWEST_CALLS, Experiment
from sqpkit_plugins.estimation.regression.limits import Limits
from sqpkit_plugins.estimation.regression.model import NEARLY_SOLVED, LatestModel, kernel
from sqpkit_plugins.estimation.regression.radius import Outcome
from sqpkit_plugins.estimation.regression.region import Region

_GROWTH = 0.1
"""While the gradient is too uncertain, a round adds this share to the calls that the model rests on."""
_SHORT, _LONG = 0.3, 0.8
"""In radii. The model alone judges a short step, and only a long one shows that the region is too small."""
_REFUTED = 2.5
"""Standard errors by which a measured change must miss the predicted one to overrule it."""
_MOST_IDLE_STEPS = 2
"""Steps on the model alone once the budget is spent. They reach its minimum, and the constraints."""
_FITTED = "x_error is rough: it comes from a local fit of values, and leaves out that fit's bias."
_VALUE_SHARE = 1 / 32
"""The share of the calls made so far that the objective's reported value may take."""
_FEWEST_GROUPS, _MOST_GROUPS = 4, 32
"""The means behind that value's standard error. Fewer say too little, and the model's level is reported."""


@attrs.define
class Regression(Oracle):
    """Fits a local quadratic to all nearby past values. For simulators: noisy or rough, and no gradient."""

    name = "regression"
    gives = ("error", "regression", "tangential", "hessian if dense")

    relative_error: float = option(
        0.3, "The gradient's standard error, as a share of the residual.", above=0, below=1
    )
    final_error: float = option(0.35, "The least error ever asked for, as a share of tol.", above=0, below=1)
    least: int = option(
        8, "The fewest calls in a round. It also takes two for each free variable.", at_least=2
    )
    most: int = option(10**9, "The most calls in a round, if the free variables allow.", at_least=2)

    def start(self) -> None:
        self._experiment, self._limits = Experiment(self.run), Limits()
        self._measured: Outcome | None = None
        self._calls, self._idle_steps = 0.0, 0

    def gradient(self, state: State) -> Estimate:
        """The model's, after a round of calls."""
        run, experiment, point = self.run, self._experiment, state.point
        record = state.record(LatestModel)
        record.in_use = True
        if not state.iteration:
            # The budget may end within the first round.
            state.handover.value = self.value(state)
        if experiment.model is not None:
            experiment.adapt(point.x, self._last_outcome(state))
        region = experiment.region(point)
        first = experiment.model is None
        far = first and not region.feasible and not state.feasible
        if far or not region.dimension:
            # The constraints alone lead to a feasible point, and cost no calls.
            record.model = state.handover.value = None
            return Estimate(np.zeros(run.dimension), 0.0, 0, cumulative=True)
        while True:
            region = self._round(point, region)
            record.model = model = experiment.fit(region)
            gradient, deviations = model.gradient(point.x)
            residual = point.kkt(gradient, state.target)
            # Where the run could stop, the curvature must be known well enough to show a saddle.
            if (
                residual > NEARLY_SOLVED * state.target
                or model.rows > len(model.terms)
                or not first
                or self._idle_steps
            ):
                break
        error = float(np.linalg.norm(point.exposed(gradient, deviations)))
        # If the run goes on although the error is as small as tol asks, the model has a bias to outgrow.
        wanted = max(
            self.relative_error * residual, self.final_error * state.target * (residual > state.target)
        )
        self._calls = _GROWTH * model.calls if error > wanted else 0.0
        state.handover.value = Estimate(model.level, model.level_error, math.ceil(model.calls))
        state.handover.exhausted = self._limits.reached(
            model, run.sampler.spent, experiment.edges, deterministic=experiment.deterministic
        )
        hessian = Curvature(region.chart @ model.hessian @ region.chart.T)
        known = Uncertainty(gradient, deviations, hessian=hessian, caveat=_FITTED)
        samples = math.ceil(model.calls / (2 * region.dimension + 1))
        return Estimate(gradient, error, samples, cumulative=True, uncertainty=lambda: known)

    def _round(self, point: Point, region: Region) -> Region:
        """Make a round of calls, or what the budget leaves of one. Returns the region that they lie in."""
        wanted = max(2 * region.dimension + 1, min(max(self._calls, self.least), self.most))
        try:
            if (calls := min(wanted, self.run.sampler.remaining)) < FEWEST_CALLS:
                raise BudgetSpent("samples")
            return self._experiment.sample(point, region, calls)
        except BudgetSpent:
            self._idle_steps += 1
            # Near an edge, a point without calls may lie beyond it.
            if (
                self._experiment.model is None
                or self._experiment.edges
                or self._idle_steps > _MOST_IDLE_STEPS
            ):
                raise
            return region

    def _last_outcome(self, state: State) -> Outcome:
        """A step that was rejected unmeasured, for the constraints' sake, says nothing of the model."""
        measured, self._measured = self._measured, None
        accepted = state.verdict is not None and state.verdict.accepted
        if state.failure is not None or (measured is not None and not accepted):
            return Outcome.REJECTED
        return measured or Outcome.INTERIOR

    def difference(self, state: State, trial: Point) -> Estimate:
        """The model's prediction, corrected by one measurement as their variances warrant."""
        if (model := state.record(LatestModel).model) is None:
            return Estimate(0.0, 0.0, 0)
        region, (predicted, error) = model.region, model.change(state.x, trial.x)
        if (length := region.distances(trial.x)) < _SHORT and not self._experiment.edges:
            return Estimate(predicted, error, 0)
        end = region.nearest(trial.x)
        before, after = self._experiment.evaluate(np.array([region.centre, end]), model.replicates)
        surprise = float(after - before) - model.change(region.centre, end)[0]
        noise, doubt = 2 * model.noise.value, error**2 + model.misfit / float(kernel(length))
        gain = 1.0 if surprise**2 >= _REFUTED**2 * (doubt + noise) else doubt / (doubt + noise)
        self._measured = Outcome.INTERIOR
        if length > _LONG:
            proven = -predicted > 2 * error and surprise < -predicted / 2 + math.sqrt(noise)
            self._measured = Outcome.SUCCESSFUL if proven else Outcome.UNPROVEN
        return Estimate(predicted + gain * surprise, math.sqrt(gain * noise), model.replicates)

    def remember(self, state: State) -> Mapping[str, Array]:
        return self._experiment.remembered()

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        """The model's, which takes no calls."""
        if (model := state.record(LatestModel).model) is None:
            return Estimate(np.zeros((self.run.dimension,) * 2), 0.0, 0)
        return Estimate(
            model.region.chart @ model.hessian @ model.region.chart.T, samples=state.gradient.samples
        )

    def value(self, state: State) -> Estimate:
        """From calls of its own, as the model is low at the point that was chosen for being low."""
        sampler, model = self.run.sampler, state.record(LatestModel).model
        draws = sampler.values(state.x)
        size = int(min(max(1, _VALUE_SHARE * sampler.spent), sampler.remaining))
        fewest = 1 if self._experiment.deterministic else _FEWEST_GROUPS
        if model is not None and (size < fewest or not state.iteration):
            return Estimate(model.level, model.level_error, math.ceil(model.calls))
        groups = min(max(1, size), _MOST_GROUPS)
        means = draws.take(max(1, size // groups), groups)
        if not draws.remaining:
            return Estimate(float(means[0]), 0.0, size)
        error = float(means.std(ddof=1)) / math.sqrt(groups) if groups > 1 else math.nan
        return Estimate(float(means.mean()), error, draws.samples)
