"""The carried estimate's error, as the result's error bars take it."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import State, Uncertainty
from sqpkit_plugins.estimation.carried.batches import Batches
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.record import Learnt

_FEW = 30
"""Samples a variable, under which neither the noise's covariance nor the Hessian has settled."""
_FEW_NOTE = f"x_error is rough: x rests on fewer than {_FEW} samples a variable."


def uncertainty(state: State, kalman: Filter, belief: Belief, batches: Batches) -> Uncertainty:
    """``S / N``. The Hessian is the sampled one where there is one, without the margin that steps add."""
    shape, size = kalman.shape.regularised, len(belief.gradient)
    few = belief.level and min(belief.size, batches.drawn) < _FEW * size
    caveat = batches.extremes.caveat(batches.tails) or (_FEW_NOTE if few else "")
    if shape.ndim == 1:
        return Uncertainty(belief.gradient, variances=shape * (belief.level / belief.size), caveat=caveat)
    rows = kalman.errors(belief, np.eye(size))
    return Uncertainty(belief.gradient, rows, hessian=state.record(Learnt).hessian, caveat=caveat)
