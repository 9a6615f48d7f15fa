"""The values that a run has seen, within a fixed amount of memory."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array

_VALUE, _COUNT, _BLOCK, _SQUARES, _FREEDOM, _POINT = range(6)
"""The columns. The squares are those of a row's replicates about their mean, scaled to one call."""


class Observations:
    """One row for each point. The rows of a block share their random numbers, and so part of their error."""

    def __init__(self, dimension: int, *, paired: bool, table: Array | None = None) -> None:
        """``table`` is that of an earlier run. Its rows keep levels of their own."""
        self.paired, self.table = paired, np.zeros((0, _POINT + dimension))
        if table is not None and table.shape[1:] == self.table.shape[1:]:
            self.table = table.copy()
        self._blocks = self.blocks.max(initial=-1) + 1

    def __len__(self) -> int:
        return len(self.table)

    @property
    def points(self) -> Array:
        return self.table[:, _POINT:]

    @property
    def values(self) -> Array:
        return self.table[:, _VALUE]

    @property
    def counts(self) -> Array:
        """How many calls each value averages."""
        return self.table[:, _COUNT]

    @property
    def blocks(self) -> Array:
        """In ascending order. Without common random numbers a run's rows are one block."""
        return self.table[:, _BLOCK]

    def add(self, points: Array, groups: Array, size: int) -> None:
        """Record a block. A row of ``groups`` is a replicate: means of ``size`` calls at each point."""
        means = groups.mean(axis=0)
        deviations, freedom = groups - means, len(groups) - 1.0
        if self.paired:
            # What a replicate adds to all its points cancels in differences.
            deviations -= deviations.mean(axis=1, keepdims=True)
            freedom *= 1 - 1 / len(points)
            self._blocks += 1
        columns = means, size * len(groups), self._blocks, size * np.sum(deviations**2, axis=0), freedom
        self.table = np.vstack([self.table, np.column_stack([*np.broadcast_arrays(*columns), points])])

    def outstanding(self, first: int) -> int:
        """Of the rows from ``first`` on, the one whose value is furthest from its block's median."""
        blocks, values = self.blocks[first:], self.values[first:]
        medians = {block: np.median(values[blocks == block]) for block in np.unique(blocks)}
        return first + int(np.argmax(np.abs(values - [medians[block] for block in blocks])))

    def repeat(self, indices: list[int], again: Array) -> None:
        """Record a second call at each of these rows of one block."""
        rows = self.table[indices]
        changes, freedom = again - rows[:, _VALUE], 1.0
        if self.paired:
            changes, freedom = changes - changes.mean(), 1 - 1 / len(again)
        rows[:, _VALUE] += changes / 2
        rows[:, _COUNT], rows[:, _SQUARES], rows[:, _FREEDOM] = 2, changes**2 / 2, freedom
        self.table[indices] = rows

    def roughen(self, rows: int, deviation: float, freedom: float) -> None:
        """Record the noise level that the last ``rows`` values of a deterministic function have shown."""
        self.table[-rows:, _SQUARES], self.table[-rows:, _FREEDOM] = (
            deviation**2 * freedom / rows,
            freedom / rows,
        )

    def pure_error(self, weights: Array, precisions: Array) -> tuple[float, float]:
        """The variance of a call of precision 1, as the replicates show it, and its degrees of freedom."""
        squares, freedom = (
            (weights * precisions) @ self.table[:, _SQUARES],
            weights @ self.table[:, _FREEDOM],
        )
        return (float(squares / freedom) if freedom else 0.0), float(freedom)

    def keep(self, weights: Array, most: int) -> None:
        """Forget all but the ``most`` rows of greatest weight; of equal ones, the oldest."""
        self.table = self.table[np.sort(np.argsort(weights, kind="stable")[-most:])]
