"""The iteration. It knows the six contracts and nothing of any method."""

from __future__ import annotations

from collections.abc import Callable

from sqpkit.engine.method import Method
from sqpkit.engine.records import Ending, Step, Verdict
from sqpkit.engine.state import State
from sqpkit.errors import NonFinite
from sqpkit.problem.points.point import Point


def iterate(method: Method, state: State, record: Callable[[State], None]) -> Ending:
    """Run from an assessed start until a stopping rule answers (Algorithm 1 of Fang, Lavaei and Na)."""
    while (ending := method.ending(state)) is None:
        state.radius = method.checked_radius(method.radius.before_step(state))
        step = method.checked_step(method.step.compute(state), state)
        trial, verdict = _judge(method, state, step)
        if trial and not verdict.accepted and (corrected := method.step.correct(state, step, trial)):
            step = method.checked_step(corrected, state)
            trial, verdict = _judge(method, state, step)
        _advance(method, state, step, verdict, trial)
        record(state)
    return ending


def _judge(method: Method, state: State, step: Step) -> tuple[Point | None, Verdict]:
    """The trial point and the verdict on it. A point that cannot be evaluated is rejected."""
    state.failure = None
    try:
        trial = method.trial(state, step)
        return trial, method.checked_verdict(method.acceptance.test(state, step, trial))
    except NonFinite as error:
        state.failure = str(error)
        return None, Verdict(False)


def _advance(method: Method, state: State, step: Step, verdict: Verdict, trial: Point | None) -> None:
    """Update the radius, move if the step was accepted, and estimate afresh."""
    before = state.snapshot()
    state.radius = method.checked_radius(method.radius.after_step(state, step, verdict))
    state.step, state.verdict = step, verdict
    state.iteration += 1
    if trial and verdict.accepted:
        state.point = trial
    try:
        method.assess(state)
    except BaseException as error:
        # Whatever went wrong, the state must describe one point again.
        state.restore(before)
        if not (isinstance(error, NonFinite) and verdict.accepted):
            raise
        state.failure = str(error)
        _advance(method, state, step, Verdict(False), None)
