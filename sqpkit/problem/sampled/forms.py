"""`SampledConstraint` and `ChanceConstraint`, and the blocks of rows that they become in a problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import EPSILON, Array, Matrix
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.constraints.bounds import parse_limits
from sqpkit.problem.constraints.scipy_forms import Block, Unparsed
from sqpkit.problem.inputs import check_callable
from sqpkit.problem.objective.forms import Batched
from sqpkit.problem.objective.synthetic_noise import Law
from sqpkit.problem.sampled.functions import Function

Sampled = Batched | Callable[..., Any]


class SampledConstraint(Unparsed):
    """The constraint ``lb <= E[fun(x)] <= ub``. Equal limits make an equality; None or infinity, no limit.

    ``fun`` is an `Expectation`, a `FiniteSum`, or a noisy callable of which one call is one sample; ``jac``
    is such a callable's Jacobian. For m rows a batch's values have shape (n, m) and its gradients (n, m, d),
    or (m,) and (m, d) as means. Derivatives that are not given are differenced.
    """

    def __init__(self, fun: Sampled, lb: Any = None, ub: Any = None, *, jac: Any = None) -> None:
        _check_form(fun, "SampledConstraint")
        check_callable(jac, "jac", optional=True)
        if jac is not None and isinstance(fun, Batched):
            raise ProblemError(f"jac is for a plain callable; give grad to {type(fun).__name__} itself")
        if lb is None and ub is None:
            raise ProblemError("a SampledConstraint needs a limit: give lb, ub or both")
        self.fun, self.lb, self.ub, self.jac = fun, lb, ub, jac

    def block(self, label: str, start: Array) -> SampledBlock:
        function = Function.probed(self.fun, self.jac, label, start)
        return FunctionBlock(function, None, *parse_limits(self.lb, self.ub, function.width, label))


class ChanceConstraint(Unparsed):
    """The constraint ``P(fun(x) <= 0) >= probability``. If a sample has several entries, all must hold.

    ``fun`` is as in `SampledConstraint`, with one result for each sample. It should say by how much the
    event is missed, not only whether: the steps keep a smoothed quantile of it under zero.
    """

    def __init__(self, fun: Sampled, probability: float) -> None:
        _check_form(fun, "ChanceConstraint")
        if not (isinstance(probability, float | np.floating) and 0 < probability < 1):
            raise ProblemError(
                f"probability must be a number above 0 and below 1, such as 0.95, but is {probability!r:.80}"
            )
        self.fun: Sampled = fun
        self.probability: float = float(probability)

    def block(self, label: str, start: Array) -> SampledBlock:
        function = Function.probed(self.fun, None, label, start)
        return FunctionBlock(function, self.probability, np.array([-np.inf]), np.zeros(1))


def _check_form(fun: object, kind: str) -> None:
    if not isinstance(fun, Batched):
        check_callable(fun, f"the fun of a {kind} (unless it is an Expectation or a FiniteSum)")


class SampledBlock:
    """Rows whose values no solver can know. A run works on a model of them."""

    accuracy = EPSILON
    differenced = False

    def __init__(self, label: str, lower: Array, upper: Array) -> None:
        self.label, self.lower, self.upper, self.size = label, lower, upper, len(lower)

    def values(self, x: Array) -> Array:
        raise self._unknown()

    def jacobian(self, x: Array) -> Matrix:
        raise self._unknown()

    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None:
        raise self._unknown()

    def _unknown(self) -> ProblemError:
        return ProblemError(
            f"{self.label} is sampled, but its exact values were asked for. Solve with the method 'auto'; "
            "true values, for scoring, are in problem.truth().constraints"
        )


class FunctionBlock(SampledBlock):
    """The means of a user's function or, with a ``probability``, one row: that quantile of its maximum."""

    def __init__(self, function: Function, probability: float | None, lower: Array, upper: Array) -> None:
        super().__init__(function.label, lower, upper)
        self.function, self.probability = function, probability


class NoisyBlock(SampledBlock):
    """Exact rows, with independent noise on every entry of each sample of their values and Jacobian."""

    def __init__(self, exact: Block, law: Law, scale: float) -> None:
        super().__init__(exact.label, exact.lower, exact.upper)
        self.exact, self.law, self.scale = exact, law, scale
