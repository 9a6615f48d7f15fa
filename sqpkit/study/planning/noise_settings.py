"""The noise settings of a study: each law, at each scale, with each irreducible error."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs

from sqpkit.assembly.catalog import NoiseLaw
from sqpkit.assembly.config import canonical, coerce, match_keys
from sqpkit.assembly.options import configure, describe
from sqpkit.assembly.problems import with_noise
from sqpkit.engine.component import Component, name_of, options_of
from sqpkit.errors import ConfigError
from sqpkit.problem.objective.synthetic_noise import Irreducible
from sqpkit.problem.problem import Problem
from sqpkit.study.planning.settings import as_list, as_table, as_tolerances, blaming, check_size

_LEVELS = {"value": "f", "gradient": "g", "hessian": "h"}
_FLAGS = ("paired", "constraints")


class Noise(NamedTuple):
    """What is added to a problem. Without a law the problem stays as it is."""

    law: NoiseLaw | None
    scale: float
    irreducible: Irreducible

    @property
    def paired(self) -> bool:
        return False

    @property
    def constraints(self) -> bool:
        return False

    @property
    def biased(self) -> bool:
        return any(getattr(self.irreducible, level) for level in _LEVELS)

    @property
    def config(self) -> dict[str, Any]:
        if self.law is None:
            return {"law": None}
        config = {
            "law": describe(self.law),
            "scale": self.scale,
            "irreducible": attrs.asdict(self.irreducible),
        }
        return config | {flag: True for flag in _FLAGS if getattr(self, flag)}

    def apply(self, problem: Problem) -> Problem:
        if self.law is None:
            return problem
        flags = {flag: getattr(self, flag) for flag in _FLAGS}
        return with_noise(problem, self.law, scale=self.scale, irreducible=self.irreducible, **flags)


class PairedNoise(Noise):
    """Noise that is a function of the sample. A field of `Noise` would change the key of every stored run."""

    @property
    def paired(self) -> bool:
        return True


class ConstraintNoise(Noise):
    """Noise on the constraints too."""

    @property
    def constraints(self) -> bool:
        return True


class PairedConstraintNoise(ConstraintNoise):
    """Paired noise on the objective, and independent noise on the constraints."""

    @property
    def paired(self) -> bool:
        return True


_KINDS = {
    (False, False): Noise,
    (True, False): PairedNoise,
    (False, True): ConstraintNoise,
    (True, True): PairedConstraintNoise,
}


class Condition(NamedTuple):
    """A noise setting and the tolerances asked under it."""

    label: str
    stream: str
    """What seeds depend on: the law and its scale."""
    noise: Noise
    tolerances: tuple[float, ...]


def read_conditions(settings: Mapping[str, Any]) -> list[Condition]:
    with blaming("noise"):
        laws = [_entry(entry) for entry in as_list(settings["noise"])]
    with blaming("irreducible"):
        floors = [_floor(entry, settings["tolerances"]) for entry in as_list(settings["irreducible"]) or [{}]]
    scales = list(dict.fromkeys(settings["scale"]))
    check_size(len(laws) * len(scales) * len(floors))
    conditions: dict[str, Condition] = {}
    for (law, paired, constraints), scale, (floor, tolerances) in itertools.product(laws, scales, floors):
        if law is None:
            if not any(law for law, *_ in laws) and Noise(law, scale, floor).biased:
                raise ConfigError("irreducible needs a noise law; for no other noise, set scale = 0")
            condition = Condition("none", "none", Noise(None, 0.0, Irreducible()), settings["tolerances"])
        else:
            words = [_words(law), f"scale {scale:.12g}" * (len(scales) > 1), _floor_words(floor)]
            label = ", ".join(filter(None, [*words, "paired" * paired, "on constraints" * constraints]))
            noise = _KINDS[paired, constraints](law, scale, floor)
            if paired:
                # What cannot be paired is refused now, and not by every run.
                with blaming(f"noise {label!r}"):
                    noise.apply(Problem(sum, [0.0]))
            condition = Condition(label, f"{words[0]} {scale!r}", noise, tolerances)
        earlier = conditions.get(condition.label, condition).tolerances
        conditions[condition.label] = condition._replace(
            tolerances=as_tolerances(earlier + condition.tolerances)
        )
    return list(conditions.values())


def _entry(entry: Any) -> tuple[NoiseLaw | None, bool, bool]:
    """The law, and whether its table says ``paired``, and ``constraints``."""
    if not isinstance(entry, Mapping):
        return _law(entry), False, False
    flags = {key: value for key, value in entry.items() if canonical(key) in _FLAGS}
    given = match_keys("key:", flags, _FLAGS)
    paired, constraints = (coerce(given.get(flag, False), bool, flag) for flag in _FLAGS)
    return _law({key: value for key, value in entry.items() if key not in flags}), paired, constraints


def _law(entry: Any) -> NoiseLaw | None:
    if entry is None or (isinstance(entry, str) and canonical(entry) == "none"):
        return None
    return configure("noise", {"name": "scipy", "distribution": entry} if hasattr(entry, "rvs") else entry)


def _floor(entry: Any, tolerances: tuple[float, ...]) -> tuple[Irreducible, tuple[float, ...]]:
    if isinstance(entry, Irreducible):
        return entry, tolerances
    table = match_keys("key:", as_table(entry), (*_LEVELS, "per_entry", "tolerances"))
    tolerances = as_tolerances(table.pop("tolerances", tolerances))
    levels = {key: coerce(value, float if key in _LEVELS else bool, key) for key, value in table.items()}
    return Irreducible(**levels), tolerances


def _floor_words(floor: Irreducible) -> str:
    levels = [f"{letter}={level:.12g}" for key, letter in _LEVELS.items() if (level := getattr(floor, key))]
    return " ".join(["irreducible" if floor.per_entry else "irreducible norm", *levels]) if levels else ""


def _words(value: Any) -> str:
    """A law's name and the options that differ from its defaults, the same in every process."""
    if isinstance(value, Component):
        options = ((field, getattr(value, field.name)) for field in options_of(type(value)))
        changed = [
            _words(held if isinstance(held, Mapping) else {field.name: held})
            for field, held in options
            if _words(held) != _words(field.default)
        ]
        return name_of(value) + (f"({', '.join(changed)})" if changed else "")
    if isinstance(value, Mapping):
        return " ".join(f"{key}={_words(entry)}" for key, entry in value.items())
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    return type(value).__name__ if " at 0x" in text else text
