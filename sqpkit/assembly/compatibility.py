"""Refusing combinations of components, or of components and a problem, that cannot work."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import TypeAlias

from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from sqpkit.engine.component import Component, name_of, with_inner
from sqpkit.errors import ConfigError, SqpkitError, unknown

Parts: TypeAlias = Mapping[str, tuple[Component, ...]]

_ANY_PROBLEM = frozenset({"gradient", "hessian", "paired", "finite", "dense", "jacobian", "truth"})
_ADVICE = {
    "problem:gradient": "Give the objective's gradient (jac, or grad), or an oracle that works from values.",
    "problem:hessian": "Give the objective's hess or hessp.",
    "problem:paired": "Give the objective as an Expectation or a FiniteSum.",
    "problem:finite": "Give the objective as a FiniteSum.",
    "problem:dense": "It stores dense matrices, and this problem takes the large-scale path. Choose another "
    "component, or pass linear_algebra='dense' to sqpkit.Problem if d-by-d arrays fit in memory.",
    "problem:truth": "Use a test problem, or pass the exact form: sqpkit.Problem(..., exact=...).",
}


def check_parts(parts: Parts) -> None:
    """Refuse components that fit together on no problem."""
    _check(
        parts,
        _ANY_PROBLEM,
        features(parts, _ANY_PROBLEM) | {n for n in needs(parts) if n.startswith("problem:")},
    )


def check_problem(parts: Parts, traits: Collection[str]) -> frozenset[str]:
    """Refuse components that do not fit this problem; return all that is given."""
    given = features(parts, traits)
    if "sampled-constraints" in traits and "oracle:sampled-constraints" not in given:
        raise ConfigError(
            f"the problem has sampled constraints, which oracle {name_of(parts['oracle'][0])!r} cannot "
            "estimate. Use the method 'auto'." + _alternatives("oracle", "sampled-constraints", traits)
        )
    if "inequalities" in traits and "step:inequalities" not in given:
        raise ConfigError(
            f"the problem has bounds or inequalities, which step {name_of(parts['step'][0])!r} cannot handle."
            + _alternatives("step", "inequalities", traits)
        )
    _check(parts, traits, given)
    return given


def gifts(component: Component, traits: Collection[str]) -> set[str]:
    """What a component gives on a problem with these traits, and what that implies."""
    given = set(component.provides(traits))
    return given | {"model-based"} if "trust-region" in given else given


def features(parts: Parts, traits: Collection[str]) -> frozenset[str]:
    """All that the problem and the components give, as "part:feature"."""
    given = {f"{slot}:{gift}" for slot, part in parts.items() for one in part for gift in gifts(one, traits)}
    return frozenset(given | {f"problem:{trait}" for trait in traits})


def needs(parts: Parts) -> frozenset[str]:
    """All that the components need."""
    return frozenset(need for _, need in _needs(parts))


def unmet(parts: Parts, traits: Collection[str]) -> list[tuple[str, str]]:
    """The needs that nothing gives, each after the hook point that has it, or "problem"."""
    wanted = [(slot, need) for slot, part in parts.items() for need in sorted(needs({slot: part}))]
    if "inequalities" in traits:
        wanted.append(("problem", "step:inequalities"))
    if "sampled-constraints" in traits:
        wanted.append(("problem", "oracle:sampled-constraints"))
    given = features(parts, traits)
    return [(slot, need) for slot, need in wanted if need not in given]


def _needs(parts: Parts) -> Iterator[tuple[str, str]]:
    for slot, part in parts.items():
        for outer in part:
            for component in with_inner(outer):
                inner = "" if component is outer else f"{name_of(component)!r} in "
                if isinstance(component.needs, str) or isinstance(component.gives, str):
                    raise ConfigError(f"{name_of(component)!r}: needs and gives must be tuples of strings")
                yield from ((f"{inner}{slot} {name_of(outer)!r}", need) for need in sorted(component.needs))


def _check(parts: Parts, traits: Collection[str], given: Collection[str]) -> None:
    for who, need in _needs(parts):
        if need in given:
            continue
        slot, _, feature = need.partition(":")
        if not feature or (slot != "problem" and slot not in parts):
            raise ConfigError(
                f"{who} needs {need!r}, but a need reads 'hook point:feature' or 'problem:feature'"
            )
        other = "the problem" if slot == "problem" else f"{slot} {'+'.join(map(name_of, parts[slot]))!r}"
        advice = _advice(parts, need, traits)
        raise ConfigError(f"{who} needs {feature!r} from {other}, which does not give it here.{advice}")


def _advice(parts: Parts, need: str, traits: Collection[str]) -> str:
    slot, _, feature = need.partition(":")
    if need in _ADVICE:
        return f" {_ADVICE[need]}"
    if slot == "problem":
        known = {*_ANY_PROBLEM, "inequalities", "sampled-constraints"}
        return "" if feature in known else f" Note: {unknown('feature of a problem', feature, known)}"
    if need in features(parts, {*traits, "hessian"}):
        return " Give the objective's hess or hessp, or choose a Hessian strategy that needs neither."
    choices = _alternatives(slot, feature, traits)
    if need in features(parts, {*traits, "dense"}):
        return (
            f" It does not on the large-scale path. Choose parts that do not need {feature!r}, or pass "
            f"linear_algebra='dense' to sqpkit.Problem if d-by-d arrays fit in memory.{choices}"
        )
    if not choices:
        return f" No installed {slot} does: check the spelling, or add it to the gives of your own."
    return f"{choices} Or replace the part that needs it."


def _alternatives(slot: str, feature: str, traits: Collection[str]) -> str:
    found = []
    for name in registry().table(slot):
        with contextlib.suppress(SqpkitError):
            if feature in gifts(configure(slot, name), traits):
                found.append(name)
    return f" Choices of {slot} that give {feature!r}: {', '.join(found)}." if found else ""
