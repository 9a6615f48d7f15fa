"""SciPy's constrained solvers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sqpkit.plugin import Array, Curvature
from sqpkit_plugins.baselines.outside import Functions, OutsideSolver


@attrs.define
class Slsqp(OutsideSolver):
    """SciPy's SLSQP. It stops on the change in the objective, so its ftol is the tolerance squared."""

    name = "slsqp"

    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        constraints = functions.problem.constraints

        def jacobian(x: Array) -> Array:
            matrix = constraints.jacobian(x)
            return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

        options = {"ftol": tol**2, "maxiter": max_iter}
        return _minimize(
            functions, {"jac": jacobian}, method="SLSQP", options=options, callback=lambda x: report(x)
        )

    def cut_short(self, functions: Functions, reported: Array) -> Array:
        # SLSQP reports the first trial of a line search, and asks for a gradient where the search ends.
        return reported if functions.differentiated is None else functions.differentiated


@attrs.define
class TrustConstr(OutsideSolver):
    """SciPy's trust-constr with gtol at the tolerance, and with Hessians if the problem has them."""

    name = "trust-constr"

    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        from scipy import sparse

        problem, size = functions.problem, functions.problem.dimension

        def curvature(x: Array, multipliers: Array) -> Any:
            return _operator(
                problem.constraints.curvature(x, multipliers) or Curvature(sparse.csr_array((size, size)))
            )

        # Its gtol test leaves out complementarity, and so passes at the solution of a barrier problem.
        # With limits, the test is made here in full.
        rows, box, met = problem.constraints, problem.bounds, False
        limited = box.bounded or bool((rows.lower < rows.upper).any())
        limits = [rows] * bool(rows.size) + [box] * box.bounded

        def callback(x: Array, state: Any) -> bool:
            nonlocal met
            # Its first call is for the start.
            if state.nit > 1:
                report(x)
            if limited and max(state.optimality, state.constr_violation) < tol:
                met = max(map(_complementarity, limits, state.constr, state.v)) < tol
            return met

        x, success, message = _minimize(
            functions,
            {"jac": problem.constraints.jacobian, "hess": curvature},
            method="trust-constr",
            hess=(lambda x: _operator(functions.hessian(x))) if "hessian" in problem.traits else None,
            options={"gtol": 0 if limited else tol, "maxiter": max_iter + 1},
            callback=callback,
        )
        return (
            (x, True, "Optimality, violation and complementarity are under gtol.")
            if met
            else (x, success, message)
        )


def _minimize(functions: Functions, derivatives: dict[str, Any], **settings: Any) -> tuple[Array, bool, str]:
    from scipy import optimize

    problem = functions.problem
    rows, box = problem.constraints, problem.bounds
    result = optimize.minimize(
        functions.value,
        functions.start,
        jac=functions.gradient if "gradient" in problem.traits else "3-point",
        bounds=optimize.Bounds(box.lower, box.upper) if box.bounded else None,
        constraints=[optimize.NonlinearConstraint(functions.rows, rows.lower, rows.upper, **derivatives)]
        if rows.size
        else [],
        **settings,
    )
    return result.x, result.success, str(result.message)


def _complementarity(limits: Any, values: Array, multipliers: Array) -> float:
    """The largest multiplier times the distance to its limit, or times one if there is no such limit."""
    distance = np.abs(np.where(multipliers > 0, limits.upper, limits.lower) - values)
    products = np.abs(multipliers) * np.where(np.isfinite(distance), distance, 1.0)
    return float(products.max(where=limits.lower < limits.upper, initial=0.0))


def _operator(curvature: Curvature) -> Any:
    from scipy.sparse.linalg import LinearOperator

    if curvature.matrix is not None:
        return curvature.matrix
    return LinearOperator((curvature.size,) * 2, lambda vector: curvature @ np.ravel(vector), dtype=float)
