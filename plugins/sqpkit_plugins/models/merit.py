"""The l2 merit function ``f + mu |c|``, shared by the trust-region acceptance tests."""

from __future__ import annotations

import math

from sqpkit.plugin import Point, State, Step
from sqpkit_plugins.models.violation import violation_change

_LARGEST = 1e150


def model_changes(state: State, step: Step) -> tuple[float, float]:
    """What the model predicts the step does to the objective and to the violation."""
    change = step.violation_change
    return (
        state.tangent.model(state.slope, step.vector),
        violation_change(state.point, step.vector) if change is None else change,
    )


def known_change(state: State, trial: Point, parameter: float) -> float:
    """The merit function's actual change, but for the objective's share."""
    point = state.point
    return parameter * (trial.violation - point.violation) + state.barrier_weight * (
        trial.barrier - point.barrier
    )


def raised(parameter: float, growth: float, excess: float, violation_change: float) -> float:
    """The least ``parameter * growth**k`` with ``excess + result * violation_change <= 0``.

    If no value can help, the parameter is kept.
    """
    if violation_change >= 0 or not parameter < (needed := excess / -violation_change) < _LARGEST:
        return parameter
    return parameter * growth ** math.ceil(math.log(needed / parameter) / math.log(growth))
