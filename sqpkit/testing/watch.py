"""A real run in which every call of one component is watched."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from sqpkit.assembly.compatibility import Parts
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Component, name_of, with_inner
from sqpkit.engine.state import State
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.objective.forms import Expectation
from sqpkit.problem.points.point import Point
from sqpkit.problem.problem import Problem
from sqpkit.testing.answers import RULES, Call
from sqpkit.testing.probes import EXACT

UNTOUCHED = "inputs untouched"

_ENGINES_OWN = ("iteration", "radius", "value", "gradient", "step", "verdict")
"""Fields of the state that no component may assign."""


class Breach(Exception):
    """A component broke its contract, so the run cannot go on."""

    def __init__(self, check: str, fault: str) -> None:
        super().__init__(fault)
        self.check = check


class Watched(Variant):
    """A variant for one run, whose components of class ``cls`` raise `Breach` at their first fault."""

    def __init__(self, parts: Parts, kind: str, cls: type[Component], problem: Problem) -> None:
        self._components, self._name = dict(parts), "under test"
        self._kind, self._cls = kind, cls
        self._noisy = isinstance(problem.objective, Expectation)
        self._exact = problem.truth() if problem.name == EXACT else None
        self._drawn = 0
        self._returned: list[tuple[str, np.ndarray, bytes]] = []
        self.transcript: list[Any] = []
        """Every answer, in a form that can be compared."""
        self.latest: tuple[Any, tuple[Any, ...]] | None = None
        """The run's copy of the component, and the arguments of its last call."""

    def fresh(self) -> dict[str, tuple[Component, ...]]:
        held = (one for part in self._components.values() for outer in part for one in with_inner(outer))
        # As deepcopy's memo, the twins take their originals' places, as inner choices too.
        twins = {id(one): self._twin(one) for one in held if type(one) is self._cls}
        return copy.deepcopy(self._components, twins)

    def _twin(self, component: Component) -> Component:
        """A copy of the component, of a subclass whose contract methods are watched."""
        cls, original = self._cls, copy.deepcopy(component)
        members = {method: self._watch(method) for method in RULES[self._kind]}
        subclass = type(cls.__name__, (cls,), {**members, "name": name_of(cls), "__module__": cls.__module__})
        twin: Component = object.__new__(subclass)
        fields = [field.name for field in attrs.fields(cls)] if attrs.has(cls) else []
        for name in (*fields, *vars(original)):
            if hasattr(original, name):
                object.__setattr__(twin, name, getattr(original, name))
        return twin

    def finish(self) -> None:
        """Raise if an array has changed since the component returned it: the run keeps those."""
        for method, array, content in self._returned:
            if array.tobytes() != content:
                raise Breach(
                    UNTOUCHED, f"{method}: an array that it returned was changed later; return a copy"
                )

    def _watch(self, method: str) -> Callable[..., Any]:
        unbound, rule = inspect.getattr_static(self._cls, method), RULES[self._kind][method]

        def watched(component: Component, *arguments: Any, **keywords: Any) -> Any:
            given = [(what, array, array.tobytes()) for one in arguments for what, array in _arrays(one)]
            states = [(one, vars(one).copy()) for one in arguments if isinstance(one, State)]
            spent, drawn = component.run.sampler.spent, self._drawn
            try:
                answer = unbound.__get__(component, self._cls)(*arguments, **keywords)
            except ValueError as error:
                if "read-only" in str(error):
                    raise Breach(UNTOUCHED, f"{method}: it wrote to a read-only array, such as x") from error
                raise
            spent = component.run.sampler.spent - spent
            self._drawn = drawn + spent
            for what in _changed(given, states):
                raise Breach(UNTOUCHED, f"{method}: it changed {what}")
            call = Call(component, arguments, answer, spent, self._drawn, self._noisy, self._exact)
            for check, fault in rule(call):
                raise Breach(check, f"{method}: {fault}")
            self._returned += [(method, array, array.tobytes()) for _, array in _arrays(answer)]
            self.transcript.append((method, _digest(answer)))
            self.latest = component, arguments
            return answer

        return watched


def _changed(given: list[tuple[str, np.ndarray, bytes]], states: list[tuple[State, Any]]) -> Iterator[str]:
    yield from (what for what, array, content in given if array.tobytes() != content)
    for state, before in states:
        yield from (f"State.{name}" for name in _ENGINES_OWN if vars(state).get(name) is not before.get(name))
        # An interior step may reset the slacks, which makes a new point at the same x.
        if not np.array_equal(state.point.x, before["point"].x):
            yield "State.point"


def _arrays(value: Any, path: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in an argument or an answer, each with the way to it."""
    if isinstance(value, np.ndarray):
        yield path or "an array that it was given", value
        return
    if isinstance(value, State):
        names = [name for name in vars(value) if not name.startswith("_")]
    elif attrs.has(type(value)):
        names = [field.name for field in attrs.fields(type(value))]
    elif isinstance(value, Point):
        names = ["x", "c"]
    elif isinstance(value, Curvature):
        names = ["matrix"]
    elif isinstance(value, TangentSpace):
        names = ["curvature", "geometry"]
    else:
        names = ["jacobian"] if hasattr(value, "jacobian") else []
    for name in names:
        yield from _arrays(getattr(value, name), f"{path or type(value).__name__}.{name}")


def _digest(answer: Any) -> Any:
    if attrs.has(type(answer)):
        return [_digest(getattr(answer, field.name)) for field in attrs.fields(type(answer))]
    if isinstance(answer, Curvature) or hasattr(answer, "tocsr"):
        return Curvature.of(answer).dense().tobytes()
    if callable(answer):
        # A function's repr holds its address, which differs from run to run.
        return type(answer).__name__
    return answer.tobytes() if isinstance(answer, np.ndarray) else repr(answer)
