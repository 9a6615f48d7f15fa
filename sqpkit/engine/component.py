"""What all components share: a name, options, needs and gives, and the run they belong to."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import attrs
import numpy as np

from sqpkit.engine.records import Estimate
from sqpkit.engine.state import State
from sqpkit.errors import ConfigError
from sqpkit.linalg.arrays import Array
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.synthetic_noise import Irreducible
from sqpkit.problem.points.point import Point
from sqpkit.problem.sampled.sampler import ConstraintSampler
from sqpkit.problem.truth import Truth


class Limits(NamedTuple):
    """The budgets of a run; None where there is none."""

    max_iter: int | None = None
    max_samples: int | None = None
    max_time: float | None = None


class Estimates(Protocol):
    """What other components may ask of the run's `Oracle`."""

    def gradient(self, state: State) -> Estimate: ...
    def difference(self, state: State, trial: Point) -> Estimate: ...
    def hessian(self, state: State, size: int | None = None) -> Estimate: ...
    def value(self, state: State) -> Estimate: ...
    @property
    def irreducible(self) -> Irreducible: ...


@attrs.define(eq=False)
class Run:
    """What a component may know about the run it is in."""

    dimension: int
    tol: float
    bounds: Box
    irreducible: Irreducible
    """The errors that the problem declares sampling cannot remove."""
    limits: Limits
    """The budgets the caller asked for."""
    features: frozenset[str]
    """All that the problem and the components give, such as "problem:paired" or "step:second-order"."""
    needs: frozenset[str]
    """All that the components need, so that work nobody uses can be skipped."""
    rng: np.random.Generator
    """This component's own random stream."""
    sampler: Sampler
    """Samples of the objective, drawn from `rng`."""
    oracle: Estimates
    """The run's oracle, with its answers checked."""
    truth: Truth | None = None
    """Exact values: only for a component that needs "problem:truth"."""
    rtol: float | None = None
    """The tolerance without units that the caller asked for, if any."""
    tol_given: bool = True
    """Whether `tol` is the caller's own, and not the default."""
    memory: Mapping[str, Array] = attrs.Factory(dict)
    """What this oracle's `Oracle.remember` gave in the run that is being resumed; otherwise empty."""
    constraint_sampler: ConstraintSampler | None = None
    """Samples of the sampled constraints, drawn from `rng`; None if all constraints are exact."""
    x0: Array | None = None
    """The problem's start, before it was moved inside the bounds."""


class Component:
    """A named, configurable part of a method.

    Options are attrs fields made by `option` and `choice`. Each run works on its own copy, so set run
    state as plain attributes in `start`.

    ``gives`` lists features such as "trust-region". ``needs`` lists features of other parts as
    "part:feature", where part is a hook point or "problem". A problem may give "gradient", "hessian",
    "paired", "finite", "dense", "truth", "inequalities" and "sampled-constraints".
    A need that is not met fails at assembly. Both
    may be properties that depend on the options. A promise that depends on the problem names
    the trait, as in "global if dense".
    """

    name: ClassVar[str]
    run: Run
    """Set before `start` is called."""

    if TYPE_CHECKING:
        # Declared so that a subclass may use either a plain attribute or a property.
        @property
        def needs(self) -> Collection[str]: ...
        @property
        def gives(self) -> Collection[str]: ...
    else:
        needs = ()
        gives = ()

    def provides(self, traits: Collection[str]) -> Collection[str]:
        """What `gives` comes to on a problem with these traits."""
        promises = (promise.partition(" if ") for promise in self.gives)
        return {feature for feature, _, trait in promises if not trait or trait in traits}

    def start(self) -> None:
        """Called once before the first iteration."""


def name_of(component: Component | type[Component]) -> str:
    """A component's own name; the class's name if it has none, as a subclass must not pass for its parent."""
    cls = component if isinstance(component, type) else type(component)
    return str(vars(cls).get("name", cls.__name__))


def options_of(cls: type[Component]) -> list[attrs.Attribute[Any]]:
    """The attrs fields that are options."""
    return [field for field in attrs.fields(cls) if field.init] if attrs.has(cls) else []


def with_inner(component: Component) -> Iterator[Component]:
    """The components held in this one's options, innermost first, and then itself."""
    for field in options_of(type(component)):
        if isinstance(inner := getattr(component, field.name), Component):
            yield from with_inner(inner)
    yield component


def option(
    default: Any,
    help: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Any:
    """An option of a component, with its help text and allowed range. Its annotation gives its type."""
    sides = ((">", operator.gt, above), (">=", operator.ge, at_least))
    others = (("<", operator.lt, below), ("<=", operator.le, at_most))
    limits = [(sign, holds, limit) for sign, holds, limit in (*sides, *others) if limit is not None]
    allowed = " and ".join(f"{sign} {limit:g}" for sign, _, limit in limits)

    def validate(component: Component, field: attrs.Attribute[Any], value: Any) -> None:
        if isinstance(value, int | float) and not all(holds(value, limit) for _, holds, limit in limits):
            raise ConfigError(
                f"option {field.name!r} of {name_of(component)!r} must be {allowed}, but is {value!r}"
            )

    return attrs.field(default=default, validator=validate, metadata={"help": help, "range": allowed})


def choice(kind: str, default: Any, help: str) -> Any:
    """An option that holds an inner component of this kind, such as "estimator", given as in a config."""
    return attrs.field(default=default, metadata={"help": help, "kind": kind})
