"""Steps that take a sampled row where no linear model could have led."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, ConstraintEstimate, ConstraintSampler, Point, State, norm

_SURE = 4.0


def rows_stray(rows: ConstraintSampler, state: State, trial: Point) -> bool:
    """Whether some row's violation exceeds the predicted one by more than its slope and error explain.

    A share of events is flat where they never happen, so its multiplier is zero and the merit function
    blind. It is flat again where they always happen, so there would be no way back.
    """

    def excess(values: Array) -> Array:
        return np.maximum(np.maximum(rows.lower - values, values - rows.upper), 0.0)

    here, there = ConstraintEstimate.at(state.point), ConstraintEstimate.at(trial)
    linear = np.linalg.norm(here.jacobian, axis=1) * norm(trial.x - state.x) / 2
    allowed = np.maximum(np.maximum(linear, _SURE * here.error), state.target)
    expected = np.maximum(excess(here.value), excess(here.value + here.jacobian @ (trial.x - state.x)))
    return bool((excess(there.value) - expected > allowed).any())
