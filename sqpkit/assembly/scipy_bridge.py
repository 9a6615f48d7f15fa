"""sqpkit as a custom method of ``scipy.optimize.minimize``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from sqpkit.assembly.config import match_keys
from sqpkit.assembly.solve import minimize
from sqpkit.engine.history import COLUMNS, Iterate

_SCIPY_NAMES = {"maxiter": "max_iter", "maxfev": "max_samples", "disp": "verbose"}


def scipy_method(fun: Any, x0: Any, *, callback: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Pass this as SciPy's ``method``. ``options`` takes `minimize`'s keywords, and maxiter, maxfev and disp.

    The callback follows SciPy's convention, and the result is an ``OptimizeResult`` with `Result`'s fields.
    """
    from scipy.optimize import OptimizeResult

    known = [*list(inspect.signature(minimize).parameters)[2:], *_SCIPY_NAMES]
    given = {_SCIPY_NAMES.get(key, key): value for key, value in match_keys("option", options, known).items()}
    if given.get("jac") == getattr(fun, "derivative", NotImplemented):
        # SciPy wraps a jac=True function in a cache, which would make a noisy one look deterministic.
        fun, given["jac"] = fun.fun, True

    def relay(state: Iterate) -> None:
        assert callback is not None
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=state.x, **{c: getattr(state, c) for c in COLUMNS}))
        else:
            callback(state.x)

    try:
        wants_result = callback is not None and set(inspect.signature(callback).parameters) == {
            "intermediate_result"
        }
    except ValueError:
        wants_result = False
    return OptimizeResult(minimize(fun, x0, callback=relay if callback else None, **given))
