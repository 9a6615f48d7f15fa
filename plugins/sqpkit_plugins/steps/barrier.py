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

    def __init__(self) -> None:
        self._steepest, self._first = 0.0, math.nan

    def update(self, state: State) -> None:
        """Set the weight for the step about to be computed."""
        point, gradient, tol = state.point, state.gradient, state.target
        limits = point.limits
        if not limits:
            return
        # A product of multiplier and distance so small that one of the two is within tol.
        settled = tol * min(1.0, tol)
        residual = point.working_kkt(gradient.value, state.kkt)
        if gradient.error > state.kkt:
            residual = gradient.error * (residual / state.kkt if state.kkt else 1.0)
        # The violation has its own units, and must not make the barrier outweigh the objective.
        self._steepest = max(self._steepest, norm(gradient.value * point.units))
        level = max(min(residual, self._steepest or tol), 1e-3 * settled)
        if math.isnan(self._first):
            self._first = level
        # The last factor makes the final convergence faster than linear.
        weight = _SHARE * level / math.sqrt(limits) * math.sqrt(min(1.0, level / self._first))
        if state.kkt <= tol:
            weight = min(weight, _SHARE * settled / limits)
        if gap := state.record(Learnt).gap:
            # Each active limit adds the weight to the objective, which must be little beside what noise does.
            weight = min(weight, _SHARE * gap / limits)
        if not 0 < state.barrier_weight <= weight:
            state.reweigh(weight)
