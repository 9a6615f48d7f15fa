"""What secant pairs show of the Hessian, before any quasi-Newton update."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, Curvature
from sqpkit_plugins.estimation.carried.metric import Metric, diagonal_of, times

_FORGETTING = {False: 0.8, True: 0.95}
"""The weight of a secant in the fit, beside the next one; by whether it is `lasting`."""
_FITTED_PAIRS = {True: 20, False: 5}
"""By whether the problem is dense. With many variables, each pair is many equations."""


class Secant(NamedTuple):
    """A step s and the change y of the objective's gradient over it."""

    step: Array
    measured: Array
    """On one batch: unbiased, but noisy."""
    change: Array
    """That, combined with the model's prediction."""
    samples: float
    """Its weight: how many pairs it is worth."""
    lasting: bool = False
    """Whether it spans far more than its step, so that the next steps hardly outdate it."""


class CurvaturePrior:
    """``B0 = a S + b diag(S) + c I + |C|``, with a, b, c >= 0 fitted to the latest secants.

    A likelihood's Hessian is a multiple of its gradient's covariance S, and most losses' nearly so. The
    second term keeps the variables' units where the noise has low rank, and the third serves where the noise
    says nothing. C is the constraints' share of the Lagrangian's Hessian.
    """

    def __init__(self, shape: Array) -> None:
        self.secants: deque[Secant] = deque(maxlen=_FITTED_PAIRS[shape.ndim == 2])
        self.constraints: Curvature | None = None
        """C, unless it is zero or too dear to compute."""
        self.fitted = False
        self.metric = Metric(shape)
        """B0, or S until it is `fitted`. In it, half a gradient's square is about the gap to the minimum."""

    def keep(self, pairs: int) -> None:
        """Keep at least this many secants."""
        if pairs > (self.secants.maxlen or 0):
            self.secants = deque(self.secants, maxlen=pairs)

    def refit(self, shape: Array, constraints: Curvature | None) -> None:
        """By non-negative least squares, weighted as if a secant's noise were a multiple of S."""
        from scipy.optimize import nnls

        self.constraints, noise, variances = constraints, Metric(shape), diagonal_of(shape)
        if not self.secants:
            self.metric = noise
            return
        latest = list(self.secants)[-_FITTED_PAIRS[shape.ndim == 2] :]
        steps, measured, _, samples, lasting = (np.array(part) for part in zip(*latest, strict=True))
        sizes = np.linalg.norm(noise.whiten(times(steps, self.metric.matrix)), axis=1)
        ages = np.arange(len(steps))[::-1]
        weights = (np.sqrt(samples * _FORGETTING[bool(lasting[-1])] ** ages) / sizes)[:, None]
        bases = [shape, np.ones_like(variances), *([variances] if shape.ndim == 2 else [])]
        design = np.array([noise.whiten(times(steps, basis) * weights).ravel() for basis in bases]).T
        lengths, wanted = np.linalg.norm(design, axis=0), noise.whiten(measured * weights).ravel()
        factors = np.zeros(3)
        if lengths.all() and np.isfinite(lengths.sum() + wanted.sum()):
            factors[: len(bases)] = nnls(design / lengths, wanted, maxiter=100)[0] / lengths
        bend = _magnitude(constraints, shape)
        if not factors.any():
            # The objective is flat or concave. A trace of S keeps the constraints' share definite.
            factors[0] = 1e-3 * np.mean(diagonal_of(bend) / variances)
        if not factors.any():
            self.metric = self.metric if self.fitted else noise
            return
        diagonal = factors[1] + factors[2] * variances
        self.metric = Metric(bend + factors[0] * shape + (np.diag(diagonal) if shape.ndim == 2 else diagonal))
        self.fitted = True


def _magnitude(curvature: Curvature | None, shape: Array) -> Array:
    """The curvature with the signs of its eigenvalues dropped, in the units and the form of ``shape``."""
    if curvature is None:
        return np.zeros_like(shape)
    if shape.ndim == 1:
        return np.abs(curvature @ np.ones(len(shape)))
    units = np.outer(*2 * [shape.diagonal() ** -0.5])
    values, vectors = np.linalg.eigh(curvature.dense() * units)
    return (vectors * np.abs(values)) @ vectors.T / units
