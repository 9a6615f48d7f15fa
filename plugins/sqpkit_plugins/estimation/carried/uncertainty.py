"""The carried estimate's error, as the result's error bars take it."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, State, Uncertainty
from sqpkit_plugins.estimation.carried.batches import Batches
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.record import Learnt
from sqpkit_plugins.estimation.outliers import HEAVY_NOTE

_ROUNDING = 1e-14
_FEW = 30
"""Samples a variable, under which neither the noise's covariance nor the Hessian has settled."""
_FEW_NOTE = f"x_error is rough: x rests on fewer than {_FEW} samples a variable."
_DIAGONAL_NOTE = (
    "A large problem's model of the Hessian is nearly diagonal. Along a direction that is much flatter than "
    "it says, x lags behind and x_error is too small."
)
_TRIMMED_NOTE = "The tails are very heavy: x_error is that of a trimmed mean, and needs them symmetric."


def uncertainty(state: State, kalman: Filter, belief: Belief, batches: Batches) -> Uncertainty:
    """``S / N``. The Hessian is the sampled one where there is one, without the margin that steps add."""
    shape, size = kalman.shape.regularised, len(belief.gradient)
    few = belief.level and min(belief.size, batches.drawn) < _FEW * size
    caveat = HEAVY_NOTE if batches.outliers.persistent else _FEW_NOTE if few else ""
    caveat = _TRIMMED_NOTE if np.any(batches.tails.wild & batches.tails.trimmed) else caveat
    hessian = state.record(Learnt).hessian
    if shape.ndim == 1:
        caveat = caveat if hessian is not None else f"{caveat} {_DIAGONAL_NOTE}".strip()
        return Uncertainty(belief.gradient, variances=shape * (belief.level / belief.size), caveat=caveat)
    # The filter is wary of an entry in which it has seen no noise. An error bar should not invent any.
    rows = kalman.errors(belief, np.eye(size)) * (kalman.shape.matrix.diagonal() > 0)
    flat = _flat_directions(kalman, batches) if hessian is None and belief.level else None
    return Uncertainty(belief.gradient, rows, hessian=hessian, flat=flat, caveat=caveat)


def _flat_directions(kalman: Filter, batches: Batches) -> Array | None:
    """Those orthogonal to the noise, early gradients, the secants' changes and the constraints' curvature.

    A quasi-Newton model is definite by construction, so it cannot show collinear features or an unused
    variable. But if the objective does not depend on a direction, no gradient has a part along it.
    """
    prior, gram = kalman.prior, kalman.shape.matrix
    if not len(_null_space(gram)):
        return None
    units = kalman.shape.regularised.diagonal() ** -0.5
    rows = [*batches.earliest, *(secant.measured for secant in prior.secants)]
    rows += [] if prior.constraints is None else list(prior.constraints.dense())
    changes = np.reshape(rows, (-1, len(units)))
    lengths = np.linalg.norm(changes * units, axis=1)
    changes = changes[lengths > 0] / lengths[lengths > 0, None]
    return _null_space(gram + changes.T @ changes)


def _null_space(gram: Array) -> Array:
    units = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(units, units))
    return vectors.T[values < _ROUNDING * len(gram)] * units
