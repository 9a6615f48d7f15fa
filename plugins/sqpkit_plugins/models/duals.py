"""The multipliers that weigh the constraints' Hessians."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import Array, State, Step


@attrs.define(eq=False)
class Duals:
    """What a primal-dual step expects of the inequalities' multipliers at its end."""

    step: Step | None = None
    multipliers: Array | None = None
    """For each working row; zero for an equality."""

    def expect(self, step: Step, multipliers: Array, departure: Array) -> None:
        """Keep those that add positive curvature, as the rows' ``departure`` from their tangents shows."""
        self.step, self.multipliers = step, np.where(multipliers * departure > 0, multipliers, 0.0)


def curvature_multipliers(state: State) -> Array:
    """The least-squares multipliers, or an inequality's from the step that led here if that is larger.

    Least squares lets a slack absorb the gradient until its row is active. So it misses the tension in a
    nearly taut chain of rows. Too little curvature sends a step far off, and too much only shortens it.
    """
    duals, accepted = state.record(Duals), state.verdict and state.verdict.accepted
    if duals.multipliers is None or duals.step is not state.step or not accepted:
        return state.multipliers
    rows, both = state.point.constraints, np.array([state.multipliers, duals.multipliers])
    # A multiplier whose sign belongs to a missing limit counts for nothing.
    own, expected = np.abs(both) * np.isfinite(np.where(both > 0, rows.upper, rows.lower))
    return np.where(expected > own, duals.multipliers, state.multipliers)
