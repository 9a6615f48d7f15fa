"""A Hessian sample for an objective that has only a gradient."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.engine.component import Run
from sqpkit.errors import ConfigError, NonFinite
from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.constraints.finite_differences import directional_pair

_UNPAIRED_SPACING = 0.1
"""As a share of x's size. Independent noise is divided by the spacing, so that must not be small."""
_NARROWINGS = 6


def differenced_hessian(run: Run, x: Array, size: int) -> Curvature:
    """``H v = (g(x + h v) - g(x)) / h`` on one batch, within the bounds; a matrix on a dense problem.

    Where a batch cannot be evaluated twice, the difference is central and wide.
    """
    sampler, dense = run.sampler, "problem:dense" in run.features
    unpaired = "problem:paired" not in run.features and sampler.gradients(x).remaining == math.inf
    if unpaired and not dense:
        raise ConfigError(
            "on the large-scale path a Hessian cannot be differenced from gradients with independent noise. "
            "Give hess or hessp, or an Expectation, or choose hessian 'l-sr1' or 'l-bfgs'"
        )
    batch = sampler.draw(size)
    share = _UNPAIRED_SPACING if unpaired else math.sqrt(sampler.precision)
    here = None if unpaired else batch.gradient(x)

    def product(vector: Array, narrowings: int = _NARROWINGS) -> Array:
        size = np.abs(x) @ np.abs(vector) / (np.linalg.norm(vector) or 1.0)
        spacing = share * max(1.0, size) * 0.1 ** (_NARROWINGS - narrowings)
        start, end, length = directional_pair(x, vector, spacing, run.bounds)
        if unpaired and run.bounds.contains(mirrored := 2 * start - end):
            start, length = mirrored, 2 * length
        try:
            first = here if here is not None and np.array_equal(start, x) else batch.gradient(start)
            return (batch.gradient(end) - first) / length
        except NonFinite:
            # The difference may reach beyond the objective's domain although x is inside.
            if not narrowings:
                raise
            return product(vector, narrowings - 1)

    operator = Curvature(product, len(x))
    return Curvature(operator.dense()) if dense else operator
