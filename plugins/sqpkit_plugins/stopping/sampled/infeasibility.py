"""Recognising sampled limits that cannot be met."""

from __future__ import annotations

import collections

import numpy as np

from sqpkit import Status
from sqpkit.plugin import ConstraintEstimate, Ending, Run, State, norm

_WINDOW = 12
_SURE = 4.0
_FLAT = 0.1
"""A move as large as x would remove less than this share of the violation, to first order."""
_STEADY = 0.01


class Infeasibility:
    """A violation that stands clear of the noise, and has been steady and stationary for some iterations."""

    def __init__(self, run: Run) -> None:
        assert run.constraint_sampler is not None
        self._rows = run.constraint_sampler
        self._seen: collections.deque[tuple[float, float]] = collections.deque(maxlen=_WINDOW)

    def check(self, state: State) -> Ending | None:
        rows, point = ConstraintEstimate.at(state.point), state.point
        excess = np.maximum(np.maximum(self._rows.lower - rows.value, rows.value - self._rows.upper), 0.0)
        allowed = np.where(self._rows.lower == self._rows.upper, state.target, 0.0)
        if not (excess > allowed + _SURE * rows.error + rows.margin).any():
            self._seen.clear()
            return None
        violation, error = norm(excess), norm(rows.error * (excess > 0))
        self._seen.append((violation, error))
        first, first_error = self._seen[0]
        if len(self._seen) < _WINDOW or first - violation > _STEADY * first + 2 * first_error:
            return None
        if point.violation_slope(max(1.0, norm(state.x), state.radius)) >= _FLAT:
            return None
        worst = self._rows.positions[np.argmax(excess)]
        return Ending(
            Status.INFEASIBLE,
            f"The sampled constraints are violated by {violation:.3g} (standard error {error:.2g}), most in "
            f"row {worst}, and that cannot be reduced near here. Loosen the limit, or start somewhere else.",
        )
