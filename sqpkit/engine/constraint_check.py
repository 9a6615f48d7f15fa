"""What a stopping rule found of the sampled constraints, and how that completes a result."""

from __future__ import annotations

import math

import attrs
import numpy as np

from sqpkit.engine.result import Result
from sqpkit.engine.state import State
from sqpkit.linalg.arrays import Array
from sqpkit.problem.sampled.rows import ConstraintEstimate, SampledRows


@attrs.define(eq=False)
class ConstraintCheck:
    """A stopping rule fills in ``state.record(ConstraintCheck)``. Without `feasible` there is no success."""

    x: Array | None = None
    """The point that was checked. The rest counts only if the run returns it."""
    feasible: bool = False
    """Whether the constraints hold at the rule's confidence: inequalities truly, equalities within tol."""
    value: Array | None = None
    """The sampled rows' estimates; of a chance constraint, the probability."""
    error: Array | None = None
    """Their standard errors."""


def complete(result: Result, state: State, rows: SampledRows) -> None:
    """Add the rows' estimates to a result, and measure it against the user's limits, without the margins."""
    estimate, check = ConstraintEstimate.at(state.point), state.record(ConstraintCheck)
    checked, known = check.x is state.x, not np.isnan(estimate.error).any()
    value, error = (
        np.where(known & np.isnan(rows.probability), a, math.nan) for a in (estimate.value, estimate.error)
    )
    if checked and check.value is not None and check.error is not None:
        value, error = check.value, check.error
        estimate = attrs.evolve(estimate, value=np.where(np.isnan(rows.probability), value, estimate.value))
    point = rows.at(state.x, estimate)
    result.constr, result.constr_error = point.constraints.values(state.x), np.zeros(point.constraints.size)
    result.constr[rows.positions], result.constr_error[rows.positions] = value, error
    result.constr_violation = point.infeasibility if known else math.nan
    result.maxcv = point.largest_violation if known else math.nan
    if math.isfinite(result.kkt):
        result.kkt = point.kkt(result.jac)
    result.feasible = checked and check.feasible
    if result.success and not result.feasible:
        result.success = False
        result.message += " This is no success: no stopping rule has checked the sampled constraints."
