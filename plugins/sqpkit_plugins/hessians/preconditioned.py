"""BFGS updates on top of the curvature that the noise suggests."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Curvature, State, norm
from sqpkit_plugins.estimation.carried.curvature import CurvaturePrior
from sqpkit_plugins.estimation.carried.metric import diagonal_of, times
from sqpkit_plugins.hessians.updates import damped


def preconditioned_bfgs(state: State, prior: CurvaturePrior, memory: int) -> Curvature:
    """``B0 + sum(y y' / s.y - Bs (Bs)' / s.Bs)`` over the latest secants, damped (Nocedal and Wright, 7.2).

    It is built anew each time, so that old secants meet the present B0 and the present multipliers.
    """
    base = prior.metric.matrix if prior.fitted else _first_guess(state, prior)
    secants = list(prior.secants)[-memory:]
    rows, signs = np.zeros((2 * len(secants), len(state.x))), np.tile([1.0, -1.0], len(secants))
    for index, (step, _, change, *_) in enumerate(secants):
        done = 2 * index
        image = times(step, base) + signs[:done] * (rows[:done] @ step) @ rows[:done]
        if (modelled := step @ image) > 0:
            change = damped(
                step, change if prior.constraints is None else change + prior.constraints @ step, image
            )
            rows[done], rows[done + 1] = change / np.sqrt(step @ change), image / np.sqrt(modelled)
    if state.gradient.error > 0:
        # A Newton step on N samples in k free variables adds k / N of the gap that it removes.
        caution = 1 + max(0, len(state.slope) - len(state.point.c)) / state.gradient.samples
        base, rows = caution * base, np.sqrt(caution) * rows
    if base.ndim == 1:
        return Curvature.diagonal(base, rows, signs) if secants else Curvature.diagonal(base)
    update = (rows.T * signs) @ rows
    return Curvature(base + (update + update.T) / 2)


def _first_guess(state: State, prior: CurvaturePrior) -> Array:
    """S, times the factor at which a Newton step is as long as x, or from zero as long as the radius."""
    shape = prior.metric.matrix
    roots = np.sqrt(diagonal_of(shape))
    gradient = state.point.lagrangian_gradient(state.gradient.value, state.multipliers)
    newton = gradient / shape if shape.ndim == 1 else np.linalg.solve(shape, gradient)
    reach = norm(state.x * roots) or state.radius * float(np.exp(np.log(roots * state.point.units).mean()))
    return shape * (norm(newton * roots) / reach or 1.0)
