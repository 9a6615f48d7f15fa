"""Reading configuration as people write and save it."""

from __future__ import annotations

import codecs
import contextlib
import math
import numbers
import os
import re
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sqpkit.errors import ConfigError, unknown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
TYPE_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
MOST_DEPTH = 32
MOST_DIGITS = 300
"""Below the 308 of the largest float, so that every whole number converts to one."""

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*''',
    re.DOTALL,
)
_TOO_DEEP = f"lists, tables and dotted keys may nest {MOST_DEPTH} deep at most"
_TOO_LONG = f"a number may have {MOST_DIGITS} digits at most"


def canonical(name: object) -> str:
    """A name as it is compared: letter case, and hyphen or underscore, make no difference."""
    return str(name).strip().lower().replace("_", "-")


def match(what: str, name: object, known: Iterable[str]) -> str:
    """The entry of ``known`` that ``name`` spells."""
    spellings = {canonical(entry): entry for entry in known}
    if canonical(name) not in spellings:
        raise unknown(what, name, spellings.values())
    return spellings[canonical(name)]


def match_keys(what: str, table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """``table`` with each key spelled as in ``known``."""
    known, matched = list(known), {}
    for key, value in table.items():
        name = match(what, key, known)
        if name in matched:
            raise ConfigError(f"{what} {name!r} is given twice, the second time as {key!r}; keep one")
        matched[name] = value
    return matched


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line endings."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return parse_toml(text)
        # Text copied from a web page may have no-break spaces, which look like any other.
        return parse_toml(text.replace("\xa0", " "))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ConfigError(
            f"{path}, line {line}: the text is not UTF-8 or UTF-16; save the file as UTF-8"
        ) from None
    except tomllib.TOMLDecodeError as error:
        hint = '. Text needs straight quotes, as in hessian = "sr1"' if "Invalid value" in str(error) else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{hint}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse_toml(text: str) -> dict[str, Any]:
    """TOML within the limits of `check_limits`."""
    # The parser takes quadratic time over a dotted key, so the dots are counted first.
    for key in re.split(r"[\n,=]", _TEXT_OR_COMMENT.sub("", text)):
        if key.count(".") > MOST_DEPTH and re.fullmatch(r"[\w\s.{}\[\]-]*", key):
            raise ConfigError(_TOO_DEEP)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise ConfigError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise ConfigError(_TOO_LONG) from None
    check_limits(table)
    return table


def check_limits(value: Any, depth: int = 0) -> None:
    """Refuse what is nested too deep to walk, or a number too long to use or to print."""
    if depth > MOST_DEPTH:
        raise ConfigError(_TOO_DEEP)
    if isinstance(value, int) and abs(value) >= 10**MOST_DIGITS:
        raise ConfigError(_TOO_LONG)
    if isinstance(value, dict):
        for key, entry in value.items():
            check_limits(entry, depth + 1 + str(key).count("."))
    elif isinstance(value, list | tuple):
        for entry in value:
            check_limits(entry, depth + 1)


def coerce(value: Any, annotation: Any, what: str) -> Any:
    """``value`` as the annotated type: ``1e5`` is a whole number, and one value is a list of one."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        if type(None) in parts and (value is None or (isinstance(value, str) and canonical(value) == "none")):
            return None
        errors = []
        for part in (part for part in parts if part is not type(None)):
            try:
                return coerce(value, part, what)
            except ConfigError as error:
                errors.append(error)
        raise errors[0]
    if origin is typing.Literal:
        names = {str(part): part for part in parts}
        spelled = int(value) if isinstance(value, float) and value.is_integer() else value
        return names[match(f"value for {what}:", spelled, names)]
    if origin in (tuple, list) and parts:
        entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
        return origin(coerce(entry, parts[0], what) for entry in entries)
    if annotation not in TYPE_WORDS:
        return value
    try:
        check_limits(value)
    except ConfigError as error:
        raise ConfigError(f"{what}: {error}") from None
    try:
        return _scalar(value, annotation)
    except (KeyError, OverflowError, TypeError, ValueError):
        raise ConfigError(f"{what} must be {TYPE_WORDS[annotation]}, but is {value!r:.80}") from None


def _scalar(value: Any, kind: type) -> Any:
    if kind is bool:
        return _TRUTHS[canonical(value)]
    if isinstance(value, bool) or not isinstance(value, str if kind is str else str | numbers.Real):
        raise TypeError
    if kind is str or (kind is int and isinstance(value, numbers.Integral)):
        return kind(value)
    if kind is int and isinstance(value, str) and value.strip().lstrip("+-").isdecimal():
        return int(value)
    number = float(value)
    if math.isnan(number) or (kind is int and number != int(number)):
        raise ValueError
    return kind(number)
