"""Choosing a feasible point to return, when a run ends without success."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import attrs
import numpy as np

from sqpkit import Status
from sqpkit.plugin import Array, BudgetSpent, ConstraintCheck, ConstraintEstimate, Ending, Run, State
from sqpkit_plugins.estimation.joint.margins import normal_quantile
from sqpkit_plugins.estimation.joint.record import Joint
from sqpkit_plugins.stopping.sampled.reading import GROUPS, Rows, Stream
from sqpkit_plugins.stopping.sampled.series import Series

_OF_THE_MARGIN = 0.85
"""An iterate with this share of each margin is worth a test."""
POWER = 1.0
"""Standard errors beyond its quantile by which a test is planned to pass."""
_FIRST_TRY = 0.75
"""The share of what is left of the budget that the first test may take."""
_SAFER = 2.5
"""A second test has a third of the samples and less risk, so its point has this multiple of the room."""
_FEWEST = 320
_PIECES = 4
_STAYS = (Status.CALLBACK, Status.INFEASIBLE, Status.UNBOUNDED)


class _Candidate(NamedTuple):
    snapshot: Any
    room: Array
    spent: int


class Closing:
    """Remembers the iterates that looked feasible, and at the end tests the latest."""

    def __init__(self, run: Run, series: Series) -> None:
        assert run.constraint_sampler is not None
        self._run, self._rows, self._series = run, run.constraint_sampler, series
        self._candidates: list[_Candidate] = []
        self._shown: tuple[Any, Rows] | None = None

    def consider(self, state: State) -> bool:
        """Remember the iterate if it looks feasible. True if it has room enough for a test to pass."""
        rows, limits = ConstraintEstimate.at(state.point), self._rows
        room = np.minimum(rows.value - limits.lower, limits.upper - rows.value)
        room, quantile = (
            np.where(limits.lower < limits.upper, room, np.inf),
            normal_quantile(self._series.risk),
        )
        if (room < quantile * rows.error).any() or not self._exact_rows_hold(state):
            return False
        kept, spent = self._candidates, self._run.sampler.spent
        if len(kept) > 1 and spent < 1.2 * kept[-2].spent:
            kept.pop()
        kept.append(_Candidate(state.snapshot(), room, spent))
        return bool((room >= np.maximum(_OF_THE_MARGIN * rows.margin, (quantile + POWER) * rows.error)).all())

    def shown(self, state: State, rows: Rows) -> None:
        """A test has shown the iterate to be feasible."""
        self._shown = state.snapshot(), rows
        self._report(state, rows, feasible=True)

    def conclude(self, state: State, ending: Ending) -> Ending:
        """Move ``state`` to a point that is shown to be feasible, if there is one, and say which it is."""
        last, stays = state.snapshot(), ending.status in _STAYS
        candidates = [] if stays else self._candidates
        if candidates and not self._bound_holds(state):
            self._go_to(state, candidates[-1].snapshot)
        first, rows = state.snapshot(), self._test(state, _FIRST_TRY)
        feasible = rows is not None and self._holds(state, rows)
        if not feasible and self._shown is not None and not stays:
            self._go_to(state, self._shown[0])
            rows, feasible = self._shown[1], True
        elif not feasible and (safer := self._safer(candidates)) is not None:
            self._go_to(state, safer.snapshot)
            second = self._test(state, 1.0)
            if second is not None and self._holds(state, second):
                rows, feasible = second, True
            else:
                self._go_to(state, first)
        if rows is not None:
            self._report(state, rows, feasible=feasible)
        if state.x is not last.point.x:
            ending = Ending(ending.status, ending.message)
            with contextlib.suppress(BudgetSpent):
                value = self._run.oracle.value(state)
                state.value, state.value_error = value.value, value.error
        if feasible:
            note = f"The constraints hold at x with {100 * self._series.confidence:g}% confidence."
        else:
            note = "" if ending.status is Status.INFEASIBLE else "No point was shown to be feasible."
        return attrs.evolve(ending, message=f"{ending.message} {note}".strip())

    def _safer(self, candidates: list[_Candidate]) -> _Candidate | None:
        """The latest with far more room in the rows that are near their limits."""
        if not candidates or (self._rows.lower == self._rows.upper).any():
            return None
        margin = ConstraintEstimate.at(candidates[-1].snapshot.point).margin
        return next((one for one in candidates[-2::-1] if (one.room >= _SAFER * margin).all()), None)

    def _carried(self, state: State) -> tuple[Array, Rows]:
        """The rows whose carried values are unbiased, and the bounds that those give."""
        joint, known, size = state.record(Joint), ConstraintEstimate.at(state.point), len(self._rows.lower)
        usable = joint.unbiased is not None and joint.x is state.x
        reach = (normal_quantile(self._series.risk) + joint.skew) * known.error
        rows = Rows(known.value, known.error, reach, np.zeros(size), np.zeros(size))
        return (np.asarray(joint.unbiased) if usable else np.zeros(size, dtype=bool)), rows

    def _bound_holds(self, state: State) -> bool:
        """Whether the carried values alone show the iterate to be feasible."""
        unbiased, rows = self._carried(state)
        held = rows.hold(self._rows, self._series.risk, self._run.tol) | (
            self._rows.lower == self._rows.upper
        )
        return bool(unbiased.all() and held.all()) and self._exact_rows_hold(state)

    def _test(self, state: State, share: float) -> Rows | None:
        """The rows at the iterate: carried where that is sound, else sampled. None without budget."""
        (unbiased, carried), known = self._carried(state), ConstraintEstimate.at(state.point)
        streams = [
            s for s in self._series.streams(state, (0,), whole=False) if not unbiased[s.track.rows].all()
        ]
        self._risk = risk = self._series.spend()
        wanted = np.array([max(_FEWEST, self._size(stream, state)) for stream in streams])
        cost = sum(
            size * stream.cost for size, stream in zip(wanted, streams, strict=True) if not stream.exact
        )
        wanted = wanted * min(1.0, share * self._run.sampler.remaining / (cost or 1.0))
        with contextlib.suppress(BudgetSpent):
            # In pieces, since the time may run out.
            for piece in range(1, _PIECES + 1):
                for stream, size in zip(streams, wanted, strict=True):
                    stream.grow(max(1, piece * size / _PIECES // GROUPS * GROUPS))
        if not all(stream.size for stream in streams):
            return None
        fresh = Rows.of(streams, len(known.value), risk)
        for stream in streams:
            # A small test may miss the rare samples that the oracle has met.
            own, seen = stream.track.rows, np.sqrt(stream.track.values.variance / stream.samples)
            fresh.reach[own] = np.maximum(fresh.reach[own], normal_quantile(risk) * seen * (not stream.exact))
        return Rows(*(np.where(fresh.trials > 0, new, old) for new, old in zip(fresh, carried, strict=True)))

    def _size(self, stream: Stream, state: State) -> float:
        """As many samples as the oracle's estimate rests on."""
        return float(stream.track.values.size.max() if state.record(Joint).tracks else state.gradient.samples)

    def _holds(self, state: State, rows: Rows) -> bool:
        return bool(rows.hold(self._rows, self._risk, self._run.tol).all()) and self._exact_rows_hold(state)

    def _exact_rows_hold(self, state: State) -> bool:
        tol = self._run.tol
        return state.point.infeasibility <= tol or self._rows.exact_point(state.x).infeasibility <= tol

    def _go_to(self, state: State, snapshot: Any) -> None:
        if snapshot.point.x is not state.x:
            state.restore(snapshot._replace(iteration=state.iteration))

    def _report(self, state: State, rows: Rows, *, feasible: bool) -> None:
        check = state.record(ConstraintCheck)
        check.x, check.feasible, (check.value, check.error) = state.x, feasible, rows.reported(self._rows)
