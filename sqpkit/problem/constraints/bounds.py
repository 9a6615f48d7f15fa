"""Bounds on the variables."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.problem.inputs import as_floats, wrong_shape

_PUSH = 1e-2
_ON = 1e-8
"""An entry within this share of the push from a bound counts as on it."""


@attrs.frozen(eq=False)
class Box:
    """Lower and upper limits on each variable; infinite where there is none."""

    lower: Array
    upper: Array
    bounded: bool = attrs.field(
        init=False,
        default=attrs.Factory(lambda box: bool(np.isfinite([box.lower, box.upper]).any()), takes_self=True),
    )

    @staticmethod
    def parse(bounds: Any, dimension: int) -> Box:
        """Read SciPy's forms: nothing, `Bounds`, or a (lower, upper) pair each, with None for no limit."""
        if bounds is None:
            return Box(np.full(dimension, -np.inf), np.full(dimension, np.inf))
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            try:
                lower, upper = zip(*getattr(bounds, "values", bounds), strict=True)
            except (TypeError, ValueError):
                raise ProblemError(
                    "bounds must be a scipy.optimize.Bounds or one (lower, upper) pair for each variable, "
                    f"but got {bounds!r:.80}"
                ) from None
        return Box(*parse_limits(lower, upper, dimension, "bounds"))

    def inside(self, x: Array) -> Array:
        """``x`` with the entries on or outside the bounds moved inside; fixed variables take their value."""
        if not self.bounded:
            return x
        width = self.upper - self.lower
        low, high = (
            np.minimum(_PUSH * np.maximum(1, np.abs(np.nan_to_num(limit, posinf=0, neginf=0))), _PUSH * width)
            for limit in (self.lower, self.upper)
        )
        clear = (x - self.lower > _ON * low) & (self.upper - x > _ON * high)
        return np.where(clear, x, np.clip(x, self.lower + low, self.upper - high))

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def contains(self, x: Array) -> bool:
        """Whether ``x`` lies within the bounds or on them."""
        return bool((self.clip(x) == x).all())

    def times(self, start: Array, direction: Array) -> Array:
        """For each entry, the t >= 0 at which ``start + t * direction`` reaches its bound, or infinity."""
        gaps = np.where(direction > 0, self.upper, self.lower) - start
        with np.errstate(over="ignore"):
            times = np.divide(gaps, direction, out=np.full(len(gaps), np.inf), where=direction != 0)
        return np.maximum(times, 0)


def parse_limits(lower: Any, upper: Any, size: int, what: str) -> tuple[Array, Array]:
    """Two vectors of limits from scalars or sequences, in which None means no limit."""
    sides = []
    for given, absent, side in ((lower, -np.inf, "lower"), (upper, np.inf, "upper")):
        limits = _limits(given, absent, f"the {side} limits of {what}")
        if limits.size not in (1, size):
            raise wrong_shape(f"the vector of {side} limits of {what}", str((size,)), limits.shape)
        sides.append(np.broadcast_to(limits, size).copy())
    low, high = sides
    bad = np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))
    if bad.size:
        raise ProblemError(
            f"{what}: no number lies between the lower limit {low[bad[0]]} and the upper limit "
            f"{high[bad[0]]} at index {bad[0]}; use None or infinity for no limit"
        )
    return low, high


def _limits(given: Any, absent: float, what: str) -> Array:
    try:
        entries = np.ravel(given)
    except ValueError:
        # Numbers mixed with arrays of one element.
        entries = np.fromiter(given, object)
    if entries.dtype != object:
        return as_floats(entries, what)
    singles = [np.ravel(entry) for entry in entries]
    if any(single.size != 1 for single in singles):
        raise ProblemError(f"each of {what} must be one number or None, but got {given!r:.80}")
    return as_floats([absent if single[0] is None else single[0] for single in singles], what)
