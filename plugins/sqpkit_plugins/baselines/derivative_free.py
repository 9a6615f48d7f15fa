"""SciPy's solvers for values alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from sqpkit.plugin import Array, norm, option
from sqpkit_plugins.baselines.outside import Functions, OutsideSolver

_NO_LIMIT = 2**31 - 1
"""For the solvers' own counts of calls; the study's budget is enforced on the samples."""


@attrs.define
class _DerivativeFree(OutsideSolver):
    batch_size: int = option(10, "The samples behind each value.", at_least=1)


@attrs.define
class Cobyqa(_DerivativeFree):
    """SciPy's COBYQA: SQP on interpolated quadratic models, with the tolerance as its final radius."""

    name = "cobyqa"

    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        from scipy.optimize import NonlinearConstraint

        rows = functions.problem.constraints
        return _minimize(
            functions.value,
            functions,
            method="COBYQA",
            constraints=[NonlinearConstraint(functions.rows, rows.lower, rows.upper)] if rows.size else [],
            options={"final_tr_radius": min(tol, 1.0), "maxiter": max(1, max_iter), "maxfev": _NO_LIMIT},
            callback=lambda x: report(x),
        )


@attrs.define
class NelderMead(_DerivativeFree):
    """SciPy's Nelder-Mead, until its simplex is within the tolerance. Constraints become a penalty."""

    name = "nelder-mead"

    penalty: float = option(
        100.0, "The weight of the violation's norm; it must exceed the multipliers.", above=0
    )

    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        rows = functions.problem.constraints

        def merit(x: Array) -> float:
            values = functions.rows(x)
            return functions.value(x) + self.penalty * norm(values - np.clip(values, rows.lower, rows.upper))

        options = {"xatol": tol, "fatol": tol, "maxiter": max_iter + 1, "maxfev": _NO_LIMIT}
        # Coefficients that depend on the dimension; in one variable they would shrink the simplex to a point.
        options["adaptive"] = functions.problem.dimension > 1
        return _minimize(
            merit, functions, method="Nelder-Mead", options=options, callback=lambda x: report(x)
        )


def _minimize(
    fun: Callable[[Array], float], functions: Functions, **settings: Any
) -> tuple[Array, bool, str]:
    from scipy import optimize

    box = functions.problem.bounds
    bounds = optimize.Bounds(box.lower, box.upper) if box.bounded else None
    result = optimize.minimize(fun, functions.start, bounds=bounds, **settings)
    return result.x, result.success, str(result.message)
