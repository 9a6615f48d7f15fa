"""What the errors of the estimates cost: in the residual, and in the objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, ConstraintEstimate, ConstraintSampler, State, norm
from sqpkit_plugins.estimation.joint.track import Track

_MARGIN_WEIGHT = 0.5
"""In errors: a margin of about 3.5 adds to what a test must bound, as does the 3.5 of any other error."""


class Losses(NamedTuple):
    """For each track, what the errors of its values and of its gradients cost: shape (tracks, 2)."""

    residual: Array
    """In the squared error of the residual."""
    objective: Array
    """In the objective. A margin costs its size times its multiplier."""

    def small_beside(self, state: State, share: float) -> bool:
        """Whether the errors are under this share of what a step can still gain, by either measure."""
        gain = share**2 * decrements(state, state.residual[None], state.gradient.error)[0]
        far = (share * state.kkt) ** 2 >= self.residual.sum()
        return bool(gain >= (self.objective[:, 1] if far else self.objective).sum())


def losses_of(
    state: State,
    tracks: Sequence[Track],
    rows: ConstraintSampler,
    weights: Array,
    prices: Array,
    margins: Array,
) -> Losses:
    """``weights`` are the outputs' in the Lagrangian, ``prices`` the rows', and ``margins`` are in errors."""
    error, equality = ConstraintEstimate.at(state.point).error, rows.lower == rows.upper
    in_residual = (error * np.where(equality, 1.0, _MARGIN_WEIGHT * prices * margins)) ** 2
    in_objective = error * prices * np.where(equality, 1.0, margins)
    errors = [track.errors(weights) for track in tracks]
    squares = np.array([np.sum(own**2) for own in errors])
    # Exact constraints and bounds absorb a share of the gradients' errors.
    squares *= min(1.0, state.gradient.error**2 / (squares.sum() or 1.0))
    gaps = [decrements(state, state.point.lift(own), state.gradient.error).sum() for own in errors]
    return Losses(
        np.column_stack([[in_residual[track.rows].sum() for track in tracks], squares]),
        np.column_stack([[in_objective[track.rows].sum() for track in tracks], gaps]),
    )


def multipliers_of(state: State, positions: NDArray[np.intp]) -> Array:
    """The sampled rows' working multipliers, without those whose sign belongs to a missing limit."""
    rows, multipliers = state.point.constraints, state.multipliers[positions]
    return multipliers * np.isfinite(np.where(multipliers > 0, rows.upper[positions], rows.lower[positions]))


def decrements(state: State, rows: Array, error: float) -> Array:
    """``r' inv(H) r / 2`` on the null space, for each working gradient r: the decrease of a Newton step.

    H is raised so that a gradient as long as ``error`` moves x by no more than its size.
    """
    geometry, least = state.point.geometry, error / max(1.0, norm(state.x)) + 1e-100
    if geometry.basis is None:
        assert state.model is not None
        return np.sum(geometry.project(rows) ** 2, axis=1) / (state.model.norm + least) / 2
    values, vectors = state.tangent.spectrum
    return (rows @ vectors) ** 2 @ (1 / (np.abs(values) + least)) / 2
