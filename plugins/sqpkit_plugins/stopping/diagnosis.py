"""Recognising runs that cannot converge."""

from __future__ import annotations

import math
from collections import deque

import attrs

from sqpkit import Status
from sqpkit.plugin import Ending, State, StoppingRule, norm, option
from sqpkit_plugins.models.violation import violation_slope

_FAR = 1e15
_WINDOW = 12
_FLAT, _NEARLY_FLAT = 1e-5, 1e-2


@attrs.define
class Diagnosis(StoppingRule):
    """Stop a run that is locally infeasible, unbounded, stalled or hemmed in by failed evaluations."""

    name = "diagnosis"

    patience: int = option(
        200, "Iterations without movement that count as a stall under noise.", at_least=_WINDOW
    )
    plateau: int | None = option(
        None,
        "Iterations without a better residual, violation or objective that count as a stall.",
        at_least=1,
    )

    def start(self) -> None:
        self._records, self._improved = [math.inf] * 3, 0
        self._violations: deque[float] = deque(maxlen=self.patience)
        self._failure: tuple[int, str] | None = None
        self._flat = self._still = 0

    def check(self, state: State) -> Ending | None:
        size, units = norm(state.x), state.point.units
        if state.iteration == 0:
            self._farthest, self._lowest = _FAR * max(1.0, size), -(_FAR**2) * max(1.0, abs(state.value))
        if size > self._farthest or state.value < self._lowest:
            return Ending(
                Status.UNBOUNDED,
                f"The iterates run off (|x| = {size:.2g}, objective {state.value:.2g}), so the problem looks "
                "unbounded. Check the objective's sign, or add bounds or constraints.",
            )
        stalled = self._stalled(state, max(1.0, norm(state.x / units)))
        if self._infeasible(state, stalled):
            return Ending(
                Status.INFEASIBLE,
                f"The constraint violation, {state.point.infeasibility:.3g}, cannot be reduced near here. "
                "Check that the constraints are consistent, or start somewhere else.",
            )
        return self._stall(state) if stalled or self._on_plateau(state) else None

    def _on_plateau(self, state: State) -> bool:
        if self.plateau is None:
            return False
        figures = (state.kkt, math.inf if state.feasible else state.point.infeasibility)
        for index, (figure, share) in enumerate(zip((*figures, state.value), (0.9, 0.9, 1.0), strict=True)):
            if figure < share * self._records[index]:
                self._records[index], self._improved = figure, state.iteration
        return state.iteration - self._improved >= self.plateau

    def _stalled(self, state: State, size: float) -> bool:
        step, verdict = state.step, state.verdict
        if step is None or verdict is None:
            return False
        if state.failure:
            self._failure = state.iteration, state.failure
        self._still = self._still + 1 if norm(step.vector) <= 1e-14 * size else 0
        # Under noise the radius may wander very low and come back.
        return self._still >= (_WINDOW if state.gradient.error == 0 else self.patience)

    def _infeasible(self, state: State, stalled: bool) -> bool:
        """Whether the violation has stopped falling, at a point where it is stationary."""
        point, seen = state.point, self._violations
        if state.feasible:
            self._flat = 0
            seen.clear()
            return False
        seen.append(point.infeasibility)
        if len(seen) < _WINDOW or seen[-1] < 0.99 * seen[-_WINDOW]:
            return False
        slope = violation_slope(point, state.radius)
        self._flat = self._flat + 1 if slope < _FLAT else 0
        # Far from a feasible set the violation also looks flat, but there it falls ever faster.
        early, late = seen[-_WINDOW] - seen[-_WINDOW // 2], seen[-_WINDOW // 2] - seen[-1]
        if self._flat >= _WINDOW // 2 and late <= max(2 * early, 1e-15 * seen[-1]):
            return True
        stuck = len(seen) == self.patience and math.isclose(seen[0], seen[-1], rel_tol=1e-4)
        return (stalled or stuck) and slope < _NEARLY_FLAT

    def _stall(self, state: State) -> Ending:
        if self._failure and state.iteration - self._failure[0] <= self._still + _WINDOW:
            return Ending(
                Status.EVALUATION_FAILED,
                f"Every step from here fails: {self._failure[1]}. Add bounds that keep x where the functions "
                "are defined.",
            )
        violation = state.point.infeasibility
        unmet = f" The constraints are violated by {violation:.2g}, and may be inconsistent."
        return Ending(
            Status.STALLED,
            f"The steps make no more progress at a residual of about {state.kkt:.2g}."
            f"{'' if state.feasible else unmet} Check the derivatives with `sqpkit check`; if they "
            "are right, the problem is not smooth or is degenerate here, or tol is too small.",
        )
