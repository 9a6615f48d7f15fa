"""Streams of Hessian samples made by differencing gradients, inside the bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from sqpkit.plugin import Array, Draws, Run
from sqpkit_plugins.estimation.stencils import Stencil


class Stacked:
    """Several streams read in step. Their results are stacked along the second axis and then arranged."""

    def __init__(self, streams: Sequence[Draws], arrange: Callable[[Array], Array] = np.asarray) -> None:
        self._streams, self._arrange = streams, arrange

    @property
    def remaining(self) -> float:
        return max(stream.remaining for stream in self._streams)

    def take(self, size: int, count: int = 1) -> Array:
        return self._arrange(np.stack([stream.take(size, count) for stream in self._streams], axis=1))


def hessian_from_gradients(run: Run, x: Array, spacing: Array, *, central: bool) -> Stacked:
    """Samples of the Hessian; each column is a difference of gradients on one batch."""
    formulas = Stencil(x, spacing, run.bounds, central=central)
    streams = [_column(run, formulas, index, x) for index in range(len(x))]
    return Stacked(streams, lambda columns: (columns + columns.swapaxes(1, 2)) / 2)


def _column(run: Run, formulas: Stencil, index: int, x: Array) -> Draws:
    points, weights = formulas.combination([(index,)])
    # A fixed variable has no formula, and its derivatives count as zero.
    return run.sampler.combination(1, points or [x], weights[0] if points else np.zeros(1), common=True)
