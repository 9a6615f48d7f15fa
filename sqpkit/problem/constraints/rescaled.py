"""A problem's constraints in other units."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqpkit.linalg.arrays import Array, Matrix, is_sparse
from sqpkit.linalg.compressed import compressed, scaled
from sqpkit.problem.constraints.scipy_forms import NonlinearBlock
from sqpkit.problem.constraints.stacked import Constraints

_REMEMBERED = 4


class _View(Constraints):
    def __init__(self, original: Constraints) -> None:
        self.blocks, self.lower, self.upper = original.blocks, original.lower, original.upper
        self.size, self.linear = original.size, original.linear
        self.large, self.accuracy = original.large, original.accuracy


class Remembered(_View):
    """The same constraints, which evaluate the user's functions once for each of the latest points.

    Derivatives that are differenced take their spacing from the variables' ``units``.
    """

    def __init__(self, original: Constraints, units: Array) -> None:
        super().__init__(original)
        self.blocks = [
            block.in_units(units) if isinstance(block, NonlinearBlock) else block for block in self.blocks
        ]
        self._results: tuple[dict[bytes, Any], dict[bytes, Any]] = {}, {}

    def values(self, x: Array) -> Array:
        return _recalled(self._results[0], super().values, x)

    def jacobian(self, x: Array) -> Matrix:
        return _recalled(self._results[1], super().jacobian, x)


def _recalled(results: dict[bytes, Any], function: Callable[[Array], Any], x: Array) -> Any:
    if (key := x.tobytes()) not in results:
        results[key] = function(x)
        if len(results) > _REMEMBERED:
            del results[next(iter(results))]
    return results[key]


class Rescaled(_View):
    """``y -> c(variables * y) / rows``. The units are powers of two, so that no digit is lost."""

    def __init__(self, original: Constraints, variables: Array, rows: Array) -> None:
        super().__init__(original)
        self._original, self._variables, self._rows = original, variables, rows
        self.lower, self.upper = original.lower / rows, original.upper / rows

    def values(self, x: Array) -> Array:
        return self._original.values(self._variables * x) / self._rows

    def jacobian(self, x: Array) -> Matrix:
        matrix = self._original.jacobian(self._variables * x)
        return scaled(compressed(matrix) if is_sparse(matrix) else matrix, 1 / self._rows, self._variables)
