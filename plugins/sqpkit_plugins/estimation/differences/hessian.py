"""The Hessian of a deterministic objective, by second differences."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, NonFinite, Run
from sqpkit_plugins.estimation.differences.exact import whole
from sqpkit_plugins.estimation.stencils import Stencil

_NARROWINGS = 4
_ENTRIES_AT_ONCE = 64


def hessian_from_values(run: Run, x: Array, spacing: Array, narrowings: int = _NARROWINGS) -> Array:
    """Each entry is a second difference within the bounds. A fixed variable gets zeros."""
    stencil, entries = Stencil(x, spacing, run.bounds, central=True), np.transpose(np.triu_indices(len(x)))
    matrix = np.zeros((len(x), len(x)))
    try:
        for first in range(0, len(entries), _ENTRIES_AT_ONCE):
            rows, columns = (part := entries[first : first + _ENTRIES_AT_ONCE]).T
            points, weights = stencil.combination([tuple(entry) for entry in part.tolist()])
            if points:
                draws = run.sampler.combination(0, points, weights, common=True)
                matrix[rows, columns] = matrix[columns, rows] = draws.mean(whole(run))
    except NonFinite:
        # A stencil may reach beyond the objective's domain although the point is inside.
        if not narrowings:
            raise
        return hessian_from_values(run, x, spacing / 30, narrowings - 1)
    return matrix
