"""Choosing a feasible point to return, when a run ends without success."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import attrs
import numpy as np

from sqpkit import Status
from sqpkit.plugin import (
    Array,
    BudgetSpent,
    ConstraintCheck,
    ConstraintEstimate,
    Ending,
    NonFinite,
    Point,
    Run,
    State,
    norm,
)
from sqpkit_plugins.estimation.joint.margins import normal_quantile
from sqpkit_plugins.estimation.joint.record import Joint
from sqpkit_plugins.stopping.sampled.reading import GROUPS, Rows, Stream
from sqpkit_plugins.stopping.sampled.series import Series

_OF_THE_MARGIN = 0.85
"""An iterate with this share of each margin is worth a test."""
POWER = 1.0
"""Standard errors beyond its quantile by which a test is planned to pass."""
_FIRST_TRY, _SECOND_TRY = 0.65, 0.8
"""The share of what is left of the budget that a test may take."""
_SAFER = 2.5
"""A later test has fewer samples and less risk, so its point has this multiple of the room."""
_RECENT = 0.6
"""An iterate is recent if the run had spent this share of its samples by then."""
_WORN = 1.25
"""The last, small batches may raise an estimate's error. Beyond this factor an earlier iterate is better."""
_APART = 1.05
"""The least ratio of the samples spent at two iterates that are both remembered."""
_FEWEST = 320
_PIECES = 4
_STAYS = (Status.CALLBACK, Status.UNBOUNDED)
_NO_WAY_BACK = (
    "The steps left the feasible set and found no way back, so x is an earlier point. If a row is a share of "
    "events, state it as a ChanceConstraint on the amount by which they are missed."
)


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
        if len(kept) > 1 and spent < _APART * kept[-2].spent:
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
        movable = not stays and (bool(candidates) or ending.status is not Status.INFEASIBLE)
        if movable:
            self._choose(state, ending)
        rows = self._test(state, _FIRST_TRY)
        tested = state.snapshot()
        feasible = rows is not None and self._holds(state, rows)
        if not feasible and self._shown is not None and not stays:
            self._go_to(state, self._shown[0])
            rows, feasible = self._shown[1], True
        elif not feasible and movable and (second := self._try_again(state, rows, candidates)) is not None:
            rows, feasible = second, True
        elif not feasible:
            self._go_to(state, tested)
        if not feasible and ending.status is Status.INFEASIBLE and state.x is not last.point.x:
            rows = None
            self._go_to(state, last)
        if rows is not None:
            self._report(state, rows, feasible=feasible)
        if state.x is not last.point.x:
            ending = Ending(ending.status, ending.message)
            with contextlib.suppress(BudgetSpent):
                value = self._run.oracle.value(state)
                state.value, state.value_error = value.value, value.error
        if feasible and ending.status is Status.INFEASIBLE:
            ending = Ending(Status.STALLED, _NO_WAY_BACK)
        if feasible:
            note = f"The constraints hold at x with {100 * self._series.confidence:g}% confidence."
        else:
            note = "" if ending.status is Status.INFEASIBLE else "No point was shown to be feasible."
        return attrs.evolve(ending, message=f"{ending.message} {note}".strip())

    def _choose(self, state: State, ending: Ending) -> None:
        """The best known recent iterate that looked feasible, or else the last, within its margins."""
        kept, lost = self._candidates, ending.status is Status.INFEASIBLE
        recent = (
            kept[-1:] if lost else [one for one in kept if one.spent >= _RECENT * self._run.sampler.spent]
        )
        if recent:
            errors = [norm(ConstraintEstimate.at(one.snapshot.point).error) for one in recent]
            known = [one for one, error in zip(recent, errors, strict=True) if error <= _WORN * min(errors)]
            self._go_to(state, known[-1].snapshot)
        rows, limits = ConstraintEstimate.at(state.point), self._rows
        room = np.maximum(rows.margin, (normal_quantile(self._series.risk) + POWER) * rows.error)
        short = np.minimum(rows.value - limits.lower, limits.upper - rows.value) < _OF_THE_MARGIN * room
        if (short & (limits.lower < limits.upper)).any() or not self._exact_rows_hold(state):
            if (inside := self._inside(state, rows.value, room)) is not None:
                state.point = inside
            elif kept and not recent:
                self._go_to(state, kept[-1].snapshot)

    def _try_again(self, state: State, rows: Rows | None, candidates: list[_Candidate]) -> Rows | None:
        """After a failed test: further inside by what it showed, and then an earlier iterate."""
        if rows is not None and (inside := self._inside(state, rows.value, _SAFER * rows.reach)) is not None:
            state.point = inside
            if (second := self._test(state, _SECOND_TRY)) is not None and self._holds(state, second):
                return second
        if (safer := self._safer(candidates)) is None:
            return None
        self._go_to(state, safer.snapshot)
        last = self._test(state, 1.0)
        return last if last is not None and self._holds(state, last) else None

    def _inside(self, state: State, value: Array, room: Array) -> Point | None:
        """The nearest point, on the linear model, that meets the exact rows and gives the rest this room."""
        limits, point = self._rows, state.point
        room = np.minimum(room, (limits.upper - limits.lower) / 2)
        shifts = point.c.copy()
        shifts[limits.positions] = value - np.clip(value, limits.lower + room, limits.upper - room)
        step = point.geometry.least_norm(shifts)
        with contextlib.suppress(NonFinite):
            inside = point.move(min(1.0, point.room(0 * step, step)) * step)
            if step.any() and limits.exact_point(inside.x).infeasibility <= state.target:
                return inside
        return None

    def _safer(self, candidates: list[_Candidate]) -> _Candidate | None:
        """The latest with far more room in the rows that are near their limits."""
        if not candidates or (self._rows.lower == self._rows.upper).any():
            return None
        margin = ConstraintEstimate.at(candidates[-1].snapshot.point).margin
        return next((one for one in candidates[-2::-1] if (one.room >= _SAFER * margin).all()), None)

    def _test(self, state: State, share: float) -> Rows | None:
        """The rows at the iterate, from new samples; None if the budget pays for none."""
        streams = self._series.streams(state, (0,), whole=False)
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
        fresh = Rows.of(streams, len(self._rows.lower), risk)
        for stream in streams:
            # A small test may miss the rare samples that the oracle has met.
            own, seen = stream.track.rows, np.sqrt(stream.track.values.variance / stream.samples)
            fresh.error[own] = np.maximum(fresh.error[own], seen * (not stream.exact))
            fresh.reach[own] = np.maximum(fresh.reach[own], normal_quantile(risk) * fresh.error[own])
        return fresh

    def _size(self, stream: Stream, state: State) -> float:
        """Twice the samples that the oracle's estimate rests on, or has rested on."""
        joint = state.record(Joint)
        return 2.0 * (
            max(joint.most_values, stream.track.values.size.max()) if joint.tracks else state.gradient.samples
        )

    def _holds(self, state: State, rows: Rows) -> bool:
        return bool(rows.hold(self._rows, self._risk, state.target).all()) and self._exact_rows_hold(state)

    def _exact_rows_hold(self, state: State) -> bool:
        tol = state.target
        return state.point.infeasibility <= tol or self._rows.exact_point(state.x).infeasibility <= tol

    def _go_to(self, state: State, snapshot: Any) -> None:
        if snapshot.point.x is not state.x:
            state.restore(snapshot._replace(iteration=state.iteration))

    def _report(self, state: State, rows: Rows, *, feasible: bool) -> None:
        check = state.record(ConstraintCheck)
        check.x, check.feasible, (check.value, check.error) = state.x, feasible, rows.reported(self._rows)
