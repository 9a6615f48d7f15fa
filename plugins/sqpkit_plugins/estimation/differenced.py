"""Streams of derivative samples made by differencing lower derivatives, inside the bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from sqpkit.plugin import Array, Draws, Run, stencil
from sqpkit_plugins.estimation.stencils import Stencil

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


class Stacked:
    """Several streams read in step. Their results are stacked along the second axis and then arranged."""

    def __init__(self, streams: Sequence[Draws], arrange: Callable[[Array], Array] = np.asarray) -> None:
        self._streams, self._arrange = streams, arrange

    @property
    def remaining(self) -> float:
        return max(stream.remaining for stream in self._streams)

    def take(self, size: int, count: int = 1) -> Array:
        return self._arrange(np.stack([stream.take(size, count) for stream in self._streams], axis=1))


def gradient_from_values(run: Run, x: Array, spacing: Array, levels: int) -> Stacked:
    """Samples of shape (d, 2): each partial derivative, and an estimate of its truncation error.

    The formula is applied at ``levels`` spacings, each twice the one before; see `_RICHARDSON`.
    """
    offsets, weights = stencil(x, 2 ** (levels - 1) * spacing, run.bounds)
    shares = 0.5 ** np.arange(levels)[::-1]
    # The same formula at a share of the offsets has its weights divided by that share.
    mix = _RICHARDSON[levels] / shares
    streams = []
    for index, (pair, formula) in enumerate(zip(offsets, weights, strict=True)):
        steps, rows = np.outer(shares, pair).ravel(), (mix[:, :, None] * formula[1:]).reshape(2, -1)
        if formula[0]:
            steps, rows = np.append(steps, 0.0), np.column_stack([rows, formula[0] * mix.sum(axis=1)])
        points = np.tile(x, (len(steps), 1))
        points[:, index] += steps
        streams.append(run.sampler.combination(0, list(points), rows, common=True))
    return Stacked(streams)


def hessian_from_gradients(run: Run, x: Array, spacing: Array, *, central: bool) -> Stacked:
    """Samples of the Hessian; each column is a difference of gradients on one batch."""
    formulas = Stencil(x, spacing, run.bounds, central=central)
    streams = [_stream(run, 1, formulas, (index,), x) for index in range(len(x))]
    return Stacked(streams, lambda columns: (columns + columns.swapaxes(1, 2)) / 2)


def hessian_from_values(run: Run, x: Array, spacing: Array) -> Stacked:
    """Samples of the Hessian; each entry is a second difference on one batch."""
    formulas = Stencil(x, 2 * spacing, run.bounds, central=True)
    rows, columns = np.triu_indices(len(x))
    streams = [
        _stream(run, 0, formulas, entry, x) for entry in zip(rows.tolist(), columns.tolist(), strict=True)
    ]

    def mirror(entries: Array) -> Array:
        matrices = np.empty((len(entries), len(x), len(x)))
        matrices[:, rows, columns] = matrices[:, columns, rows] = entries
        return matrices

    return Stacked(streams, mirror)


def _stream(run: Run, order: Literal[0, 1], formulas: Stencil, entry: tuple[int, ...], x: Array) -> Draws:
    points, weights = formulas.combination([entry])
    # A fixed variable has no formula, and its derivatives count as zero.
    return run.sampler.combination(order, points or [x], weights[0] if points else np.zeros(1), common=True)
