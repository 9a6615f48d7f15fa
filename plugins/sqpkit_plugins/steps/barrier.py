"""The barrier weight of a trust-region interior-point method."""

from __future__ import annotations

import math

from sqpkit.plugin import State, norm
from sqpkit_plugins.estimation.carried.record import Learnt

_SHARE = 0.1


class BarrierWeight:
    """Keeps the weight a share of the estimated residual for each limit, and never raises it.

    At the barrier problem's solution each limit adds at most the weight to the residual. So the weight falls
    whenever the iterate comes near that solution, but not on a residual that is smaller than its own error.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self._steepest = tol, tol
        self._settled = tol * min(1.0, tol)
        """A product of multiplier and distance so small that one of the two is within tol."""
        self._first = math.nan

    def update(self, state: State) -> None:
        """Set the weight for the step about to be computed."""
        limits, gradient = state.point.limits, state.gradient
        if not limits:
            return
        error = gradient.error if gradient.error > 0 else 0.0
        # The violation has its own units, and must not make the barrier outweigh the objective.
        self._steepest = max(self._steepest, norm(gradient.value))
        level = max(min(max(state.kkt, error), self._steepest), 1e-3 * self._settled)
        if math.isnan(self._first):
            self._first = level
        # The last factor makes the final convergence faster than linear.
        weight = _SHARE * level / math.sqrt(limits) * math.sqrt(min(1.0, level / self._first))
        if state.kkt <= self._tol:
            weight = min(weight, _SHARE * self._settled / limits)
        if gap := state.record(Learnt).gap:
            # Each active limit adds the weight to the objective, which must be little beside what noise does.
            weight = min(weight, _SHARE * gap / limits)
        if not 0 < state.barrier_weight <= weight:
            state.reweigh(weight)
