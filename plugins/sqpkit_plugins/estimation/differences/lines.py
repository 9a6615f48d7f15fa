"""Directional derivatives from differences at nested spacings."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Box, Run, stencil

_RICHARDSON = {
    1: np.array([[1.0], [0.0]]),
    2: np.array([[4, -1], [-1, 1]]) / 3,
    3: np.array([[4, -1, 0], [-4 / 3, 5 / 3, -1 / 3]]) / 3,
}
"""From differences at rising spacings, the derivative and its truncation error.

One spacing shows no error. Two extrapolate, and give the error of the narrower formula alone. Three, for
noise that needs wide spacings, give a third of the gap between two extrapolations. Both overstate the error
of a function that is smooth across the stencil.
"""
_LINES_AT_ONCE = 64
"""One request holds this many lines, for workers to share; its weights grow as the square of that."""


class Slopes:
    """A stream of samples of shape (lines, 2): the derivative along each line, and its truncation error.

    The lines pass through ``x``, along the rows of ``directions`` or, if that is None, along the axes. A
    second-order formula is applied at ``levels`` spacings, ``spacing`` and then each twice the one before.
    """

    def __init__(
        self, run: Run, x: Array, spacing: Array, levels: int, directions: Array | None = None
    ) -> None:
        box, widest = run.bounds, 2 ** (levels - 1) * spacing
        if directions is None:
            offsets, weights = stencil(x, widest, box)
        else:
            below, above = (np.array([box.times(x, way * v).min() for v in directions]) for way in (-1, 1))
            offsets, weights = stencil(np.zeros(len(directions)), widest, Box(-below, above))
        shares = 0.5 ** np.arange(levels)[::-1]
        # The same formula at a share of the offsets has its weights divided by that share.
        mix = _RICHARDSON[levels] / shares
        self._streams, self.calls = [], 0
        """`calls` is what one sample costs."""
        for first in range(0, len(offsets), _LINES_AT_ONCE):
            part = slice(first, first + _LINES_AT_ONCE)
            count = len(offsets[part])
            lines = np.eye(count, len(x), first) if directions is None else directions[part]
            steps = (shares[:, None] * offsets[part, None]).reshape(count, -1, 1)
            points = box.clip(x + steps * lines[:, None]).reshape(-1, len(x))
            rows = np.einsum("ij,al,io->iajlo", np.eye(count), mix, weights[part, 1:]).reshape(2 * count, -1)
            if weights[part, 0].any():
                points = np.vstack([points, x])
                rows = np.column_stack([rows, np.outer(weights[part, 0], mix.sum(axis=1)).ravel()])
            self._streams.append(run.sampler.combination(0, list(points), rows, common=True))
            self.calls += len(points)

    @property
    def remaining(self) -> float:
        return max(stream.remaining for stream in self._streams)

    def take(self, size: int, count: int = 1) -> Array:
        return np.hstack([stream.take(size, count) for stream in self._streams]).reshape(count, -1, 2)
