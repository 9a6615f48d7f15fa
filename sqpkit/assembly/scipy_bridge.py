"""sqpkit as a custom method of ``scipy.optimize.minimize``."""

from __future__ import annotations

import inspect
from collections import UserDict
from collections.abc import Callable
from typing import Any

from sqpkit.assembly.solve import minimize
from sqpkit.engine.history import COLUMNS, Iterate
from sqpkit.problem.inputs import check_callable

_PROBLEM = ("args", "jac", "hess", "hessp", "bounds", "constraints")


def scipy_method(fun: Any, x0: Any, *, callback: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Pass this as SciPy's ``method``. ``options`` takes `minimize`'s keywords, and SciPy's own options.

    The callback follows SciPy's conventions, and the result is an ``OptimizeResult`` with `Result`'s fields.
    """
    from scipy.optimize import OptimizeResult

    check_callable(callback, "callback", optional=True)
    problem = {key: options.pop(key) for key in _PROBLEM if key in options}
    if problem.get("jac") == getattr(fun, "derivative", NotImplemented):
        # SciPy wraps a jac=True function in a cache, which would make a noisy one look deterministic.
        fun, problem["jac"] = fun.fun, True
    relay = None if callback is None else _relay(callback)
    result = minimize(fun, x0, callback=relay, options=options, **problem)
    # SciPy cannot print a result that holds an empty dict.
    return OptimizeResult(
        {key: UserDict() if isinstance(value, dict) and not value else value for key, value in result.items()}
    )


def _relay(callback: Callable[..., Any]) -> Callable[[Iterate], None]:
    """For ``callback(xk)``, ``callback(intermediate_result)`` and trust-constr's ``callback(xk, state)``."""
    from scipy.optimize import OptimizeResult

    def described(state: Iterate) -> Any:
        columns = {column: getattr(state, column) for column in COLUMNS}
        return OptimizeResult(
            x=state.x, niter=state.nit, optimality=state.kkt, tr_radius=state.radius, **columns
        )

    def with_state(state: Iterate) -> None:
        if callback(state.x, described(state)):
            raise StopIteration

    try:
        signature = inspect.signature(callback)
        if set(signature.parameters) == {"intermediate_result"}:
            return lambda state: callback(intermediate_result=described(state))
        signature.bind(None)
    except TypeError:
        return with_state
    except ValueError:
        pass
    return lambda state: callback(state.x)
