"""The local minimum that a deterministic solver reaches from a problem's start, on the true values."""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from sqpkit.errors import NonFinite, ProblemError
from sqpkit.linalg.arrays import Array, densify, norm
from sqpkit.problem.problem import Problem
from sqpkit.study.reference.scaled import LARGEST_DENSE, Scaled

_LARGEST_FOR_SLSQP = 300
_ROUNDS = 5
_NUDGE = 1e-4
"""The start moves by this much at random, or a solver would stay on a saddle."""
_SETTLED = 1e-10
_FEASIBLE = 1e-6
_ACTIVE = 1e-6
_MOST_ITERATIONS = 2000
"""Of one solver in one round. A large problem gets one round."""


class Optimum(NamedTuple):
    """A solution ``y`` of ``problem``. The Lagrangian is ``f + multipliers @ rows``, all scaled."""

    problem: Scaled
    y: Array
    multipliers: Array
    normals: Any
    """The gradients of the active constraints and bounds, as the rows of a sparse matrix."""
    weakest: float
    """The least size of the multiplier of an active inequality or bound."""

    @property
    def value(self) -> float:
        """The objective in its own units, less what the last trace of violation gains."""
        problem = self.problem
        return problem.size * (problem.value(self.y) + float(self.multipliers @ problem.excess(self.y)))


def find_optimum(problem: Problem) -> Optimum:
    """Solve, measure the units again at the solution, and repeat until the value settles."""
    truth, x = problem.truth(), problem.bounds.inside(problem.x0)
    first = value = truth.value(x)
    scaled = Scaled(problem, x, abs(first) or 1.0, np.maximum(np.abs(x), 1.0))
    y = x / scaled.units
    y = scaled.box.clip(y + _NUDGE * np.random.default_rng(0).standard_normal(len(y)))
    for _ in range(_ROUNDS if len(x) <= LARGEST_DENSE else 1):
        x = scaled.x(_solve(scaled, y))
        earlier, value = value, truth.value(x)
        # The start's value counts only where the minimum is zero, and so has no size of its own.
        size = max(abs(value), _FEASIBLE * abs(first)) or 1.0
        scaled = Scaled(problem, x, size, scaled.units * math.sqrt(size / scaled.size))
        y = x / scaled.units
        if abs(value - earlier) <= _SETTLED * size:
            break
    if not _feasible(scaled, y):
        raise ProblemError("no feasible point was found")
    return _with_multipliers(scaled, y)


def _feasible(problem: Scaled, y: Array) -> bool:
    return np.abs(problem.excess(y)).max(initial=0) <= _FEASIBLE * max(1.0, _FEASIBLE * norm(y))


def _solve(problem: Scaled, y: Array) -> Array:
    """What the first solver to succeed makes of ``y``; if none does, the best point seen."""
    points = [y]
    for solver in [_slsqp] * (len(y) <= _LARGEST_FOR_SLSQP) + [_augmented_lagrangian]:
        with contextlib.suppress(NonFinite):
            point, success = solver(problem, y)
            if np.isfinite(point).all():
                points.append(point)
                if success and _feasible(problem, point):
                    return point
    return min(
        points,
        key=lambda at: (0, problem.value(at)) if _feasible(problem, at) else (1, norm(problem.excess(at))),
    )


def _slsqp(problem: Scaled, y: Array) -> tuple[Array, bool]:
    from scipy import optimize

    rows = optimize.NonlinearConstraint(
        problem.rows, problem.lower, problem.upper, jac=problem.dense_jacobian
    )
    result = optimize.minimize(
        problem.value,
        y,
        jac=problem.gradient,
        method="SLSQP",
        bounds=optimize.Bounds(problem.box.lower, problem.box.upper),
        constraints=[rows] if len(problem.lower) else [],
        options={"ftol": 1e-14, "maxiter": _MOST_ITERATIONS},
    )
    return result.x, bool(result.success)


def _augmented_lagrangian(problem: Scaled, y: Array) -> tuple[Array, bool]:
    """The method of multipliers over L-BFGS-B (Nocedal and Wright, chapter 17)."""
    from scipy import optimize

    multipliers, penalty, violation = np.zeros(len(problem.lower)), 10.0, math.inf

    def next_multipliers(at: Array) -> Array:
        moved = problem.rows(at) + multipliers / penalty
        return penalty * (moved - np.clip(moved, problem.lower, problem.upper))

    def function(at: Array) -> tuple[float, Array]:
        weights = next_multipliers(at)
        return problem.value(at) + float(weights @ weights) / (2 * penalty), problem.lagrangian_gradient(
            at, weights
        )

    box, left = optimize.Bounds(problem.box.lower, problem.box.upper), _MOST_ITERATIONS
    while left > 0 and violation > _SETTLED and penalty < 1 / _SETTLED:
        # No one subproblem may use up the iterations, or the constraints would stay violated.
        options = {"ftol": 1e-15, "gtol": _SETTLED, "maxiter": max(10, left // 4)}
        result = optimize.minimize(function, y, jac=True, method="L-BFGS-B", bounds=box, options=options)
        y, left = result.x, left - max(1, result.nit)
        updated, earlier = next_multipliers(y), violation
        violation, multipliers = norm(updated - multipliers) / penalty, updated
        if violation > earlier / 4:
            penalty *= 10
    return y, violation <= _SETTLED


def _with_multipliers(problem: Scaled, y: Array) -> Optimum:
    """Least-squares multipliers of the right signs, for the constraints and bounds at their limits."""
    from scipy import optimize, sparse

    values = np.concatenate([problem.rows(y), y])
    at_lower = values - np.concatenate([problem.lower, problem.box.lower]) <= _ACTIVE
    at_upper = np.concatenate([problem.upper, problem.box.upper]) - values <= _ACTIVE
    active, multipliers = np.flatnonzero(at_lower | at_upper), np.zeros(len(values))
    normals = sparse.vstack([sparse.csr_array(problem.jacobian(y)), sparse.eye_array(len(y))], format="csr")[
        active
    ]
    if len(active):
        signs = np.where(at_lower[active], -np.inf, 0), np.where(at_upper[active], np.inf, 0)
        dense = len(y) <= LARGEST_DENSE
        matrix, method = (densify(normals.T), "bvls") if dense else (normals.T, "trf")
        multipliers[active] = optimize.lsq_linear(matrix, -problem.gradient(y), signs, method=method).x
    weakest = np.abs(multipliers[at_lower != at_upper]).min(initial=math.inf)
    return Optimum(problem, y, multipliers[: len(problem.lower)], normals, weakest)
