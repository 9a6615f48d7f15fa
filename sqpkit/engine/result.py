"""The outcome of a run."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from sqpkit.engine import plot, saving
from sqpkit.engine.records import Status
from sqpkit.linalg.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    memory: dict[str, Array] = attrs.Factory(dict)
    """What the oracle had learnt, for a run that resumes this one."""
    error: Exception | None = None
    """The exception that ended the run, if one did. It is not saved."""

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        hidden = {
            "variant",
            "history",
            "memory",
            "jac",
            "maxcv",
            "error",
            *(() if self.bound_multipliers.any() else ["bound_multipliers"]),
            *(() if math.isfinite(self.gap_bound) else ["gap_bound"]),
        }
        with np.printoptions(precision=6, threshold=12, linewidth=90):
            shown = {
                key: format(value, ".6g" if isinstance(value, float) else "") for key, value in self.items()
            }
        return "\n".join(f"{key:>17}: {text}" for key, text in shown.items() if key not in hidden)

    def to_json(self) -> str:
        """The result as versioned JSON text."""
        return saving.encode({key: value for key, value in self.items() if key != "error"})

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
