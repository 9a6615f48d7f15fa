"""Ipopt as a baseline."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from sqpkit import ProblemError
from sqpkit.plugin import Array, NonFinite, require
from sqpkit_plugins.baselines.outside import Functions, OutsideSolver

_SOLVED = 0
_TOLERANCES = ("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol")
"""Ipopt's tol bounds the error of its scaled problem. The others bound the three parts of the unscaled."""


@attrs.define
class Ipopt(OutsideSolver):
    """Ipopt with its tol at the tolerance, and with Hessians if there are any. Needs the `ipopt` extra."""

    name = "ipopt"

    def minimise(
        self, functions: Functions, tol: float, max_iter: int, report: Callable[[Array], None]
    ) -> tuple[Array, bool, str]:
        cyipopt = require("cyipopt", extra="ipopt")
        problem = functions.problem
        rows, box = problem.constraints, problem.bounds
        model = _Model(functions, report)
        solver = cyipopt.Problem(
            problem.dimension, rows.size, model, box.lower, box.upper, rows.lower, rows.upper
        )
        # Without an empty file name, an ipopt.opt in the working folder would override these.
        options: dict[str, Any] = {
            "print_level": 0,
            "sb": "yes",
            "option_file_name": "",
            "max_iter": int(max_iter),
        }
        options |= dict.fromkeys(_TOLERANCES, float(tol))
        # By default it widens each limit by 1e-8 of its size, and so may end outside by more than tol.
        options["bound_relax_factor"] = 0.0
        if not model.exact:
            options["hessian_approximation"] = "limited-memory"
        for key, value in options.items():
            solver.add_option(key, value)
        x, outcome = solver.solve(functions.start)
        if model.error is not None:
            raise model.error
        return x, outcome["status"] == _SOLVED, outcome["status_msg"].decode()


class _Pattern:
    """The places of a matrix's entries, which Ipopt must know in advance."""

    def __init__(self, matrix: Any, lower_triangle: bool) -> None:
        self._lower = lower_triangle
        if isinstance(matrix, np.ndarray):
            matrix = np.ones(matrix.shape)
        self.places = self._stored(matrix).coords

    def entries(self, matrix: Any) -> Array:
        if isinstance(matrix, np.ndarray):
            return matrix[self.places]
        stored = self._stored(matrix)
        entries = np.ravel(stored.tocsr()[self.places]) if len(self.places[0]) else np.zeros(0)
        if np.count_nonzero(entries) != np.count_nonzero(stored.data):
            raise ProblemError("Ipopt needs sparse derivatives to keep one pattern; store their zeros too")
        return entries

    def _stored(self, matrix: Any) -> Any:
        from scipy import sparse

        stored = sparse.coo_array(sparse.tril(matrix) if self._lower else matrix)
        stored.sum_duplicates()
        return stored


class _Model:
    """The methods that cyipopt calls. An exception is kept for later, as Ipopt would carry on past it."""

    def __init__(self, functions: Functions, report: Callable[[Array], None]) -> None:
        problem, start = functions.problem, functions.start
        self._functions, self._report, self._rows = functions, report, problem.constraints
        self._x = start
        self.error: BaseException | None = None
        # Off the start, where entries are often zero by coincidence.
        probe = problem.bounds.inside(start + 1e-3 * np.sin(np.arange(1, len(start) + 1)))
        self._dense, size = "dense" in problem.traits, len(start)
        jacobian = np.zeros((self._rows.size, size)) if self._dense else self._rows.jacobian(probe)
        self._jacobian = _Pattern(jacobian, lower_triangle=False)
        matrix = None
        if "hessian" in problem.traits:
            weights = 2 + np.cos(np.arange(self._rows.size))
            matrix = np.zeros((size, size)) if self._dense else self._lagrangian(probe, weights, 1.0)
        self.exact = matrix is not None
        self._hessian = _Pattern(np.zeros((0, 0)) if matrix is None else matrix, lower_triangle=True)

    def objective(self, x: Array) -> float:
        with self._guard():
            return self._functions.value(x)

    def gradient(self, x: Array) -> Array:
        # Ipopt asks for a gradient at each point that it accepts; before 3.14 it has no other way to tell it.
        self._x = x.copy()
        functions = self._functions
        with self._guard():
            if "gradient" in functions.problem.traits:
                return functions.gradient(x)
            return _differences(functions, x)

    def constraints(self, x: Array) -> Array:
        with self._guard():
            return self._functions.rows(x)

    def jacobianstructure(self) -> Any:
        return self._jacobian.places

    def jacobian(self, x: Array) -> Array:
        with self._guard():
            return self._jacobian.entries(self._rows.jacobian(x))

    def hessianstructure(self) -> Any:
        return self._hessian.places

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        with self._guard():
            return self._hessian.entries(self._lagrangian(x, multipliers, weight))

    def intermediate(self, mode: int, iteration: int, *figures: float) -> bool:
        if iteration and self.error is None:
            try:
                self._report(self._x)
            except BaseException as error:
                self.error = error
        return self.error is None

    def _lagrangian(self, x: Array, multipliers: Array, weight: float) -> Any:
        """Its Hessian as a matrix, or None if a part is known only by its products."""
        parts = [self._functions.hessian(x), self._rows.curvature(x, multipliers)]
        matrices: list[Any] = [part.dense() if self._dense else part.matrix for part in parts if part]
        if any(matrix is None for matrix in matrices):
            return None
        return sum(matrices[1:], weight * matrices[0])

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        failed = require("cyipopt", extra="ipopt").CyIpoptEvaluationError
        if self.error is not None:
            raise failed
        try:
            yield
        except NonFinite:
            raise failed from None
        except BaseException as error:
            self.error = error
            raise failed from None


def _differences(functions: Functions, x: Array) -> Array:
    """Central differences that stay within the bounds, with the step that SciPy's solvers take."""
    box, gradient = functions.problem.bounds, np.zeros(len(x))
    for index, step in enumerate(np.finfo(float).eps ** (1 / 3) * np.maximum(1, np.abs(x))):
        low, high = x.copy(), x.copy()
        low[index], high[index] = (
            max(x[index] - step, box.lower[index]),
            min(x[index] + step, box.upper[index]),
        )
        if low[index] < high[index]:
            gradient[index] = (functions.value(high) - functions.value(low)) / (high[index] - low[index])
    return gradient
