"""The assembled components of one run, and checks on what they return."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from sqpkit.engine.component import Component, name_of, with_inner
from sqpkit.engine.contracts import (
    AcceptanceTest,
    HessianStrategy,
    Oracle,
    RadiusPolicy,
    StepComputer,
    StoppingRule,
)
from sqpkit.engine.records import Ending, Estimate, Step, Verdict
from sqpkit.engine.state import State
from sqpkit.errors import PluginError
from sqpkit.linalg.arrays import all_finite, is_sparse
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.source import Tally

_NUMBERS = (float, int, np.number)


@attrs.define(eq=False)
class Method:
    """One component for each hook point, started and ready. A broken answer raises a `PluginError`."""

    oracle: Oracle
    hessian: HessianStrategy
    step: StepComputer
    acceptance: AcceptanceTest
    radius: RadiusPolicy
    stopping: Sequence[StoppingRule]
    tally: Tally

    def __attrs_post_init__(self) -> None:
        # Other components call these, and would otherwise take the blame for a broken answer.
        for name, check in (
            ("difference", _check_number),
            ("value", _check_number),
            ("hessian", _check_matrix),
        ):
            vars(self.oracle)[name] = _guarded(self.oracle, name, check)

    def assess(self, state: State) -> None:
        """Estimate the gradient and the curvature at the current point."""
        shape = state.point.x.shape
        gradient = self.oracle.gradient(state)
        _check_estimate(self.oracle, "gradient", gradient)
        _check_array("oracle", self.oracle, "gradient", gradient.value, shape)
        state.set_gradient(gradient)
        model = self.hessian.update(state)
        _check_matrix("hessian", self.hessian, "matrix", model)
        state.set_curvature(Curvature.of(model))

    def ending(self, state: State) -> Ending | None:
        """The first stopping rule's decision to stop."""
        for rule in self.stopping:
            if (ending := rule.check(state)) is not None:
                return self.checked_ending(rule, ending)
        # An iteration that draws no sample must not outlast the time limit either.
        if self.tally.deadline is not None:
            self.tally.spend(0, 0)
        return None

    def checked_ending(self, rule: StoppingRule, ending: Ending) -> Ending:
        if type(ending) is not Ending:
            raise _wrong_type("stopping", rule, ending, "an Ending")
        if ending.gradient is not None:
            _check_array("stopping", rule, "gradient", ending.gradient, (rule.run.dimension,))
        return ending

    def checked_step(self, step: Step, state: State) -> Step:
        if type(step) is not Step:
            raise _wrong_type("step", self.step, step, "a Step")
        _check_array("step", self.step, "step", step.vector, state.slope.shape)
        if step.correction is not None:
            _check_array("step", self.step, "correction", step.correction, state.slope.shape)
        return step

    def checked_verdict(self, verdict: Verdict) -> Verdict:
        if type(verdict) is not Verdict:
            raise _wrong_type("acceptance", self.acceptance, verdict, "a Verdict")
        return verdict

    def checked_radius(self, radius: float) -> float:
        if not (isinstance(radius, _NUMBERS) and 0 < radius < math.inf):
            raise _broken("radius", self.radius, f"{radius!r}; expected a positive, finite number")
        return radius


def _guarded(
    oracle: Oracle, name: str, check: Callable[[str, Component, str, Any], None]
) -> Callable[..., Estimate]:
    ask = getattr(oracle, name)

    def guarded(*arguments: Any, **keywords: Any) -> Estimate:
        estimate = ask(*arguments, **keywords)
        _check_estimate(oracle, name, estimate)
        check("oracle", oracle, name, estimate.value)
        return estimate

    return guarded


def _check_estimate(oracle: Oracle, what: str, estimate: Estimate) -> None:
    if type(estimate) is not Estimate:
        raise _wrong_type("oracle", oracle, estimate, f"an Estimate as its {what}")
    if not isinstance(estimate.error, _NUMBERS) and (estimate.error is None or np.ndim(estimate.error)):
        expected = f"one number as its {what}'s error: the root of the summed variances, or NaN"
        raise _wrong_type("oracle", oracle, estimate.error, expected)


def _check_number(slot: str, component: Component, what: str, number: Any) -> None:
    if not (isinstance(number, float) and math.isfinite(number)):
        numeric = isinstance(number, _NUMBERS)
        _check_array(slot, component, what, np.asarray(number) if numeric else number, ())


def _check_matrix(slot: str, component: Component, what: str, model: Any) -> None:
    size, wrapped = component.run.dimension, isinstance(model, Curvature)
    matrix = model.matrix if wrapped else model
    if isinstance(matrix, np.ndarray):
        _check_array(slot, component, what, matrix, (size, size))
    elif not wrapped and not is_sparse(matrix):
        raise _wrong_type(slot, component, model, "a matrix or a Curvature")
    elif (shape := (model.size,) * 2 if matrix is None else matrix.shape) != (size, size):
        raise _broken(slot, component, f"a {what} of shape {shape}; expected {(size, size)}")
    elif matrix is not None and not all_finite(matrix.tocsr().data):
        raise _broken(slot, component, f"a {what} with NaN or infinity in it")


def _check_array(slot: str, component: Component, what: str, array: object, shape: tuple[int, ...]) -> None:
    if not isinstance(array, np.ndarray):
        raise _wrong_type(slot, component, array, f"a NumPy array as its {what}")
    if array.shape != shape:
        raise _broken(slot, component, f"a {what} of shape {array.shape}; expected {shape}")
    if not all_finite(array):
        raise _broken(slot, component, f"a {what} with NaN or infinity in it")


def _wrong_type(slot: str, component: Component, answer: object, expected: str) -> PluginError:
    return _broken(slot, component, f"{type(answer).__name__}; expected {expected}")


def _broken(slot: str, component: Component, fault: str) -> PluginError:
    # The fault may lie in an inner choice, such as an estimator or a subproblem solver.
    inner = ", ".join(repr(name_of(part)) for part in with_inner(component) if part is not component)
    origin = f"from {type(component).__module__}" + (f", using {inner}" if inner else "")
    return PluginError(f"{slot} {name_of(component)!r} ({origin}) returned {fault}")
