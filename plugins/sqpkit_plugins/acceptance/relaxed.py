"""The acceptance test of TR-SSQP (Fang, Lavaei and Na, section 2.2)."""

from __future__ import annotations

import attrs

from sqpkit.plugin import AcceptanceTest, Point, State, Step, Verdict, option
from sqpkit_plugins.models.decrease import curvature_decrease, gradient_decrease
from sqpkit_plugins.models.merit import known_change, model_changes, raised


@attrs.define
class RelaxedRatio(AcceptanceTest):
    """Actual over predicted merit decrease, relaxed by the irreducible noise."""

    name = "relaxed-ratio"
    needs = ("step:model-based",)
    gives = ("ratio",)

    eta: float = option(0.4, "The least ratio that is accepted.", above=0, below=1)
    merit_parameter: float = option(1.0, "The first weight of the violation (mu).", above=0)
    rho: float = option(1.2, "The factor by which that weight grows.", above=1)
    kappa_fcd: float = option(
        0.5, "The share of the Cauchy decrease that must be predicted.", above=0, at_most=1
    )

    def start(self) -> None:
        self._parameter = self.merit_parameter
        noise = self.run.oracle.irreducible
        second_order = "step:second-order" in self.run.features
        self._relaxation = 2 * noise.value + (noise.gradient**1.5 if second_order else 0.0)

    def test(self, state: State, step: Step, trial: Point) -> Verdict:
        predicted = self.predict(state, step)
        if predicted >= 0:
            return Verdict(False)
        difference = self.run.oracle.difference(state, trial)
        actual = float(difference.value) + known_change(state, trial, self._parameter)
        ratio = self.ratio(state, actual - self._relaxation, predicted)
        return Verdict(ratio >= self.eta, ratio, difference)

    def ratio(self, state: State, actual: float, predicted: float) -> float:
        """How well the merit function's change agrees with the prediction, which is negative."""
        return actual / predicted

    def predict(self, state: State, step: Step) -> float:
        """The merit function's predicted change (Pred), after raising its parameter as far as needed."""
        objective, violation = model_changes(state, step)
        wanted = (
            self.kappa_fcd
            / 2
            * max(gradient_decrease(state), curvature_decrease(state, step.negative_curvature))
        )
        state.merit_parameter = self._parameter = raised(
            self._parameter, self.rho, objective + wanted, violation
        )
        return objective + self._parameter * violation
