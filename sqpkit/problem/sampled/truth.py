"""The true values of sampled constraints, for scoring."""

from __future__ import annotations

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.finite_differences import difference_jacobian
from sqpkit.problem.constraints.scipy_forms import Block
from sqpkit.problem.constraints.stacked import Constraints
from sqpkit.problem.objective.containers import tables
from sqpkit.problem.objective.forms import FiniteSum
from sqpkit.problem.objective.source import Order, Tally
from sqpkit.problem.sampled.forms import FunctionBlock, SampledBlock
from sqpkit.problem.sampled.functions import Caller


def true_constraints(rows: Constraints, stated: Constraints | None, box: Box) -> Constraints | None:
    """Those ``stated`` in the exact form, or else passes over finite sums; None if neither serves."""
    if stated is not None and stated.size:
        if stated.size != rows.size:
            raise ProblemError(
                f"the exact form of a problem with sampled constraints must state all its {rows.size} "
                f"constraint rows, in the same order, but it has {stated.size}"
            )
        return Constraints.of(stated.blocks, large=rows.large)
    blocks: list[Block] = []
    for block in rows.blocks:
        if not isinstance(block, SampledBlock):
            blocks.append(block)
        elif (
            isinstance(block, FunctionBlock)
            and isinstance(block.function.form, FiniteSum)
            and not block.probability
        ):
            blocks.append(_WholePass(block, block.function.form, box))
        else:
            return None
    return Constraints.of(blocks, large=rows.large)


class _WholePass:
    """The means over all rows of a finite sum."""

    def __init__(self, block: FunctionBlock, form: FiniteSum, box: Box) -> None:
        self.label, self.size, self.lower, self.upper = block.label, block.size, block.lower, block.upper
        self._caller, self._data, self._box = Caller(block.function, Tally(), None), form.data, box
        self._precision, self.differenced = block.function.precision, block.function.grad is None
        self.accuracy = self._precision ** (2 / 3 if self.differenced else 1)

    def _mean(self, order: Order, x: Array) -> Array:
        return self._caller.results(order, [x], self._data, next(tables(self._data)).shape[0])[0].mean(axis=0)

    def values(self, x: Array) -> Array:
        return self._mean(0, x)

    def jacobian(self, x: Array) -> Array:
        if self.differenced:
            return difference_jacobian(self.values, x, self._box, self._precision)
        return self._mean(1, x)

    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None:
        columns = difference_jacobian(lambda y: weights @ self.jacobian(y), x, self._box, self.accuracy)
        return Curvature((columns + columns.T) / 2)
