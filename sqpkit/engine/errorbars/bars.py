"""A result's error bars, which are computed when they are first read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqpkit.errors import ConfigError
from sqpkit.linalg.arrays import Array

Block: TypeAlias = Callable[[NDArray[np.intp]], Array]
"""Gives the covariance of the variables at these positions."""

SINGULAR = "The Hessian is singular or indefinite here, so x is not determined and x_error means little."


class Spread(NamedTuple):
    """The second moments, about x, of where the minimum may lie."""

    x_error: Array
    note: str = ""
    covariance: Array | Block | None = None
    """None where it is all zero or unknown, or was too large to keep."""


class ErrorBars:
    """A `Spread`, or a function that gives one. ``dear`` says that it takes many solves."""

    def __init__(self, source: Spread | Callable[[], Spread], *, dear: bool = False) -> None:
        self._source, self.dear = source, dear

    @staticmethod
    def unknown(size: int, reason: str) -> ErrorBars:
        return ErrorBars(Spread(np.full(size, np.nan), f"There are no error bars: {reason}."))

    @property
    def spread(self) -> Spread:
        if not isinstance(self._source, Spread):
            self._source, self.dear = self._source(), False
        return self._source

    @property
    def portable(self) -> Spread:
        """The spread without what holds on to the run."""
        spread = self.spread
        return spread._replace(covariance=None) if callable(spread.covariance) else spread

    def covariance(self, variables: Any) -> Array:
        errors, _, known = self.spread
        try:
            chosen = np.atleast_1d(np.arange(len(errors))[slice(None) if variables is None else variables])
        except IndexError:
            chosen = None
        if chosen is None or chosen.ndim != 1:
            raise ConfigError(
                f"variables must be positions among the {len(errors)} of x, a slice or a mask, "
                f"but is {variables!r:.80}"
            )
        if known is not None:
            return known(chosen) if callable(known) else known[np.ix_(chosen, chosen)]
        if (errors > 0).any():
            raise ConfigError(
                "the covariance of a large problem is not saved or pickled, only x_error; "
                "call covariance() on the result that the run returned"
            )
        return np.outer(errors[chosen], errors[chosen])

    def __reduce__(self) -> tuple[Any, ...]:
        return ErrorBars, (self.portable,)


def sentences(*parts: str) -> str:
    return " ".join(dict.fromkeys(filter(None, parts)))
