"""What each method of each contract must answer. A rule yields (check, fault) for each fault that it sees."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sqpkit.engine.component import Limits
from sqpkit.engine.records import Ending, Estimate, Step, Verdict
from sqpkit.linalg.arrays import is_sparse, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.truth import Truth

SHAPES, FINITE, COUNTS = "types and shapes", "finite answers", "honest sample counts"
RADIUS, CLAIMS, SYMMETRY = "steps within the radius", "true claims", "symmetric curvature"

Faults = Iterator[tuple[str, str]]
_SLACK = 1 + 1e-8
_TANGENTIAL, _FEASIBLE = "tangential", 1e-7


class Call(NamedTuple):
    """One call of a component's method."""

    component: Any
    arguments: tuple[Any, ...]
    answer: Any
    spent: int
    """Samples evaluated during the call."""
    drawn: int
    """Samples evaluated during all of the component's calls so far: an estimate may pool earlier ones."""
    noisy: bool
    """Whether the objective is an expectation, so that no answer comes for free."""
    exact: Truth | None
    """The truth, on the problem without noise."""


def array_faults(what: str, value: Any, shape: tuple[int, ...]) -> Faults:
    """``value`` must be a finite array of this shape, or a number if the shape is empty."""
    if not isinstance(value, np.ndarray if shape else np.ndarray | numbers.Real):
        yield SHAPES, f"{what} is a {type(value).__name__}, not {'a NumPy array' if shape else 'a number'}"
    elif np.shape(value) != shape:
        yield SHAPES, f"{what} has shape {np.shape(value)}; expected {shape}"
    elif not np.isfinite(value).all():
        yield FINITE, f"{what} has NaN or infinity in it"


def _is(answer: Any, expected: type) -> Faults:
    if not isinstance(answer, expected):
        yield SHAPES, f"it returned a {type(answer).__name__}; expected {expected.__name__}"


def _curvature(model: Any, size: int) -> Faults:
    if not (isinstance(model, Curvature | np.ndarray) or is_sparse(model)):
        yield SHAPES, f"the curvature is a {type(model).__name__}, not a matrix or a Curvature"
    elif (shape := (model.size,) * 2 if isinstance(model, Curvature) else model.shape) != (size, size):
        yield SHAPES, f"the curvature has shape {shape}; expected {(size, size)}"
    else:
        columns = np.array([model @ unit for unit in np.eye(size)])
        yield from array_faults("the curvature", columns, shape)
        # Products that are differenced are symmetric only to a few digits.
        slack = 1e-3 if isinstance(model, Curvature) and model.matrix is None else 1e-8
        if (gap := np.abs(columns - columns.T).max()) > slack * np.abs(columns).max():
            yield SYMMETRY, f"the curvature differs from its transpose by {gap:.3g}"


def _counts(call: Call, *, lazy: bool = False) -> Faults:
    claimed = call.answer.samples
    if not isinstance(claimed, int | np.integer) or claimed < 0:
        yield COUNTS, f"Estimate.samples is {claimed!r}, not a whole number >= 0"
    elif claimed == 0 and call.spent:
        yield COUNTS, f"it drew {call.spent} samples, but Estimate.samples is 0"
    elif claimed > max(1, call.drawn) and not lazy:
        yield COUNTS, f"Estimate.samples is {claimed}, but it drew only {call.drawn}"


def _estimate(call: Call, what: str, order: int) -> Faults:
    yield from _is(call.answer, Estimate)
    size, value = call.component.run.dimension, call.answer.value
    yield from _curvature(value, size) if order == 2 else array_faults(what, value, (size,) * order)
    if call.answer.error is None or np.ndim(call.answer.error):
        yield SHAPES, "Estimate.error is not one number: the root of the summed variances, or NaN"
    if call.answer.error < 0:
        yield CLAIMS, f"Estimate.error is negative: {call.answer.error}"
    if call.noisy:
        yield from _counts(call, lazy=isinstance(value, Curvature))


def _gradient(call: Call) -> Faults:
    yield from _estimate(call, "the gradient", 1)
    wanted = "oracle:error" in call.component.run.needs
    if wanted and call.answer.samples > 64 and math.isnan(call.answer.error):
        yield CLAIMS, "it gives 'error', but Estimate.error is NaN"
    state = call.arguments[0]
    if not call.exact or _off_constraints(call, state.point):
        return
    truth = call.exact.gradient(state.x)
    if _TANGENTIAL in call.component.gives:
        truth = state.point.geometry.project(truth)
    if call.answer.value @ truth <= 0 and not norm(truth) < _modelled_error(call):
        yield CLAIMS, f"without noise the gradient is {truth}, but it returned {call.answer.value}"


def _off_constraints(call: Call, *points: Any) -> bool:
    """Whether the oracle answers for the nearest feasible points, and these are not they."""
    return _TANGENTIAL in call.component.gives and any(point.infeasibility > _FEASIBLE for point in points)


def _modelled_error(call: Call) -> float:
    """A fitted model errs without noise too, and says by how much."""
    return 4 * call.answer.error if _TANGENTIAL in call.component.gives else 0.0


def _difference(call: Call) -> Faults:
    yield from _estimate(call, "the difference", 0)
    state, trial = call.arguments[:2]
    if call.exact and not _off_constraints(call, state.point, trial):
        truth = call.exact.value(trial.x) - call.exact.value(state.x)
        if abs(call.answer.value - truth) > abs(truth) / 4 + 1e-6 + _modelled_error(call):
            yield CLAIMS, f"without noise f(trial) - f(x) is {truth:.6g}, not {call.answer.value:.6g}"


def _step(call: Call) -> Faults:
    state, step, gives = call.arguments[0], call.answer, call.component.gives
    yield from _is(step, Step)
    for name in ("vector", "normal", "correction"):
        if getattr(step, name) is not None or name == "vector":
            yield from array_faults(f"Step.{name}", getattr(step, name), state.slope.shape)
    point, length = state.point, norm(step.vector)
    if "trust-region" in gives and length > state.radius * _SLACK:
        yield RADIUS, f"the step's length is {length:.6g}, and the radius {state.radius:.6g}"
    if point.room(np.zeros_like(step.vector), step.vector) * _SLACK < 1:
        yield CLAIMS, "it gives 'inequalities', but the step goes beyond state.point.room"
    change = norm(point.c + point.geometry.jacobian @ step.vector) - point.violation
    stated = step.violation_change
    if stated is not None and not abs(stated - change) <= 1e-6 * (1 + point.violation):
        yield CLAIMS, f"Step.violation_change is {stated:.6g}, but the step makes it {change:.6g}"


def _verdict(call: Call) -> Faults:
    verdict, gives = call.answer, call.component.gives
    yield from _is(verdict, Verdict)
    if not isinstance(verdict.accepted, bool | np.bool_):
        yield SHAPES, f"Verdict.accepted is {verdict.accepted!r}, not True or False"
    if "ratio" in gives and verdict.accepted and verdict.difference and math.isnan(verdict.ratio):
        yield CLAIMS, "it gives 'ratio', but Verdict.ratio is NaN for an accepted step"
    if "objective-free" in gives and call.spent:
        yield CLAIMS, f"it gives 'objective-free', but drew {call.spent} samples"


def _radius(call: Call) -> Faults:
    yield from array_faults("the radius", call.answer, ())
    if not call.answer > 0:
        yield SHAPES, f"the radius is {call.answer}; it must be positive"


def _ending(call: Call) -> Faults:
    yield from _is(call.answer, Ending)
    state, ending = call.arguments[0], call.answer
    if ending.gradient is not None:
        yield from array_faults("Ending.gradient", ending.gradient, state.x.shape)
    if math.isnan(ending.kkt_bound):
        yield FINITE, "Ending.kkt_bound is NaN; without a bound leave it infinite"
    if call.exact and (truth := call.exact.kkt(state.point)) > ending.kkt_bound * 1.01 + 1e-8:
        yield CLAIMS, f"Ending.kkt_bound is {ending.kkt_bound:.3g}, but the true residual is {truth:.3g}"


def _estimator(call: Call) -> Faults:
    yield from _is(call.answer, Estimate)
    draws, value = call.arguments[0], call.answer.value
    if not np.isfinite(value).all():
        yield FINITE, "the estimate has NaN or infinity in it"
    if not 1 <= call.answer.samples <= draws.samples:
        yield COUNTS, f"Estimate.samples is {call.answer.samples}, but it took {draws.samples}"


def _size(call: Call) -> Faults:
    if not isinstance(call.answer, int | np.integer) or call.answer < 1:
        yield SHAPES, f"the size is {call.answer!r}, not a whole number >= 1"


def _tangential(call: Call) -> Faults:
    (tangent, gradient, radius), step = call.arguments[:3], call.answer
    yield from array_faults("the step", step, gradient.shape)
    if norm(step) > radius * _SLACK:
        yield RADIUS, f"the step's length is {norm(step):.6g}, and the radius {radius:.6g}"
    if norm(step - tangent.geometry.project(step)) > 1e-6 * radius:
        yield CLAIMS, "the step is not in the null space of the constraints"
    traits = [feature.removeprefix("problem:") for feature in call.component.run.features]
    if "global" in call.component.provides(traits):
        lowest = tangent.lowest[1]
        rivals = [
            t * radius * way for t in (-1, -0.1, 0, 1) for way in (gradient / (norm(gradient) or 1), lowest)
        ]
        best = min(tangent.model(gradient, rival) for rival in rivals)
        if tangent.model(gradient, step) > best + 1e-6 * abs(best) + 1e-12:
            yield CLAIMS, "it gives 'global', but another step within the radius has a lower model value"


Rule = Callable[[Call], Faults]


def _or_none(rule: Rule) -> Rule:
    return lambda call: iter(()) if call.answer is None else rule(call)


RULES: dict[str, dict[str, Rule]] = {
    "oracle": {
        "gradient": _gradient,
        "difference": _difference,
        "hessian": lambda call: _estimate(call, "the Hessian", 2),
        "value": lambda call: _estimate(call, "the value", 0),
    },
    "hessian": {"update": lambda call: _curvature(call.answer, call.component.run.dimension)},
    "step": {"compute": _step, "correct": _or_none(_step)},
    "acceptance": {"test": _verdict},
    "radius": dict.fromkeys(("initial", "before_step", "after_step"), _radius),
    "stopping": {"check": _or_none(_ending), "conclude": _ending, "limits": lambda c: _is(c.answer, Limits)},
    "estimator": {"estimate": _estimator},
    "sample-size": {"size": _size},
    "subproblem": {"solve": _tangential},
}
"""For each kind that runs in the engine, the rule for each method. Only a rule's first fault counts."""

CHECKS = {
    "oracle": (SYMMETRY, COUNTS, CLAIMS),
    "hessian": (SYMMETRY,),
    "step": (RADIUS, CLAIMS),
    "acceptance": (CLAIMS,),
    "stopping": (CLAIMS,),
    "estimator": (COUNTS, CLAIMS),
    "subproblem": (RADIUS, CLAIMS),
    "noise": (CLAIMS,),
    "baseline": (COUNTS,),
}
"""The checks that a kind has beyond those of every kind."""
