"""The acceptance test of the step-search SQP method of Berahas, Xie and Zhou."""

from __future__ import annotations

import attrs

from sqpkit import PluginError
from sqpkit.plugin import AcceptanceTest, Point, State, Step, Verdict, option
from sqpkit_plugins.models.line_search import largest_weight, merit_norm


@attrs.define
class Armijo(AcceptanceTest):
    """Sufficient decrease of ``tau f + |c|_1``, relaxed by the irreducible noise."""

    name = "armijo"
    needs = ("step:line-search", "radius:step-size")

    merit_parameter: float = option(0.1, "The first weight of the objective (tau).", above=0)
    sigma: float = option(0.1, "The share of the violation that the model must remove.", above=0, below=1)
    epsilon: float = option(0.01, "The least share by which that weight falls.", above=0, below=1)
    theta: float = option(1e-4, "The share of the model's decrease that must be met.", above=0, below=1)

    def start(self) -> None:
        self._weight = self.merit_parameter
        self._relaxation = 2 * self.run.oracle.irreducible.value

    def test(self, state: State, step: Step, trial: Point) -> Verdict:
        point, reduction, excess = state.point, state.handover.reduction, state.handover.excess
        if reduction is None or excess is None:
            raise PluginError("the step gives 'line-search' but set no state.handover.reduction and excess")
        limit = largest_weight(reduction, excess, self.sigma)
        if self._weight > limit:
            self._weight = min((1 - self.epsilon) * self._weight, limit)
        state.merit_parameter = weight = self._weight
        decrease = state.radius * reduction - weight * float(state.slope.dot(step.vector))
        difference = self.run.oracle.difference(state, trial)
        actual = weight * (float(difference.value) - self._relaxation)
        actual += merit_norm(point, trial.c) - merit_norm(point, point.c)
        return Verdict(actual <= -self.theta * decrease, difference=difference)
