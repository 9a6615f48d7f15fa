"""What a run remembers: its history and its best point. It also tells the observers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sqpkit.engine.history import COLUMNS, Iterate
from sqpkit.engine.method import Method
from sqpkit.engine.result import Result
from sqpkit.engine.state import Snapshot, State


class CallbackStop(Exception):
    """An observer raised StopIteration."""


class Journal:
    """Records each iteration. Counts go on from ``earlier``, the result that is being continued."""

    def __init__(
        self, method: Method, observers: Sequence[Callable[[Iterate], Any]], earlier: Result | None
    ) -> None:
        self._sampler, self._tally, self._observers = method.oracle.run.sampler, method.tally, observers
        self._rows: list[tuple[Any, ...]] = []
        self._first_nit = self._first_samples = 0
        if earlier:
            self._rows += zip(*(earlier.history[column] for column in COLUMNS), strict=True)
            self._first_nit, self._first_samples = earlier.nit, earlier.nfev + earlier.njev + earlier.nhev
        self.failures = 0
        """How many trial points could not be evaluated."""
        self.last_failure = ""
        self._best: Snapshot | None = None
        self._best_score = math.inf
        self._rise = 0.0

    def start(self, state: State) -> Iterate:
        """Record the starting point, also if its estimates were cut short."""
        if math.isnan(state.value):
            _take_value(state)
        row = self._row(state, True, "start")
        if not self._rows:
            self._rows.append(row)
        if state.model is not None:
            self._rank(state)
        return _iterate(row, state)

    def record(self, state: State) -> None:
        """Record an iteration that has just ended."""
        step, verdict = state.step, state.verdict
        assert step is not None and verdict is not None
        if verdict.accepted:
            change = verdict.difference
            seen = self._sampler.recent_value(state.point.x)
            state.value = seen if seen is not None else state.value + change.value if change else math.nan
            state.value_error = math.hypot(state.value_error, change.error) if change else math.nan
            if change is not None:
                self._rise += change.value + (2 * change.error if change.error > 0 else 0.0)
        _take_value(state)
        kind = step.kind
        if state.failure is not None:
            self.failures, self.last_failure, kind = self.failures + 1, state.failure, f"{kind} (not finite)"
        row = self._row(state, bool(verdict.accepted), kind)
        self._rows.append(row)
        self._rank(state)
        if self._observers:
            iterate = _iterate(row, state)
            try:
                for observer in self._observers:
                    observer(iterate)
            except StopIteration:
                raise CallbackStop from None

    def restore_best(self, state: State, bound: float) -> bool:
        """Move ``state`` to the best point, unless its residual's ``bound`` is as good; True if moved."""
        if self._best is None or self._best.point is state.point or bound <= self._best_score:
            return False
        state.restore(self._best._replace(iteration=state.iteration))
        return True

    def history(self) -> dict[str, Any]:
        """One array for each column; row 0 is the start."""
        return {
            name: np.array(column, dtype=kind)
            for (name, kind), column in zip(COLUMNS.items(), zip(*self._rows, strict=True), strict=True)
        }

    def _row(self, state: State, accepted: bool, kind: str) -> tuple[Any, ...]:
        return (
            self._first_nit + state.iteration,
            state.value,
            state.kkt,
            state.point.infeasibility,
            state.radius,
            state.merit_parameter,
            accepted,
            kind,
            0 if math.isnan(state.kkt) else state.gradient.samples,
            self._first_samples + self._tally.total,
        )

    def _rank(self, state: State) -> None:
        """Best is the least residual plus error, unless a later point, as feasible, is clearly lower."""
        error, best = state.gradient.error, self._best
        score = state.kkt + error if error > 0 else state.kkt
        if (
            best is None
            or state.gradient.cumulative
            or score <= self._best_score
            or state.point is best.point
            or (
                self._rise < -state.target
                and (state.feasible or state.point.infeasibility <= best.point.infeasibility)
            )
        ):
            self._best, self._best_score, self._rise = state.snapshot(), score, 0.0


def _take_value(state: State) -> None:
    if state.handover.value is not None:
        state.value, state.value_error = float(state.handover.value.value), state.handover.value.error


def _iterate(row: tuple[Any, ...], state: State) -> Iterate:
    needed = state.handover.samples_needed
    return Iterate(*row, state.point, state.value_error, math.nan if needed is None else needed)  # type: ignore[call-arg]
