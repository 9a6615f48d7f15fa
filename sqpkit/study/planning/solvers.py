"""The variants and baselines that a study compares."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.assembly.catalog import Baseline
from sqpkit.assembly.config import canonical, coerce
from sqpkit.assembly.options import configure, describe
from sqpkit.assembly.registry import registry
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import name_of
from sqpkit.errors import ConfigError, unknown
from sqpkit.study.planning.settings import Stop, as_list, as_table, beside, blaming

_OWN_KEYS = ("name", "stop", "sweep", "hindsight", "baseline", "preset", "plugins")


class Entrant(NamedTuple):
    """A solver, and when its runs stop."""

    label: str
    solver: Variant | Baseline
    stop: str
    setting: str = ""
    """Its values of the options chosen in hindsight. Entrants that differ only here share a label."""

    @property
    def title(self) -> str:
        return f"{self.label} [{self.setting}]" if self.setting else self.label

    @property
    def config(self) -> dict[str, Any]:
        solver = self.solver
        chosen = {"baseline": describe(solver)} if isinstance(solver, Baseline) else {"variant": dict(solver)}
        return {**chosen, "stop": self.stop}


class Draft(NamedTuple):
    """One entry of ``variants``, before its sweep is expanded."""

    table: dict[str, Any]
    sweep: dict[str, list[Any]]
    hindsight: dict[str, list[Any]]

    @property
    def size(self) -> int:
        return math.prod(map(len, (self.sweep | self.hindsight).values()))


def read_drafts(variants: Any, folder: Path) -> list[Draft]:
    """``variants`` is a table by label, a list, or one variant."""
    is_table = isinstance(variants, Mapping) and not isinstance(variants, Variant)
    if is_table and not {"preset", "baseline"} & set(map(canonical, variants)):
        entries = list(variants.items())
    else:
        entries = [(None, entry) for entry in as_list(variants)]
    drafts = []
    for label, entry in entries:
        with blaming("variants" if label is None else f"variants.{label}"):
            table = _as_table(entry) | ({} if label is None else {"name": str(label)})
            if "preset" in table:
                table["preset"] = beside(folder, table["preset"], ".toml")
            if "plugins" in table:
                table["plugins"] = [beside(folder, name, ".py") for name in as_list(table["plugins"])]
            sweep, hindsight = (_read_axes(table, key) for key in ("sweep", "hindsight"))
            if both := sweep.keys() & hindsight.keys():
                raise ConfigError(f"{min(both)} is in both sweep and hindsight; keep one")
            drafts.append(Draft(table, sweep, hindsight))
    return drafts


def expand(drafts: list[Draft], stop: str) -> list[Entrant]:
    """One entrant for each point of each sweep, and for each setting to choose from in hindsight."""
    entrants: dict[str, list[Entrant]] = {}
    for table, sweep, hindsight in drafts:
        with blaming(f"variants.{table['name']}" if "name" in table else "variants"):
            for point in _points(sweep):
                group = [_entrant(dict(table), point, setting, stop) for setting in _points(hindsight)]
                if (label := group[0].label) in entrants:
                    raise ConfigError(f"two variants are called {label!r}; give each its own name")
                entrants[label] = list({entrant.setting: entrant for entrant in group}.values())
    return [entrant for group in entrants.values() for entrant in group]


def _read_axes(table: dict[str, Any], key: str) -> dict[str, list[Any]]:
    with blaming(key):
        return dict(_axes(as_table(table.pop(key, {})), ""))


def _points(axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _as_table(entry: Any) -> dict[str, Any]:
    if isinstance(entry, Baseline) or (isinstance(entry, type) and issubclass(entry, Baseline)):
        return {"baseline": entry}
    if isinstance(entry, Mapping) and not isinstance(entry, Variant):
        return {canonical(k) if canonical(k) in _OWN_KEYS else str(k): value for k, value in entry.items()}
    if isinstance(entry, str) and not entry.lower().endswith(".toml"):
        presets, baselines = registry().table("preset"), registry().table("baseline")
        if canonical(entry) not in presets:
            if canonical(entry) not in baselines:
                raise unknown("preset or baseline", entry, [*presets, *baselines])
            return {"baseline": entry}
    return {"preset": entry}


def _axes(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
    """TOML unfolds a dotted key into tables; fold it again."""
    for key, values in table.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{key}.")
        elif not as_list(values):
            raise ConfigError(f"{prefix}{key} has no values")
        else:
            yield f"{prefix}{key}".lower().replace("-", "_"), as_list(values)


def _entrant(table: dict[str, Any], point: dict[str, Any], setting: dict[str, Any], stop: str) -> Entrant:
    stop = coerce(table.pop("stop", stop), Stop, "stop")
    name = coerce(table.pop("name", None), str | None, "name")
    solver: Variant | Baseline
    if "baseline" in table:
        base = configure("baseline", {"name": table.pop("baseline"), **table})
        solver, name = configure("baseline", point | setting, base), name or name_of(base)
    else:
        base = Variant(**table)
        solver, name = Variant(base, **point, **setting), name or base.name
        if stop == "true-kkt":
            # Only the budget stays: the study's scoring ends the run.
            solver = Variant(solver, stopping=[])
    return Entrant(f"{name} ({_words(point)})" if point else name, solver, stop, _words(setting))


def _words(point: dict[str, Any]) -> str:
    return ", ".join(f"{key.rpartition('.')[2]}={_word(value)}" for key, value in point.items())


def _word(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(_word(entry) for entry in value.values())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.12g}"
    return canonical(getattr(value, "name", value))
