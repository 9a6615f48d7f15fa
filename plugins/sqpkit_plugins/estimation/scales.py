"""Units for the variables and the objective, from the sizes that a problem shows.

A unit should be no less than the variable's magnitude, and no more than the move at which that variable alone
changes some function by its whole size. Within those limits the user's own unit is kept.
"""

from __future__ import annotations

import contextlib

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, Box, NonFinite, Point, Run, State, norm

FAR_OFF = 64.0
"""While all scales are within this factor of 1, the problem is solved as it was stated."""
_LOST = 1e-6
"""An entry under this may be a stand-in for zero, in whose units differences would be lost to rounding."""
_FROM_ZERO = 0.25
"""A variable without a magnitude takes this share of its longest sensible move."""


def magnitudes(x: Array, box: Box) -> Array:
    """``|x|``, at most the width of the bounds."""
    return np.minimum(np.abs(x), box.upper - box.lower)


def given_start(run: Run, state: State) -> Array:
    """The start as the user gave it, before it was pushed off the bounds; a resumed run's as it is."""
    fresh = run.x0 is not None and np.array_equal(run.bounds.inside(run.x0), state.x)
    return run.bounds.clip(run.x0) if fresh and run.x0 is not None else state.x


def starting_units(run: Run, state: State, start: Array, *, sampled: bool) -> Array:
    """From the start, the bounds and the constraints; once it is ``sampled``, from the objective too."""
    point, box = state.point, run.bounds
    sizes = magnitudes(start if run.x0 is None else np.maximum(np.abs(start), np.abs(box.clip(run.x0))), box)
    if "problem:dense" not in run.features:
        # Entries of a discretised function pass through zero, and share one unit.
        return np.full(len(sizes), norm(sizes) / np.sqrt(len(sizes)) or 1.0)
    moves = np.minimum(_row_moves(point, sizes), box.upper - box.lower)
    if sampled:
        moves = np.minimum(moves, _objective_moves(run, state, sizes))
    else:
        # The first spacing and the push off a bound cannot wait, so a magnitude stands if it is credible.
        urgent = (start != state.x) | ("problem:gradient" not in run.features)
        doubtful = urgent & np.isinf(moves) & (sizes > 0)
        moves = np.where(_credible(run, start, np.where(doubtful, sizes, 0.0)), sizes, moves)
    units = np.clip(1.0, sizes, np.maximum(moves, sizes))
    # A slope may be near zero by chance, so no unit is raised beyond the magnitude of some variable.
    raised = np.minimum(_FROM_ZERO * moves, sizes.max())
    units = np.where((sizes == 0) & np.isfinite(moves), np.maximum(units, raised), units)
    return np.where(units > 0, units, 1.0)


def _row_moves(point: Point, sizes: Array) -> Array:
    """``min_i size_i / |J_ij|``, where a row's size is its distance to its limits or ``|J_i * sizes|``."""
    rows = point.constraints
    if not rows.size:
        return np.full(len(sizes), np.inf)
    values, slopes = rows.values(point.x), np.abs(rows.jacobian(point.x))
    distances = np.minimum(np.abs(values - rows.lower), np.abs(values - rows.upper))
    return _moves(np.maximum(np.where(np.isfinite(distances), distances, 0.0), slopes @ sizes), slopes)


def _moves(levels: Array, slopes: Array) -> Array:
    shown = (slopes > 0) & (levels[:, None] > 0)
    return np.divide(levels[:, None], slopes, out=np.full(slopes.shape, np.inf), where=shown).min(axis=0)


def _objective_moves(run: Run, state: State, sizes: Array) -> Array:
    slopes, bends = np.abs(state.gradient.value), np.zeros(len(sizes))
    if "problem:hessian" in run.features and state.model is not None:
        bends = np.abs(state.model.dense().diagonal())
    level = np.array([max(abs(np.nan_to_num(state.value)), slopes @ sizes, bends @ sizes**2)])
    return np.minimum(_moves(level, slopes[None]), np.sqrt(_moves(level, bends[None])))


def _credible(run: Run, x: Array, sizes: Array) -> NDArray[np.bool_]:
    """Which of the positive sizes are more than a stand-in for zero. A tiny one must show in the values."""
    credible, box = sizes >= _LOST, run.bounds
    near = np.where(sizes > 0, 1.1 * x, box.inside(x))
    for index in np.flatnonzero(~credible & (sizes > 0)):
        far = near.copy()
        far[index] = 1.2 * x[index]
        with contextlib.suppress(NonFinite):
            draws = run.sampler.values(box.clip(near))
            level = float(draws.mean(1))
            change = float(run.sampler.values(box.clip(far)).mean(1)) - level
            credible[index] = draws.remaining == 0 and abs(change) > _LOST * abs(level)
    return credible


def objective_unit(gradient: Array, units: Array | float) -> float:
    """What a move of one unit can change the objective by."""
    return norm(gradient * units) or 1.0


def far_off(run: Run, scales: Array | float) -> bool:
    """On the large-scale path other units take a second factorisation, so they must be needed more."""
    limit = FAR_OFF if "problem:dense" in run.features else FAR_OFF**2
    return bool(np.max(scales) > limit or np.min(scales) < 1 / limit)
