"""Objectives given as functions of a batch: `Expectation` and `FiniteSum`."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import is_sparse
from sqpkit.problem.inputs import check_callable
from sqpkit.problem.objective.batch_functions import BatchFunctions
from sqpkit.problem.objective.containers import each, tables
from sqpkit.problem.objective.expectation import ExpectationSource
from sqpkit.problem.objective.finite_sum import FiniteSumSource
from sqpkit.problem.objective.source import Objective, Source, Tally

Function = Callable[..., Any]


class Batched(Objective):
    """What `Expectation` and `FiniteSum` share: their functions."""

    def __init__(
        self, value: Function, grad: Function | None, hess: Function | None, hessp: Function | None
    ) -> None:
        self.value, self.grad, self.hess, self.hessp = value, grad, hess, hessp
        check_callable(value, "value")
        for name in ("grad", "hess", "hessp"):
            check_callable(getattr(self, name), name, optional=True)
        self.args: tuple[Any, ...] = ()
        self.row_functions: tuple[Function, Function] | None = None
        """From an adapter: ``value`` and ``grad`` for a sample's result of several entries."""

    def of_rows(self) -> tuple[Function, Function | None]:
        """The value and the gradient, as a constraint's."""
        return self.row_functions or (self.value, self.grad)

    @property
    def traits(self) -> frozenset[str]:
        given = {"gradient": self.grad, "hessian": self.hess or self.hessp, "paired": True}
        return frozenset(trait for trait, function in given.items() if function)

    def with_args(self, args: tuple[Any, ...]) -> Self:
        """A copy whose functions get these extra arguments, if there are any."""
        bound = copy.copy(self)
        bound.args = args or self.args
        return bound

    def _functions(self) -> BatchFunctions:
        return BatchFunctions(self.value, self.grad, self.hess, self.hessp, self.args)


class Expectation(Batched):
    """The objective ``E[F(x, sample)]``.

    ``sampler(rng, n)`` draws a batch of n samples from the NumPy generator it is given.
    ``value(x, batch)``, ``grad(x, batch)``, ``hess(x, batch)`` and ``hessp(x, v, batch)`` return one result
    for each sample, or the batch's mean; the number of axes tells which.
    """

    def __init__(
        self,
        value: Function,
        grad: Function | None = None,
        hess: Function | None = None,
        hessp: Function | None = None,
        *,
        sampler: Callable[[np.random.Generator, int], Any],
    ) -> None:
        super().__init__(value, grad, hess, hessp)
        check_callable(sampler, "sampler")
        self.sampler = sampler

    def source(self, dimension: int, tally: Tally) -> Source:
        return ExpectationSource(self._functions(), dimension, tally, self.sampler)


class FiniteSum(Batched):
    """The mean of ``F(x, row)`` over the rows of ``data``: an array, a DataFrame, or a tuple of them.

    The functions are those of `Expectation`; a batch is a selection of rows, in the form of ``data``.
    Rows are drawn without replacement, so a batch as large as the data gives the exact objective.
    """

    def __init__(
        self,
        value: Function,
        grad: Function | None = None,
        hess: Function | None = None,
        hessp: Function | None = None,
        *,
        data: Any,
    ) -> None:
        super().__init__(value, grad, hess, hessp)
        self.data = each(data, _as_table)
        lengths = [table.shape[0] for table in tables(self.data)]
        if len(set(lengths)) != 1 or not lengths[0]:
            raise ProblemError(
                f"every part of data must have the same number of rows, at least one, but they have {lengths}"
            )

    @property
    def traits(self) -> frozenset[str]:
        return super().traits | {"finite"}

    def source(self, dimension: int, tally: Tally) -> Source:
        return FiniteSumSource(self._functions(), dimension, tally, self.data)


def _as_table(table: Any) -> Any:
    if is_sparse(table):
        return table.tocsr()
    try:
        rows = table if hasattr(table, "shape") else np.asarray(table)
    except ValueError:
        raise ProblemError("data is ragged; pass several arrays as a tuple, not as a list") from None
    if not rows.shape:
        raise ProblemError(f"data must be an array, a DataFrame or a tuple of them, but holds {table!r:.80}")
    return rows
