"""Reading a study's file or keywords."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from sqpkit.assembly.config import check_limits, coerce, match_keys, read_toml
from sqpkit.assembly.registry import registry
from sqpkit.errors import ConfigError

VERSION = 1
MOST_RUNS = 1_000_000
_MOST_SAMPLES = 10**11
_MOST_SEED = 9 * 10**18
"""The store holds a repeat's number in 64 bits."""
Stop = Literal["true-kkt", "own", "budget"]
BUDGET_KEYS = ("budgets", "budgets_per_variable")

_AXES = {"variants": (), "problems": (), "noise": "none", "irreducible": {}, "plugins": ()}
_VALUES: dict[str, tuple[Any, Any]] = {
    "version": (int, VERSION),
    "name": (str, "study"),
    "description": (str, ""),
    "scale": (tuple[float, ...], 0.01),
    "tolerances": (tuple[float, ...], 1e-3),
    "seeds": (int, 5),
    "first_seed": (int, 0),
    "budgets": (tuple[int, ...], ()),
    "budgets_per_variable": (tuple[int, ...], ()),
    "stop": (Stop | None, None),
    "reduction": (float | None, None),
    "max_iter": (int | None, None),
    "max_samples": (int | None, None),
    "max_time": (float | None, None),
    "timeout": (float | None, 3600.0),
}
KEYS = (*_AXES, *_VALUES)
_POSITIVE = ("version", "seeds", "reduction", "timeout")
_NOT_NEGATIVE = ("first_seed", "max_iter", "max_samples", "max_time")


@contextlib.contextmanager
def blaming(where: object) -> Iterator[None]:
    """Put ``where`` before the message of a configuration error."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}" if where else str(error)) from None


def find_file(source: str | os.PathLike[str]) -> Path:
    """A study's file, from its path or a bundled study's name."""
    path = Path(source)
    if isinstance(source, os.PathLike) or path.suffix.lower() == ".toml" or path.is_file():
        return path
    return Path(registry().find("study", source))


def read_settings(
    origin: Path | Mapping[str, Any], quick: bool, changes: Mapping[str, Any]
) -> dict[str, Any]:
    """Every key of a study, checked. ``changes`` replace the file's keys, after its quick table has."""
    path, table = (origin, read_toml(origin)) if isinstance(origin, Path) else (None, origin)
    with blaming(path):
        check_limits(dict(table))
        check_limits(dict(changes))
        versions = (value for key, value in table.items() if key.lower() == "version")
        if (version := coerce(next(versions, VERSION), int, "version")) > VERSION:
            raise ConfigError(f"version is {version}, and this sqpkit reads up to {VERSION}; upgrade sqpkit")
        given = match_keys("key of a study:", table, (*KEYS, "quick"))
        if path is not None:
            given.setdefault("name", path.stem)
        smaller = given.pop("quick", None)
        if quick and not isinstance(smaller, Mapping):
            raise ConfigError("the study has no [quick] table; add one with the keys that it replaces")
        if smaller is not None:
            with blaming("quick"):
                smaller = match_keys("key of a study:", as_table(smaller), KEYS)
        if quick:
            given |= {"name": f"{given.get('name', 'study')}-quick", **smaller}
        return _checked(given | match_keys("key of a study:", changes, KEYS))


def as_list(value: Any) -> list[Any]:
    """One value is a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def as_table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ConfigError(f"expected a table, but got {value!r}")
    return value


def as_tolerances(value: Any) -> tuple[float, ...]:
    """Distinct tolerances, the loosest first."""
    tolerances = coerce(value, tuple[float, ...], "tolerances")
    if not tolerances or not all(0 < tol < math.inf for tol in tolerances):
        raise ConfigError(f"tolerances must be one or more positive numbers, but is {value!r}")
    return tuple(sorted(set(tolerances), reverse=True))


def beside(folder: Path, name: Any, suffix: str) -> Any:
    """A file named in a study is looked for beside the study's own."""
    return folder / name if isinstance(name, str) and name.lower().endswith(suffix) else name


def check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise ConfigError(
            f"the grid has at least {runs:,} runs, and the limit is {MOST_RUNS:,}. Lower seeds, shorten a "
            "sweep, or split the study"
        )


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: given.get(key, default) for key, default in _AXES.items()}
    settings |= {key: coerce(given.get(key, default), kind, key) for key, (kind, default) in _VALUES.items()}
    settings["tolerances"] = as_tolerances(given.get("tolerances", settings["tolerances"]))
    if not settings["name"].strip():
        raise ConfigError("name is empty; leave it out to take the file's")
    for key in (*_POSITIVE, *_NOT_NEGATIVE):
        value = settings[key]
        if value is not None and (value < 0 or (value == 0 and key in _POSITIVE)):
            allowed = "positive" if key in _POSITIVE else "zero or more"
            raise ConfigError(f"{key} must be {allowed}, but is {value!r}")
    if settings["first_seed"] > _MOST_SEED:
        raise ConfigError(f"first_seed must be at most {_MOST_SEED:.0e}, but is {settings['first_seed']:.3g}")
    if (settings["reduction"] or 0) >= 1:
        raise ConfigError(f"reduction must be below 1, but is {settings['reduction']!r}")
    if not all(0 <= scale < math.inf for scale in settings["scale"]):
        raise ConfigError(f"scale must be finite and not negative, but is {given['scale']!r}")
    for key in ("variants", "problems", "noise", "scale"):
        if isinstance(settings[key], list | tuple | dict) and not settings[key]:
            raise ConfigError(f"{key} is missing or empty; a study needs at least one")
    check_size(settings["seeds"])
    fixed = any(settings[key] for key in BUDGET_KEYS)
    settings["stop"] = settings["stop"] or ("budget" if fixed else "true-kkt")
    if fixed:
        _check_budgets(settings)
    return settings


def _check_budgets(settings: Mapping[str, Any]) -> None:
    for key in BUDGET_KEYS:
        if not all(0 < samples <= _MOST_SAMPLES for samples in settings[key]):
            raise ConfigError(f"{key} must be from 1 to {_MOST_SAMPLES:.0e}, but is {list(settings[key])}")
    for key in ("max_samples", "reduction"):
        if settings[key] is not None:
            raise ConfigError(f"{key} has no meaning in a study at fixed budgets; remove it, or the budgets")
