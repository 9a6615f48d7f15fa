"""The step of the stochastic SQP method of Berahas, Curtis, Robinson and Zhou."""

from __future__ import annotations

import attrs

from sqpkit.plugin import State, Step, option
from sqpkit_plugins.models.line_search import largest_weight
from sqpkit_plugins.models.lipschitz import WithLipschitz
from sqpkit_plugins.steps.newton import Newton


@attrs.define
class LipschitzNewton(WithLipschitz, Newton):
    """The SQP direction, with a step size from Lipschitz constants. It takes the radius as beta."""

    name = "lipschitz-newton"
    needs = ("radius:step-size", "acceptance:objective-free")
    gives = ()

    merit_parameter: float = option(1.0, "The first weight of the objective (tau).", above=0)
    ratio_parameter: float = option(1.0, "The first bound on decrease over squared length (xi).", above=0)
    sigma: float = option(0.5, "The share of the violation that the model must remove.", above=0, below=1)
    epsilon: float = option(1e-6, "How far below its limit a parameter is set.", above=0, below=1)
    theta: float = option(10.0, "The step size's range, in units of beta squared.", at_least=0)

    def start(self) -> None:
        self._weight, self._ratio = self.merit_parameter, self.ratio_parameter

    def compute(self, state: State) -> Step:
        lipschitz_gradient, lipschitz_jacobian = self.lipschitz(state, one_norm=True)
        direction, beta = self.direction(state), state.radius
        vector, reduction = direction.vector, direction.reduction
        self._weight = self._lowered(self._weight, largest_weight(reduction, direction.excess, self.sigma))
        state.merit_parameter = weight = self._weight
        squared = float(vector.dot(vector))
        decrease = reduction - weight * (direction.excess - direction.bend / 2)
        bound = weight * lipschitz_gradient + lipschitz_jacobian
        if not (decrease > 0 and weight * squared > 0 and bound * squared > 0):
            return Step(0 * vector, "newton")
        self._ratio = self._lowered(self._ratio, decrease / (weight * squared))
        least = beta * self._ratio * weight / bound
        short, long = (
            min(max(gain / (bound * squared), least), least + self.theta * beta * beta)
            for gain in (beta * decrease, beta * decrease - 4 * reduction)
        )
        size = short if short < 1 else max(long, 1.0)
        return Step(size * vector, "newton", size * direction.normal)

    def _lowered(self, parameter: float, limit: float) -> float:
        return parameter if parameter <= limit else (1 - self.epsilon) * limit
