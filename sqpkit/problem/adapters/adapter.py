"""The public face of an adapter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sqpkit.problem.adapters.constraint import Differentiated
from sqpkit.problem.adapters.libraries import Function, Library, as_numpy
from sqpkit.problem.adapters.objective import batch_functions, row_functions
from sqpkit.problem.inputs import check_callable
from sqpkit.problem.objective.containers import each
from sqpkit.problem.objective.forms import Expectation, FiniteSum


class Adapter:
    """Makes objectives and constraints, with all their derivatives, from the functions of one library.

    They run in float64 whatever the library's settings, which stay as they are. ``x`` is a flat vector.
    In a `SampledConstraint` or a `ChanceConstraint`, the result for one sample may be a vector.
    """

    def __init__(self, library: Library) -> None:
        self._library = library

    def expectation(
        self, loss: Function, *, sampler: Callable[[np.random.Generator, int], Any]
    ) -> Expectation:
        """The mean of ``loss(x, sample)``, a scalar for one sample. ``sampler(rng, n)`` draws n of them."""
        check_callable(loss, "loss")
        form = Expectation(*batch_functions(self._library, loss), sampler=sampler)
        form.row_functions = row_functions(self._library, loss)
        return form

    def finite_sum(self, loss: Function, *, data: Any) -> FiniteSum:
        """The mean of ``loss(x, row)``, a scalar for one row of ``data``: an array or a tuple of arrays."""
        check_callable(loss, "loss")
        form = FiniteSum(*batch_functions(self._library, loss), data=each(data, as_numpy))
        form.row_functions = row_functions(self._library, loss)
        return form

    def constraint(self, fun: Function, lb: Any = 0.0, ub: Any = 0.0, *, sparsity: Any = None) -> Any:
        """The SciPy ``NonlinearConstraint`` for ``lb <= fun(x) <= ub``; by default, ``fun(x) == 0``.

        ``sparsity`` is a matrix whose entries mark where the Jacobian can be nonzero. With it the Jacobian
        is sparse, and takes about as many passes as a row or a column has entries.
        """
        from scipy.optimize import NonlinearConstraint

        check_callable(fun, "fun")
        rows = Differentiated(self._library, fun, sparsity)
        return NonlinearConstraint(rows.values, lb, ub, jac=rows.jacobian, hess=rows.hessian)
