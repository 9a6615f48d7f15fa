"""All of a problem's constraints as one vector function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import EPSILON, Array, Matrix, densify, is_sparse
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import DenseGeometry, Geometry
from sqpkit.linalg.ldl import Orderings
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.scipy_forms import Block, LinearBlock, parse_blocks

_MOST_DIFFERENCED_ENTRIES = 5e7


class Constraints:
    """Rows ``lower <= values(x) <= upper`` in the order given. A row with equal limits is an equality."""

    def __init__(self, constraints: Any, start: Array, box: Box) -> None:
        self._stack(parse_blocks(constraints, start, box), large=False)
        for block in self.blocks:
            if block.differenced and block.size * len(start) > _MOST_DIFFERENCED_ENTRIES:
                raise ProblemError(
                    f"{block.label} has no 'jac', and its {block.size} by {len(start)} Jacobian is too large "
                    "to difference; give a function that returns it as a sparse matrix"
                )

    @classmethod
    def of(cls, blocks: Sequence[Block], *, large: bool) -> Self:
        """These blocks, which are parsed already."""
        stacked = cls.__new__(cls)
        cls._stack(stacked, blocks, large=large)
        return stacked

    def _stack(self, blocks: Sequence[Block], *, large: bool) -> None:
        self.blocks = list(blocks)
        self.lower = np.concatenate([np.zeros(0), *(block.lower for block in self.blocks)])
        self.upper = np.concatenate([np.zeros(0), *(block.upper for block in self.blocks)])
        self.size = len(self.lower)
        self.linear = all(isinstance(block, LinearBlock) for block in self.blocks)
        self.large = large
        """Whether the problem takes the large-scale path, on which nothing is made dense."""
        self.accuracy = max((block.accuracy for block in self.blocks), default=EPSILON)
        """The relative error of the Jacobian's entries."""

    def values(self, x: Array) -> Array:
        """The rows' values."""
        if len(self.blocks) == 1:
            return self.blocks[0].values(x)
        return np.concatenate([np.zeros(0), *(block.values(x) for block in self.blocks)])

    def jacobian(self, x: Array) -> Matrix:
        """One row for each constraint: an array, or on the large-scale path a sparse array if any part is."""
        parts = [block.jacobian(x) for block in self.blocks]
        if len(parts) == 1:
            return parts[0] if self.large else densify(parts[0])
        if self.large and any(map(is_sparse, parts)):
            from scipy import sparse

            return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
        return np.concatenate([np.zeros((0, len(x))), *map(densify, parts)])

    def curvature(self, x: Array, multipliers: Array) -> Curvature | None:
        """The rows' Hessians weighted by the multipliers and summed; None if all rows are linear."""
        total, first = None, 0
        for block in self.blocks:
            term = block.curvature(x, multipliers[first : first + block.size], self.large)
            first += block.size
            if term is not None:
                total = term + total
        return total

    def factor(self, jacobian: Matrix, orderings: Orderings | None = None, purpose: str = "gram") -> Geometry:
        """The geometry of a Jacobian built from these rows; if sparse, in the ordering for ``purpose``."""
        if orderings is not None and not self.large:
            from sqpkit.linalg.sparse import SlackGeometry

            return SlackGeometry(jacobian, self.accuracy, orderings, purpose)
        if self.large:
            from sqpkit.linalg.sparse import large_geometry

            return large_geometry(jacobian, self.accuracy, orderings, purpose)
        return DenseGeometry(jacobian, self.accuracy)
