"""The file format of a saved result: strict JSON, with "nan", "inf" and "-inf" for those floats."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sqpkit.engine.errorbars.bars import ErrorBars, Spread
from sqpkit.engine.history import COLUMNS
from sqpkit.engine.records import Status
from sqpkit.errors import ConfigError

FORMAT = "sqpkit-result"
VERSION = 2


def _floats(entries: Any) -> Any:
    return np.array(entries, dtype=float)


_READERS: dict[str, Any] = {
    "success": bool,
    "status": Status,
    "message": str,
    "variant": dict,
    **dict.fromkeys(("fun", "kkt", "kkt_bound", "tol", "constr_violation"), float),
    **dict.fromkeys(("nit", "nfev", "njev", "nhev", "seed"), int),
    **dict.fromkeys(("x", "multipliers", "bound_multipliers"), _floats),
    "history": lambda columns: {name: np.array(columns[name], dtype=kind) for name, kind in COLUMNS.items()},
}
_SINCE_VERSION_2: dict[str, Any] = {
    **dict.fromkeys(("jac", "constr", "constr_error"), _floats),
    "feasible": lambda known: None if known is None else bool(known),
    **dict.fromkeys(("maxcv", "fun_error", "gap_bound"), float),
    "tolerances": lambda given: {name: float(given[name]) for name in ("tol", "rtol") if name in given},
    "memory": lambda arrays: {name: _floats(entries) for name, entries in dict(arrays).items()},
}


def _error_bars(stored: Mapping[str, Any]) -> ErrorBars:
    covariance = None if stored["covariance"] is None else _floats(stored["covariance"])
    return ErrorBars(Spread(_floats(stored["x_error"]), str(stored["error_note"]), covariance))


def plain(value: Any) -> Any:
    """``value`` in the types that strict JSON has. An object with no such form becomes its repr."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else repr(value)


def encode(fields: Mapping[str, Any]) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, **plain(fields)}, allow_nan=False)


def write(path: str | os.PathLike[str], text: str) -> None:
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device is written to, not replaced.
        Path(path).write_text(text + "\n", encoding="utf-8")
        return
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        draft.write_text(text + "\n", encoding="utf-8")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']!r}")
        if stored["version"] <= VERSION:
            readers = _READERS | (_SINCE_VERSION_2 if stored["version"] >= 2 else {})
            fields = {key: reader(stored[key]) for key, reader in readers.items()}
            return fields | ({"bars": _error_bars(stored)} if stored["version"] >= 2 else {})
    except (KeyError, TypeError, ValueError) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ConfigError(f"{path} is not a result that Result.save wrote: {fault}") from None
    raise ConfigError(
        f"{path} has format version {stored['version']}; upgrade sqpkit, which now reads up to {VERSION}"
    )
