"""The acceptance test of `auto`."""

from __future__ import annotations

import attrs

from sqpkit.plugin import AcceptanceTest, Point, State, Step, Verdict, norm, option
from sqpkit_plugins.models.merit import known_change, model_changes
from sqpkit_plugins.models.straying import rows_stray

_VIOLATION_SHARE = 0.3


@attrs.define
class MeasuredRatio(AcceptanceTest):
    """The ratio test, relaxed by the measured error, with a merit parameter that can fall again."""

    name = "measured-ratio"
    needs = ("step:model-based", "oracle:error")
    gives = ("ratio", "scalable")

    eta: float = option(0.05, "The least ratio that is accepted.", above=0, below=1)
    relaxation: float = option(
        2.0, "Standard errors of the objective's change that are forgiven.", at_least=0
    )
    fall: float = option(
        0.5, "The merit parameter keeps at least this share an iteration.", above=0, at_most=1
    )

    def start(self) -> None:
        self._parameter = 0.0

    def test(self, state: State, step: Step, trial: Point) -> Verdict:
        objective, violation = model_changes(state, step)
        state.merit_parameter = self._parameter = self._weight(state, objective, violation)
        if violation < 0 and step.normal is not None and not step.normal.any():
            # The violation is stationary here, so no finite weight is sure to make the merit function fall.
            ratio = (trial.violation - state.point.violation) / violation
            return Verdict(ratio >= self.eta, ratio, self.run.oracle.difference(state, trial))
        predicted = objective + self._parameter * violation
        if predicted >= 0 or self._strays(state.point, step, trial):
            return Verdict(False)
        if (rows := self.run.constraint_sampler) and rows_stray(rows, state, trial):
            return Verdict(False)
        known = known_change(state, trial, self._parameter)
        # These tell an oracle how accurate the difference must be, and when it is sure to be refused.
        state.handover.predicted_decrease, state.handover.break_even = -predicted, -known
        difference = self.run.oracle.difference(state, trial)
        # A difference that rests on the step's own gradient shares its noise, and needs no forgiveness.
        error = difference.error if difference.error > 0 and not difference.cumulative else 0.0
        actual = float(difference.value) + known - self._rounding(state)
        accepted = bool((actual - self.relaxation * error) / predicted >= self.eta)
        return Verdict(accepted, (actual - error) / predicted, difference)

    def _weight(self, state: State, objective: float, violation: float) -> float:
        """A merit parameter above the multipliers, with which the gain in feasibility outweighs its cost."""
        jacobian, error = state.point.geometry.norm, state.gradient.error
        exact_penalty = norm(state.multipliers) + (3 * error / jacobian if jacobian and error > 0 else 0.0)
        needed = objective / ((_VIOLATION_SHARE - 1) * violation) if violation < 0 else 0.0
        return min(max(exact_penalty, needed, self.fall * self._parameter, 1e-100), 1e100)

    def _rounding(self, state: State) -> float:
        """What rounding in the constraint values can add to the merit function."""
        point = state.point
        return 4e-16 * self._parameter * point.geometry.norm * norm(point.x / point.units)

    def _strays(self, point: Point, step: Step, trial: Point) -> bool:
        """Whether the violation outgrew any linear model; the merit function may be unbounded out there."""
        linear = 0.5 * point.geometry.norm * norm(step.vector)
        return trial.violation > max(point.violation, linear, self.run.tol)
