"""What an oracle or a stopping rule knows of a gradient's error, for the result's error bars."""

from __future__ import annotations

import attrs

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature


@attrs.frozen(eq=False)
class Uncertainty:
    """A gradient estimate whose error has the covariance ``deviations.T @ deviations + diag(variances)``."""

    gradient: Array
    """In the user's variables."""
    deviations: Array | None = None
    """Shape (k, d). For k independent group means: their distances from the mean, over sqrt(k (k - 1))."""
    variances: Array | None = None
    """Shape (d,). Where a matrix would be too large."""
    row_deviations: Array | None = None
    """Shape (k, m), where constraints are sampled: the same for their values, in step with `deviations`.
    Those are then of the Lagrangian's gradient."""
    hessian: Curvature | None = None
    """The objective's Hessian, if its source knows a better one for this purpose than the steps' model."""
    flat: Array | None = None
    """Shape (j, d): directions along which the gradient was never seen to change, whatever the model says."""
    caveat: str = ""
    """A sentence for the user, if there is a reason to doubt these errors."""
