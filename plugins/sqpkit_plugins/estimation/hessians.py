"""A dense Hessian estimate, from Hessian samples or by differencing gradients."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from sqpkit.plugin import Array, Estimate, NonFinite, Run, State
from sqpkit_plugins.estimation.differenced import hessian_from_gradients
from sqpkit_plugins.estimation.pool import Stream
from sqpkit_plugins.estimation.tails import BLOCK, Trimmed

_NOISY_SPACING = 0.05
_SIGNAL = 1000.0


def sampled_hessian(run: Run, state: State, size: int, *, trimmed: bool) -> Estimate:
    """The mean, or the trimmed mean, of ``size`` samples. Its error is given only if it is zero."""

    def estimate(stream: Stream) -> Estimate:
        if size >= stream.remaining:
            return Estimate(stream.take(size)[0], 0.0, size)
        return Estimate(
            (Trimmed(stream, True) if trimmed and size >= BLOCK else stream).take(size)[0], samples=size
        )

    if "problem:hessian" in run.features:
        return estimate(run.sampler.hessians(state.point.x))
    for narrowing in (1.0, 1e-1, 1e-2, 1e-4):
        # A stencil may reach beyond the objective's domain although the point is inside.
        with contextlib.suppress(NonFinite):
            return estimate(_differenced(run, state, narrowing))
    return estimate(_differenced(run, state, 1e-6))


def _differenced(run: Run, state: State, narrowing: float) -> Stream:
    x, bias, noise = state.point.x, run.oracle.irreducible, state.gradient.error
    smooth, scale = noise == 0 and not (bias.value or bias.gradient), np.maximum(state.point.units, np.abs(x))
    if smooth:
        return hessian_from_gradients(run, x, narrowing * run.sampler.precision**0.4 * scale, central=False)
    # Wide enough to drown the noise, but no wider. Pairs cancel noise, so they keep to the trust region.
    widest = _NOISY_SPACING * scale
    if "problem:paired" in run.features:
        widest = np.minimum(widest, state.radius * state.point.units)
    if state.iteration and noise and state.model is not None:
        levels = _SIGNAL * np.maximum(entry_noise(state), bias.gradient)
        widest = np.minimum(widest, levels / np.maximum(np.abs(state.model.dense().diagonal()), 1e-100))
    spacing = np.maximum(widest, 1e-6 * scale)
    return hessian_from_gradients(run, x, narrowing * spacing, central=True)


def entry_noise(state: State) -> Array | float:
    """One gradient sample's deviation in each entry, or its norm for all if the oracle does not tell."""
    gradient = state.gradient
    rows = gradient.uncertainty().deviations if gradient.uncertainty else None
    return (gradient.error if rows is None else np.linalg.norm(rows, axis=0)) * math.sqrt(gradient.samples)
