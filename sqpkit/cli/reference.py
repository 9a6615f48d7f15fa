"""The registry as text for a terminal, and as the manual's component reference."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from sqpkit.assembly.variant import Variant
from sqpkit.cli.entries import Description, description, toml_value

TITLES = {
    "preset": "Presets",
    "oracle": "Oracles",
    "estimator": "Estimators",
    "sample-size": "Sample-size rules",
    "hessian": "Hessian strategies",
    "step": "Steps",
    "subproblem": "Subproblem solvers",
    "acceptance": "Acceptance tests",
    "radius": "Radius policies",
    "stopping": "Stopping rules",
    "noise": "Noise laws",
    "problems": "Problem sets",
    "baseline": "Baselines",
    "study": "Studies",
}
"""Every kind, in the order shown."""

_OWN = "sqpkit"


def overview(kinds: Iterable[str]) -> str:
    """Every name, on one screen."""
    lines = []
    for kind in kinds:
        names = [name + _from(entry.origin) for name, entry in registry().table(kind).items()]
        lines.append(_wrap(", ".join(names) or "none", f"{kind:<13}"))
    return "\n".join([*lines, "", "For more: sqpkit list hessian, sqpkit list sr1, sqpkit list tr-ssqp"])


def kind_text(kind: str) -> str:
    """The entries of one kind, each with its summary."""
    table = registry().table(kind)
    width = min(24, max(map(len, table), default=0))
    entries = {name: description(kind, name) for name in table}
    rows = [_wrap(e.summary + _from(e.origin), f"  {name:<{width}}  ") for name, e in entries.items()]
    return "\n".join([TITLES[kind], *rows, "", f"For one in full: sqpkit list --kind {kind} NAME"])


def entry_text(kind: str, name: str) -> str:
    """One entry in full."""
    entry = description(kind, name)
    lines = [f"{kind} {name}{_from(entry.origin)}", _wrap(entry.summary, "  ")]
    lines += [_wrap(", ".join(features), f"  {label}: ") for label, features in _features(entry)]
    for option in entry.options:
        lines += ["", _wrap(f"{option.default}  ({option.allowed})", f"  {option.name} = ")]
        lines.append(_wrap(option.help, " " * 6))
    if kind == "preset":
        lines += ["", variant_text(Variant(name))]
    elif kind == "problems":
        lines += ["", _wrap(" ".join(configure(kind, name).names()), "  ")]
    elif kind == "study":
        lines += ["", registry().find(kind, name).read_text(encoding="utf-8").strip()]
    return "\n".join(lines)


def variant_text(variant: Variant) -> str:
    """A variant with every option, as a TOML file that gives the same variant."""
    tables = [
        table
        for slot, config in variant.items()
        for one in (config if slot == "stopping" else [config])
        for table in (f"[[{slot}]]" if slot == "stopping" else f"\n[{slot}]", *_dotted(one, ""))
    ]
    return "\n".join([f"name = {toml_value(variant.name)}", *tables]).replace("\n[[", "\n\n[[")


def markdown() -> str:
    """docs/reference/components.md."""
    lines = [
        "# Component reference",
        "",
        "`sqpkit list --markdown` generates this page from the components' own options.",
        "[Configuration](../comparing/configuration.md) says how to choose components and set options.",
        "Needs and gives are those at the default options.",
    ]
    for kind, title in TITLES.items():
        entries = {name: description(kind, name) for name in registry().table(kind)}
        lines += ["", f"## {title}"]
        if kind in ("preset", "study"):
            lines += [
                "",
                *_table(("name", "what it is"), ((f"`{n}`", e.summary) for n, e in entries.items())),
            ]
        if kind == "preset":
            lines += ["", *_table(("preset", *Variant("auto")), map(_preset_row, entries))]
        elif kind != "study":
            lines += ["", f"Kind: `{kind}`."]
            lines += (line for name, entry in entries.items() for line in _section(name, entry))
    return "\n".join(lines)


def _preset_row(name: str) -> list[str]:
    parts = (config if slot == "stopping" else [config] for slot, config in Variant(name).items())
    return [f"`{name}`", *(", ".join(f"`{one['name']}`" for one in part) for part in parts)]


def _section(name: str, entry: Description) -> Iterator[str]:
    yield from ("", f"### `{name}`", "", entry.summary)
    features = [f"{label.title()} {', '.join(f'`{f}`' for f in them)}." for label, them in _features(entry)]
    if features:
        yield from ("", " ".join(features))
    if entry.options:
        rows = ((f"`{o.name}`", f"`{o.default}`", o.allowed, o.help) for o in entry.options)
        yield from ("", *_table(("option", "default", "allowed", "meaning"), rows))


def _table(head: tuple[str, ...], rows: Iterable[Iterable[str]]) -> Iterator[str]:
    for row in (head, ["---"] * len(head), *rows):
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |"


def _features(entry: Description) -> list[tuple[str, tuple[str, ...]]]:
    return [(label, them) for label, them in (("needs", entry.needs), ("gives", entry.gives)) if them]


def _dotted(config: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, Mapping) and "name" in value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {toml_value(value)}"


def _from(origin: str) -> str:
    return "" if origin == _OWN else f" (from {Path(origin).name})"


def _wrap(text: str, lead: str) -> str:
    width = max(60, min(100, shutil.get_terminal_size().columns)) - 1
    wrapper = textwrap.TextWrapper(width, lead, " " * len(lead), break_on_hyphens=False)
    return wrapper.fill(text.replace("`", "")) or lead.rstrip()
