"""The `adaptive` Hessian for a problem with sampled constraints."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, ConstraintEstimate, Curvature, HessianStrategy, State, norm
from sqpkit_plugins.estimation.joint.losses import multipliers_of
from sqpkit_plugins.estimation.joint.record import Joint, Secant
from sqpkit_plugins.hessians.pairs import BFGSPairs
from sqpkit_plugins.hessians.updates import damped

_MEMORY_WHEN_LARGE = 10
_FLATTEST = 1e-14
"""Under this share of the trace, rounding decides the curvature along a step."""


class JointHessian(HessianStrategy):
    """Damped BFGS on the Lagrangian. Each output has its own secants, so all take new multipliers."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._last: tuple[Array, Array] | None = None

    def update(self, state: State) -> Curvature:
        assert self.run.constraint_sampler is not None
        joint = state.record(Joint)
        if not joint.tracks:
            self._from_estimates(state, joint)
        weights = np.append(1.0, multipliers_of(state, self.run.constraint_sampler.positions))
        exact = state.point.constraint_curvature(state.multipliers)
        dense, pairs = "problem:dense" in self.run.features, []
        memory = self._memory if dense else min(self._memory, _MEMORY_WHEN_LARGE)
        for step, changes, errors in list(joint.secants)[-memory:]:
            if length := norm(step):
                change = weights @ changes + (0.0 if exact is None else exact @ step)
                # The error of the slope along the step is added, so that noise does not pass for flatness.
                doubt = norm(weights * errors) / np.sqrt(len(step))
                pairs.append((step / length, (change + doubt * step / length) / length))
        if dense:
            return Curvature(_bfgs(pairs, self.run.dimension))
        limited = BFGSPairs(self.run.dimension, memory)
        for pair in pairs:
            limited.add(*pair)
        return limited.curvature

    def _from_estimates(self, state: State, joint: Joint) -> None:
        """An oracle that measures no secants has the differences of its estimates taken for them."""
        gradients = np.vstack([state.gradient.value, ConstraintEstimate.at(state.point).jacobian])
        if self._last is not None and (step := state.x - self._last[0]).any():
            errors = np.zeros(len(gradients))
            errors[0] = np.nan_to_num(state.gradient.error) * np.sqrt(2)
            joint.secants.append(Secant(step, gradients - self._last[1], errors))
        self._last = state.x, gradients


def _bfgs(pairs: list[tuple[Array, Array]], size: int) -> Array:
    """From unit steps s and changes y, starting at the identity times the latest ``|y|``."""
    matrix = np.eye(size) * (next((norm(change) for _, change in pairs[::-1] if change.any()), 1.0))
    for step, change in pairs:
        predicted = matrix @ step
        if (expected := step @ predicted) > _FLATTEST * matrix.trace():
            change = damped(step, change, predicted)
            matrix += np.outer(change, change / (step @ change)) - np.outer(predicted, predicted / expected)
    return (matrix + matrix.T) / 2
