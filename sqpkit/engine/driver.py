"""One run from start to result: whatever ends it, the result so far survives."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from sqpkit.engine.constraint_check import complete
from sqpkit.engine.errorbars.gathering import error_bars
from sqpkit.engine.errorbars.trail import Trail
from sqpkit.engine.history import Iterate
from sqpkit.engine.journal import CallbackStop, Journal
from sqpkit.engine.loop import iterate
from sqpkit.engine.method import Method
from sqpkit.engine.records import Ending, Status
from sqpkit.engine.result import Result
from sqpkit.engine.saving import plain
from sqpkit.engine.state import State
from sqpkit.errors import BudgetSpent, NonFinite
from sqpkit.problem.inputs import raised_by_user
from sqpkit.problem.objective.losses import lost_samples_note
from sqpkit.problem.points.point import Point

_CONTINUE = "continue with resume=result"
_AT_LAST_POINT = (Status.CONVERGED, Status.CALLBACK, Status.INFEASIBLE, Status.UNBOUNDED)
_NO_MORE_CALLS = (Status.INTERRUPTED, Status.EVALUATION_FAILED)
_CUT_SHORT = (Status.MAX_ITER, Status.MAX_SAMPLES, Status.MAX_TIME, Status.CALLBACK, *_NO_MORE_CALLS)
_MOST_RESERVED = 4096
_LEAST_RESUMED_SHARE = 1e-6


@attrs.define
class Observers:
    """Who listens to a run."""

    start: list[Callable[[Iterate], Any]] = attrs.Factory(list)
    iteration: list[Callable[[Iterate], Any]] = attrs.Factory(list)
    end: list[Callable[[Result], Any]] = attrs.Factory(list)


class Driver:
    """Runs a method. ``labels`` holds the result's variant and seed; ``earlier`` is a result to resume."""

    def __init__(
        self, method: Method, observers: Observers, labels: Mapping[str, Any], earlier: Result | None
    ) -> None:
        self._method, self._observers, self._labels, self._earlier = method, observers, labels, earlier
        self._journal = Journal(method, observers.iteration, earlier)
        self._trail = Trail(method.oracle.run.sampler, dense="problem:dense" in method.oracle.run.features)
        self._error: Exception | None = None
        self._uses_values = "acceptance:objective-free" not in method.oracle.run.features
        self._most_samples = _least([rule.limits().max_samples for rule in method.stopping])
        self._most_seconds = _least([rule.limits().max_time for rule in method.stopping])

    def run(self, start: Point) -> Result:
        """Solve from ``start``. An exception that escapes mid-run carries the run so far as ``result``."""
        state, begun = State(start, self._method.oracle.run.tol), False
        if self._earlier:
            state.earlier_decrease = float(np.nan_to_num(self._earlier.history["fun"][0] - self._earlier.fun))
        self._impose_limits()
        try:
            self._begin(state)
            begun = True
            ending = iterate(self._method, state, self._record)
        except BudgetSpent as spent:
            ending = self._out_of(spent.resource)
        except CallbackStop:
            ending = Ending(Status.CALLBACK, f"The callback stopped the run; {_CONTINUE} to go on.")
        except KeyboardInterrupt:
            ending = Ending(Status.INTERRUPTED, f"The run was interrupted; {_CONTINUE} to go on.")
        except Exception as error:
            if not begun:
                raise
            ending = self._failed(error)
        if not begun:
            self._journal.start(state)
        return self._finish(state, ending)

    def _record(self, state: State) -> None:
        self._trail.see(state)
        self._journal.record(state)

    def _failed(self, error: Exception) -> Ending:
        self._error = error
        what = "Evaluation failed" if raised_by_user(error) else "A callback or a component failed"
        advice = f"The exception is result.error. Remove its cause, then {_CONTINUE}."
        return Ending(Status.EVALUATION_FAILED, f"{what}: {_describe(error)}. {advice}")

    def _impose_limits(self) -> None:
        tally, most = self._method.tally, self._most_samples
        # Hold a little back, to put a value and a bound on the point returned.
        tally.limit = most - min(most // 20, _MOST_RESERVED) if most < math.inf else most
        tally.deadline = time.monotonic() + self._most_seconds if self._most_seconds < math.inf else None

    def _begin(self, state: State) -> None:
        method = self._method
        state.radius = self._first_radius(method.checked_radius(method.radius.initial(state)))
        try:
            method.assess(state)
            if self._uses_values:
                state.value = self._value(state)
        except NonFinite as error:
            raise NonFinite(f"at the start, {error}; choose an x0 where it is finite") from None
        first = self._journal.start(state)
        for observer in self._observers.start:
            observer(first)

    def _value(self, state: State) -> float:
        estimate = self._method.oracle.run.oracle.value(state)
        error = float(estimate.error)
        state.value_error = self._trail.value_error(state.x, estimate) if math.isnan(error) else error
        return float(estimate.value)

    def _first_radius(self, initial: float) -> float:
        """The same method keeps the radius it had, or a run resumed in short legs would never adapt it."""
        earlier = self._earlier
        if not earlier or earlier.status not in _CUT_SHORT:
            return initial
        if plain(earlier.variant) != plain(self._labels["variant"]):
            return initial
        radii = earlier.history["radius"]
        at_x = np.flatnonzero(earlier.history["constr_violation"] == earlier.constr_violation)
        # If the steps from x led to worse points, the same radius would take them again.
        radius = radii[at_x[-1]] / 2 if len(at_x) and at_x[-1] < len(radii) - 1 else radii[-1]
        return max(float(radius), _LEAST_RESUMED_SHARE * initial) if radius > 0 else initial

    def _out_of(self, resource: str) -> Ending:
        if resource == "samples":
            spent = f"The next estimate would overrun the budget of {self._most_samples:,} samples."
            return Ending(Status.MAX_SAMPLES, f"{spent} Raise max_samples or tol, or {_CONTINUE}.")
        spent = f"The time limit of {self._most_seconds:g} s is reached."
        return Ending(Status.MAX_TIME, f"{spent} Raise max_time or tol, or {_CONTINUE}.")

    def _finish(self, state: State, ending: Ending) -> Result:
        """The result. An exception that is not the problem's own is raised again, carrying the result."""
        if ending.status not in _AT_LAST_POINT and self._journal.restore_best(state, ending.kkt_bound):
            # What the rule measured belongs to the point just left.
            ending = Ending(ending.status, ending.message)
        if hasattr(state, "tangent") and ending.status not in _NO_MORE_CALLS:
            ending = self._last_estimates(state, ending)
        if failures := self._journal.failures:
            last = self._journal.last_failure
            note = f"Steps rejected for NaN or infinity: {failures:,}; at the last, {last}."
            ending = attrs.evolve(ending, message=f"{ending.message} {note}")
        if note := lost_samples_note(self._method.tally):
            ending = attrs.evolve(ending, message=f"{ending.message} {note}")
        if ending.status is Status.CONVERGED and not ending.kkt_bound <= self._tol(ending):
            note = "This is no success: the stopping rule's Ending has no kkt_bound within tol."
            ending = attrs.evolve(ending, message=f"{ending.message} {note}")
        result = self._result(state, ending)
        if self._method.sampled is not None:
            complete(result, state, self._method.sampled)
        try:
            for observer in self._observers.end:
                observer(result)
            if self._error is not None and not raised_by_user(self._error):
                raise self._error
        except Exception as error:
            vars(error)["result"] = result
            error.add_note("The run so far is in this exception's attribute 'result'.")
            raise
        return result

    def _last_estimates(self, state: State, ending: Ending) -> Ending:
        """A bound and a value for the point returned, from the budget held back for them."""
        method, tally = self._method, self._method.tally
        if tally.deadline is not None:
            tally.deadline = max(tally.deadline, time.monotonic() + self._most_seconds / 20)
        rules = method.stopping if ending.status is not Status.CONVERGED else ()
        with contextlib.suppress(KeyboardInterrupt):
            if self._uses_values:
                tally.limit = (tally.total + self._most_samples) / 2 if rules else self._most_samples
                with self._optional():
                    state.value = self._value(state)
            tally.limit = self._most_samples
            for rule in rules:
                with self._optional():
                    ending = method.checked_ending(rule, rule.conclude(state, ending))
        if self._error is not None:
            note = f"A last estimate at x failed: {_describe(self._error)}. The exception is result.error."
            return attrs.evolve(ending, message=f"{ending.message} {note}")
        return ending

    @contextlib.contextmanager
    def _optional(self) -> Iterator[None]:
        """Around an estimate that only adds to a result that stands without it."""
        try:
            yield
        except BudgetSpent:
            pass
        except Exception as error:
            self._error = self._error or error

    def _tol(self, ending: Ending) -> float:
        return self._method.oracle.run.tol if ending.tol is None else ending.tol

    def _result(self, state: State, ending: Ending) -> Result:
        point, earlier, tol = state.point, self._earlier, self._tol(ending)
        if math.isnan(state.kkt):
            kkt, multipliers = math.nan, np.full(point.constraints.size, np.nan)
            gradient, bound_multipliers = np.full((2, len(point.x)), np.nan)
        else:
            gradient = state.gradient.value if ending.gradient is None else ending.gradient
            kkt, (multipliers, bound_multipliers) = (
                point.kkt(gradient, None if state.gradient.error > 0 else tol),
                point.multipliers(gradient),
            )
        counts, history = self._method.tally.counts, self._journal.history()
        run = self._method.oracle.run
        given = {"tol": run.tol if run.tol_given else None, "rtol": run.rtol}
        return Result(
            x=point.x.copy(),
            fun=float(state.value),
            success=bool(ending.status is Status.CONVERGED and ending.kkt_bound <= tol),
            status=ending.status,
            message=ending.message,
            nit=int(history["nit"][-1]),
            nfev=counts[0] + (earlier.nfev if earlier else 0),
            njev=counts[1] + (earlier.njev if earlier else 0),
            nhev=counts[2] + (earlier.nhev if earlier else 0),
            multipliers=multipliers,
            bound_multipliers=bound_multipliers,
            constr_violation=point.infeasibility,
            kkt=kkt,
            kkt_bound=float(ending.kkt_bound),
            gap_bound=float(ending.gap_bound),
            tol=tol,
            tolerances={name: value for name, value in given.items() if value is not None},
            history=history,
            jac=gradient.copy(),
            maxcv=point.largest_violation,
            fun_error=state.value_error,
            memory={} if state.model is None else dict(self._method.oracle.remember(state)),
            error=self._error,
            bars=error_bars(self._method, state, ending, self._trail),
            **self._labels,
        )


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, NonFinite) else f"{type(error).__name__}: {error}"


def _least(limits: Sequence[float | None]) -> float:
    return min((limit for limit in limits if limit is not None), default=math.inf)
