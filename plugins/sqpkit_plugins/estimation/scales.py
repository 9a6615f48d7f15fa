"""Units for the variables and the objective, from the sizes that a problem shows.

A unit should be no less than the variable's magnitude, and no more than the move at which that variable alone
changes some function by its whole size. Within those limits the user's own unit is kept.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, Box, Point, Run, State, norm

FAR_OFF = 64.0
"""While all scales are within this factor of 1, the problem is solved as it was stated."""
_LOST = 1e-6
"""An entry under this may be a stand-in for zero, in whose units differences would be lost to rounding."""
_FROM_ZERO = 0.25
"""A variable without a magnitude takes this share of its longest sensible move."""


def magnitudes(x: Array, box: Box) -> Array:
    """``|x|``, at most the width of the bounds. An entry that was pushed off a bound has the bound's."""
    sizes = np.abs(x)
    if box.bounded:
        for limits in (box.lower, box.upper):
            at = np.where(np.isfinite(limits), limits, x)
            sizes = np.where(np.isfinite(limits) & (box.inside(at) == x), np.abs(at), sizes)
    return np.minimum(sizes, box.upper - box.lower)


def starting_units(run: Run, state: State, *, sampled: bool) -> Array:
    """From the start, the bounds and the constraints; once it is ``sampled``, from the objective too."""
    point, box = state.point, run.bounds
    sizes = magnitudes(point.x, box)
    if "problem:dense" not in run.features:
        # Entries of a discretised function pass through zero, and share one unit.
        return np.full(len(sizes), norm(sizes) / np.sqrt(len(sizes)) or 1.0)
    moves = np.minimum(_row_moves(point, sizes), box.upper - box.lower)
    if sampled:
        moves = np.minimum(moves, _objective_moves(run, state, sizes))
    elif "problem:gradient" not in run.features:
        # The first gradient needs a spacing, so until then the magnitude stands, if the values feel it.
        moves = np.where(np.isinf(moves) & _felt(run, point.x, sizes), sizes, moves)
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


def _felt(run: Run, x: Array, sizes: Array) -> NDArray[np.bool_]:
    """Which entries are of a size that the values can tell. The doubtful ones cost a call each."""
    felt = sizes >= _LOST
    for index in np.flatnonzero(~felt & (sizes > 0)):
        moved = run.bounds.clip(x * np.where(np.arange(len(x)) == index, 1.1, 1.0))
        change = float(run.sampler.differences(x, moved, common=True).mean(1))
        draws = run.sampler.values(x)
        felt[index] = draws.remaining == 0 and abs(change) > _LOST * abs(float(draws.mean(1)))
    return felt


def objective_unit(gradient: Array, units: Array | float) -> float:
    """What a move of one unit can change the objective by."""
    return norm(gradient * units) or 1.0


def far_off(run: Run, scales: Array | float) -> bool:
    """On the large-scale path other units take a second factorisation, so they must be needed more."""
    limit = FAR_OFF if "problem:dense" in run.features else FAR_OFF**2
    return bool(np.max(scales) > limit or np.min(scales) < 1 / limit)
