"""SciPy's ``options``, as keywords of `sqpkit.solve`."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

from sqpkit.assembly.config import coerce, match_keys
from sqpkit.errors import ConfigError

_RENAMED = {"maxiter": "max_iter", "maxfev": "max_samples", "maxfun": "max_samples", "disp": "verbose"}
_TOLERANCES = {"gtol": 1.0, "ftol": 0.5}
"""The power of each that is a KKT residual. Near a minimum the error in f goes as the residual squared."""
_IGNORED = (
    "eps",
    "finite_diff_rel_step",
    "iprint",
    "xtol",
    "barrier_tol",
    "sparse_jacobian",
    "factorization_method",
    "initial_tr_radius",
    "initial_constr_penalty",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
)
"""The other options of SLSQP and trust-constr."""


def with_options(keywords: Mapping[str, Any], options: Any) -> dict[str, Any]:
    """``keywords`` with ``options`` put in. Those that stand at their defaults are None, False or "auto"."""
    if not isinstance(options, Mapping):
        raise ConfigError(f"options must be a dict, such as {{'maxiter': 100}}, but is {options!r:.80}")
    known = [*keywords, *_RENAMED, *_TOLERANCES, *_IGNORED]
    given = {key: value for key, value in match_keys("option", options, known).items() if value is not None}
    merged, ignored, tolerances = dict(keywords), [], []
    for key, value in given.items():
        name = _RENAMED.get(key, key)
        if key in _IGNORED or (key == "workers" and callable(value)):
            ignored.append(key)
        elif key in _TOLERANCES:
            if not 0 <= (level := coerce(value, float, f"option {key!r}")) < math.inf:
                raise ConfigError(f"option {key!r} must be positive and finite, but is {value!r}")
            # Zero turns a test of SciPy's off.
            tolerances += [level ** _TOLERANCES[key]] if level else []
        elif name == "verbose":
            merged[name] = bool(merged[name] or value)
        elif merged[name] is None or merged[name] == value or (name, merged[name]) == ("method", "auto"):
            merged[name] = value
        else:
            raise ConfigError(f"option {key!r} is {value!r}, but {name} is also {merged[name]!r}; keep one")
    if tolerances:
        merged["tol"] = min(
            tolerances + ([] if merged["tol"] is None else [coerce(merged["tol"], float, "tol")])
        )
    if ignored:
        _warn(f"sqpkit ignores these options, which tune SciPy's own methods: {', '.join(ignored)}")
    return merged


def _warn(message: str) -> None:
    """At the caller's line, whether the call came through SciPy or not, so that a loop warns once."""
    from scipy.optimize import OptimizeWarning

    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sqpkit.", "scipy.optimize._")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)
