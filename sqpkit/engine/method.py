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
from sqpkit.linalg.arrays import all_finite, is_sparse, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.source import Tally
from sqpkit.problem.points.point import Point
from sqpkit.problem.sampled.rows import ConstraintEstimate, SampledRows

_NUMBERS = (float, int, np.number)
_WAY_BACK = 1.3
"""The radius that an oracle's reach must leave, in lengths of the normal step, which takes only a share."""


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
    sampled: SampledRows | None = None

    def assess(self, state: State) -> None:
        """Estimate any sampled constraints, the gradient and the curvature at the current point."""
        shape = state.point.x.shape
        if self.sampled is not None:
            rows = self.oracle.constraints(state)
            _check_rows(self.oracle, rows, (len(self.sampled.lower), *shape))
            state.point = self.sampled.refreshed(state.point, rows)
            if rows.reach < state.radius:
                # A normal step that is cut short would give up some of the exact rows for the sampled ones.
                way_back = _WAY_BACK * norm(state.point.geometry.least_norm(state.point.c))
                state.radius = self.checked_radius(min(state.radius, max(rows.reach, way_back)))
        gradient = self.oracle.gradient(state)
        _check_estimate(self.oracle, "gradient", gradient)
        _check_array("oracle", self.oracle, "gradient", gradient.value, shape)
        state.set_gradient(gradient)
        model = self.hessian.update(state)
        _check_matrix("hessian", self.hessian, "matrix", model)
        state.set_curvature(Curvature.of(model))

    def trial(self, state: State, step: Step) -> Point:
        """The point that a step leads to. Sampled constraints are measured there, in place of their model."""
        trial = state.point.move(step.vector if step.correction is None else step.vector + step.correction)
        if self.sampled is None:
            return trial
        change, before = self.oracle.constraint_difference(state, trial), ConstraintEstimate.at(state.point)
        _check_array("oracle", self.oracle, "constraint difference", change, before.value.shape)
        return self.sampled.measured(trial, before.value + change)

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


class CheckedOracle:
    """The oracle as other components see it. They would otherwise take the blame for its broken answers.

    In all else it passes for the oracle, so that a plugin's parts can reach their own oracle's attributes.
    """

    _oracle: Oracle

    def __init__(self, oracle: Oracle) -> None:
        object.__setattr__(self, "_oracle", oracle)

    def difference(self, state: State, trial: Point, *more: Any, **keywords: Any) -> Estimate:
        return self._checked(
            "difference", self._oracle.difference(state, trial, *more, **keywords), _check_number
        )

    def value(self, state: State, *more: Any, **keywords: Any) -> Estimate:
        return self._checked("value", self._oracle.value(state, *more, **keywords), _check_number)

    def hessian(self, state: State, *more: Any, **keywords: Any) -> Estimate:
        return self._checked("hessian", self._oracle.hessian(state, *more, **keywords), _check_matrix)

    def _checked(self, what: str, estimate: Estimate, check: Callable[..., None]) -> Estimate:
        _check_estimate(self._oracle, what, estimate)
        check("oracle", self._oracle, what, estimate.value)
        return estimate

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_oracle"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._oracle, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedOracle, (self._oracle,)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._oracle)


def _check_estimate(oracle: Oracle, what: str, estimate: Estimate) -> None:
    if type(estimate) is not Estimate:
        raise _wrong_type("oracle", oracle, estimate, f"an Estimate as its {what}")
    if not isinstance(estimate.error, _NUMBERS) and (estimate.error is None or np.ndim(estimate.error)):
        expected = f"one number as its {what}'s error: the root of the summed variances, or NaN"
        raise _wrong_type("oracle", oracle, estimate.error, expected)


def _check_rows(oracle: Oracle, rows: ConstraintEstimate, shape: tuple[int, ...]) -> None:
    if type(rows) is not ConstraintEstimate:
        raise _wrong_type("oracle", oracle, rows, "a ConstraintEstimate")
    _check_array("oracle", oracle, "constraint jacobian", rows.jacobian, shape)
    for name in ("value", "error", "margin"):
        _check_array("oracle", oracle, f"constraint {name}", getattr(rows, name), shape[:1])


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
