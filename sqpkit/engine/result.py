"""The outcome of a run."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from sqpkit.engine import plot, saving
from sqpkit.engine.errorbars.bars import ErrorBars
from sqpkit.engine.records import Status
from sqpkit.linalg.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DERIVED = ("x_error", "error_note")
_LEADING = ("success", "status", "message", "x", "x_error", "fun", "fun_error", "error_note")
_NOT_PRINTED = frozenset({"variant", "history", "memory", "tolerances", "jac", "maxcv", "error"})
_INDENT, _WIDTH = 19, 90


@attrs.define(eq=False, repr=False, kw_only=True, slots=False)
class Result(Mapping[str, Any]):
    """Reads like SciPy's ``OptimizeResult``: ``result.x`` and ``result["x"]`` are the same."""

    success: bool
    """True only if the run converged and ``kkt_bound <= tol``."""
    status: Status = attrs.field(converter=Status)
    message: str
    x: Array
    """The solution or, if the run did not converge, the best point found."""
    fun: float
    """An estimate of the objective at ``x``; NaN for a method that never evaluates it."""
    kkt: float
    """An estimate of the KKT residual at ``x``."""
    kkt_bound: float
    """An upper confidence bound on the true residual; infinite if there is none."""
    tol: float
    constr_violation: float
    """The 2-norm of the constraint violations."""
    multipliers: Array
    """One for each constraint row, in the order given. At a solution ``grad + J.T @ multipliers +
    bound_multipliers == 0``, so it is positive at an active upper limit and negative at a lower one."""
    bound_multipliers: Array
    """One for each variable, with the same signs."""
    nit: int
    nfev: int
    """Samples of the value evaluated; a batch of n at two points counts 2n."""
    njev: int
    """Samples of the gradient evaluated."""
    nhev: int
    """Samples of the Hessian, or of its product with a vector, evaluated."""
    seed: int
    """The seed that repeats this run, also if none was given."""
    variant: Mapping[str, Any]
    """The method with every option filled in; ``method=`` takes it."""
    history: dict[str, Any]
    """An array for each field of `Iterate` but ``x``, with a row for the start and one for each iteration."""
    jac: Array = attrs.field(
        default=attrs.Factory(lambda self: np.full(len(self.x), np.nan), takes_self=True)
    )
    """An estimate of the objective's gradient at ``x``."""
    maxcv: float = math.nan
    """The largest violation of any one constraint."""
    fun_error: float = math.nan
    """The standard error of `fun`; NaN if it was not measured."""
    gap_bound: float = math.inf
    """An upper confidence bound on how far the objective at ``x`` is above the minimum; infinite if none."""
    tolerances: dict[str, float] = attrs.field(
        default=attrs.Factory(lambda self: {"tol": self.tol}, takes_self=True)
    )
    """Those of ``tol`` and ``rtol`` that the caller gave, as keywords that repeat or continue the run."""
    constr: Array = attrs.Factory(lambda: np.zeros(0))
    """If some constraints are sampled: each row's value at ``x``, and a chance constraint's probability."""
    constr_error: Array = attrs.Factory(lambda: np.zeros(0))
    """Their standard errors; zero for an exact row."""
    feasible: bool | None = None
    """If some constraints are sampled: whether all are shown to hold at ``x``, at the stated confidence."""
    memory: dict[str, Array] = attrs.Factory(dict)
    """What the oracle had learnt, for a run that resumes this one."""
    error: Exception | None = None
    """The exception that ended the run, if one did. It is not saved."""
    _bars: ErrorBars = attrs.field(
        default=attrs.Factory(
            lambda self: ErrorBars.unknown(len(self.x), "the result was made without them"), takes_self=True
        )
    )

    @property
    def x_error(self) -> Array:
        """The standard error of each entry of ``x``; NaN if unknown. It is computed when first read."""
        return self._bars.spread.x_error

    @property
    def error_note(self) -> str:
        """Why `x_error` is rough, means little or is missing; empty if no reason is known."""
        return self._bars.spread.note

    def covariance(self, variables: Any = None) -> Array:
        """The covariance of ``x[variables]``, by default of all of ``x``.

        On a large problem each variable takes a solve, and only the result that the run returned has it.
        """
        return self._bars.covariance(variables)

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key) if key in _DERIVED else vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        """The fields. A large problem's error bars join them once read, so that a copy costs no solves."""
        yield from (key for key in vars(self) if key != "_bars")
        yield from () if self._bars.dear else _DERIVED

    def __len__(self) -> int:
        return sum(1 for _ in self)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        fields = {"x_error": "computed when first read", **self}
        hidden = {
            "x_error": not self._bars.dear and not (self.x_error > 0).any(),
            "error_note": self._bars.dear or not (self.error_note and self.x_error.any()),
            "fun_error": not self.fun_error > 0,
            "bound_multipliers": not self.bound_multipliers.any(),
            "gap_bound": not math.isfinite(self.gap_bound),
            **dict.fromkeys(("constr", "constr_error", "feasible"), self.feasible is None),
        }
        keys = (key for key in dict.fromkeys([*_LEADING, *fields]) if key not in _NOT_PRINTED)
        return "\n".join(_line(key, fields[key]) for key in keys if not hidden.get(key))

    def to_json(self) -> str:
        """The result as versioned JSON text."""
        covariance = self._bars.portable.covariance
        fields = {key: value for key, value in self.items() if key != "error"}
        return saving.encode({**fields, "covariance": covariance})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_json` to a file. A file already there is replaced only once the new one is whole."""
        saving.write(path, self.to_json())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read a saved result. Its variant is a plain mapping, so it opens without the plugins it used."""
        return Result(**saving.read(path))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the residual, the radius and the sample size by iteration.

        With ``path`` the figure is written there; without, it is a pyplot figure, shown as any other.
        """
        return plot.draw(self.history, self.tol, f"{self.status} after {self.nit} iterations", path)


def _line(key: str, value: Any) -> str:
    digits = 2 if key.endswith("_error") else 6
    formatter: Any = {"float": "{:.2g}".format} if digits == 2 else None
    with np.printoptions(precision=digits, threshold=12, linewidth=_WIDTH, formatter=formatter):
        text = format(value, f".{digits}g" if isinstance(value, float) else "")
    if key == "error_note":
        text = f"\n{' ' * _INDENT}".join(textwrap.wrap(text, _WIDTH))
    return f"{key:>{_INDENT - 2}}: {text}"
