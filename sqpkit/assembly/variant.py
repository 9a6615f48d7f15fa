"""A method as a choice of components."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType
from typing import Any

from sqpkit.assembly.compatibility import check_parts
from sqpkit.assembly.config import canonical, coerce, match, match_keys, read_toml
from sqpkit.assembly.hooks import SLOTS
from sqpkit.assembly.options import configure, describe, nest
from sqpkit.assembly.registry import load_plugin, registry
from sqpkit.engine.component import Component, name_of
from sqpkit.engine.saving import plain
from sqpkit.errors import ConfigError

_KEYS = ("preset", "name", "description", "plugins", *SLOTS)
_OF_A_RUN = ("tol", "seed", "max-iter", "max-samples", "max-time")
_OF_SCIPY = re.compile(
    "slsqp|ipopt|cobyla|cobyqa|tnc|l-bfgs-b|bfgs|cg|newton-cg|powell|nelder-mead|dogleg"
    "|trust-(constr|ncg|krylov|exact)"
)
_READING: ContextVar[tuple[Path, ...]] = ContextVar("reading", default=())
"""The files being read, each waiting for the next as its preset."""


class Variant(Mapping[str, Any]):
    """One component for each hook point, with its options. Immutable, picklable, and checked when made.

    ``Variant("tr-ssqp", hessian="sr1")`` starts from a preset, a TOML file, a mapping of the same shape or
    another Variant, and changes hook points. Each takes a name, a class, an instance, or a table of options
    with an optional "name"; ``stopping`` also takes a list. Dotted keys reach inner options:
    ``{"oracle.sample_size.most": 1000}``. As a mapping, a Variant is its complete configuration.
    """

    __slots__ = ("_components", "_name")
    _name: str
    _components: dict[str, tuple[Component, ...]]

    def __init__(
        self, preset: str | os.PathLike[str] | Mapping[str, Any] | None = None, **changes: Any
    ) -> None:
        config = _keyed(changes)
        for plugin in coerce(config.get("plugins", ()), tuple[Any, ...], "plugins"):
            load_plugin(plugin)
        if preset is not None and "preset" in config:
            raise ConfigError(f"the preset is given twice: {preset!r} and {config['preset']!r}; keep one")
        preset = config.get("preset", preset)
        if preset is None and not all(slot in config for slot in SLOTS):
            preset = "auto"
        base = None if preset is None else Variant.of(preset)
        parts = dict(base.parts) if base else {}
        for slot in (slot for slot in SLOTS if slot in config):
            old = parts.get(slot, ())
            parts[slot] = (
                _rules(config[slot], old) if slot == "stopping" else (configure(slot, config[slot], *old),)
            )
        self._components = {slot: parts[slot] for slot in SLOTS}
        self._name = coerce(config.get("name", ""), str, "name").strip() or _label(base, parts)
        check_parts(self.parts)

    @property
    def name(self) -> str:
        """A label: the one given, or the preset's name and the components that replace its own."""
        return self._name

    @property
    def parts(self) -> Mapping[str, tuple[Component, ...]]:
        """The components by hook point, for inspection; a run works on `fresh` copies."""
        return MappingProxyType(self._components)

    def __getitem__(self, slot: str) -> Any:
        described = [describe(component) for component in self.parts[slot]]
        return described if slot == "stopping" else described[0]

    def __iter__(self) -> Iterator[str]:
        return iter(SLOTS)

    def __len__(self) -> int:
        return len(SLOTS)

    def __eq__(self, other: object) -> bool:
        # In plain types, because an option may be an array.
        return plain(self) == plain(other) if isinstance(other, Mapping) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(name_of(component) for part in self.parts.values() for component in part))

    def __repr__(self) -> str:
        chosen = (f"{slot}={'+'.join(map(name_of, part))}" for slot, part in self.parts.items())
        return f"<Variant {self._name}: {', '.join(chosen)}>"

    def fresh(self) -> dict[str, tuple[Component, ...]]:
        """Copies of the components, for one run."""
        return copy.deepcopy(self._components)

    @staticmethod
    def of(method: Any) -> Variant:
        """What a ``method`` argument stands for."""
        if isinstance(method, Variant):
            return method
        if isinstance(method, Mapping):
            return Variant(**{str(key): value for key, value in method.items()})
        if isinstance(method, os.PathLike) or (isinstance(method, str) and method.lower().endswith(".toml")):
            return _from_file(Path(method))
        if isinstance(method, str):
            if _OF_SCIPY.fullmatch(canonical(method)) and canonical(method) not in registry().table("preset"):
                raise ConfigError(
                    f"{method!r} is another library's method. Leave method out for sqpkit's default, "
                    f"or choose a preset: {', '.join(registry().table('preset'))}"
                )
            path, presets = registry().find("preset", method), registry().presets
            if path not in presets:
                presets[path] = _from_file(path)
            return presets[path]
        raise ConfigError(
            f"method must be a preset's name, a TOML file, a mapping or a Variant, but is {method!r}"
        )


def _keyed(table: Mapping[str, Any]) -> dict[str, Any]:
    for key in table:
        if canonical(key) in _OF_A_RUN:
            raise ConfigError(
                f"{key!r} is not part of a variant: give it to minimize or solve, or as --{canonical(key)}"
            )
    return match_keys("key of a variant:", nest(table), _KEYS)


def _from_file(path: Path) -> Variant:
    if path.resolve() in _READING.get():
        raise ConfigError("its preset leads back to a file that starts from it")
    if not (table := read_toml(path)):
        raise ConfigError(f'{path} is empty; a variant needs at least one key, such as preset = "auto"')
    token = _READING.set((*_READING.get(), path.resolve()))
    try:
        config = _keyed(table)
        plugins = coerce(config.get("plugins", ()), tuple[str, ...], "plugins")
        config["plugins"] = [
            path.parent / plugin if plugin.lower().endswith(".py") else plugin for plugin in plugins
        ]
        if str(config.get("preset")).lower().endswith(".toml"):
            config["preset"] = path.parent / config["preset"]
        return Variant(**{"name": path.stem, **config})
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    finally:
        _READING.reset(token)


def _rules(config: Any, base: tuple[Component, ...]) -> tuple[Component, ...]:
    """One stopping rule or a list replaces the old ones; a table by rule name changes their options."""
    if not isinstance(config, Mapping):
        old = {canonical(name_of(rule)): rule for rule in base}
        entries = config if isinstance(config, list | tuple) else [config]
        names = [entry.get("name") if isinstance(entry, Mapping) else entry for entry in entries]
        made = [configure("stopping", e, old.get(canonical(n))) for e, n in zip(entries, names, strict=True)]
        names = [name_of(rule) for rule in made]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ConfigError(f"stopping lists the rule {twice[0]!r} twice; keep one")
        return _with_budget(made, base)
    table = nest(config)
    changes = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    rest = {canonical(key): value for key, value in table.items() if key not in changes}
    if rest and "name" not in rest:
        raise ConfigError(
            f"stopping: say which rule {next(iter(rest))!r} belongs to, as in stopping.budget.max_iter. "
            f"This variant's rules: {', '.join(map(name_of, base))}"
        )
    rules = _rules(rest["name"] if len(rest) == 1 else [rest], base) if rest else _with_budget(list(base), ())
    current = {name_of(rule): rule for rule in rules}
    for name, options in changes.items():
        key = match("stopping rule of this variant:", name, current)
        current[key] = configure("stopping", options, current[key])
    return tuple(current.values())


def _with_budget(rules: list[Component], base: tuple[Component, ...]) -> tuple[Component, ...]:
    """Every run must end, and ``max_iter`` must hold, so a budget is never left out."""
    if any("budget" in rule.gives for rule in rules):
        return tuple(rules)
    return (*rules, *([rule for rule in base if "budget" in rule.gives] or [configure("stopping", "budget")]))


def _label(base: Variant | None, parts: Mapping[str, tuple[Component, ...]]) -> str:
    if base is None:
        return "custom"
    swapped = [
        name_of(parts[slot][0]) for slot in SLOTS if type(parts[slot][0]) is not type(base.parts[slot][0])
    ]
    return "+".join([base.name, *swapped])
