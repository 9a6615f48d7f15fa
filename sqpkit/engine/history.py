"""What is recorded of each iteration."""

from __future__ import annotations

import math

import attrs

from sqpkit.linalg.arrays import Array
from sqpkit.problem.points.point import Point

COLUMNS = {
    "nit": int,
    "fun": float,
    "kkt": float,
    "constr_violation": float,
    "radius": float,
    "merit_parameter": float,
    "accepted": bool,
    "step": str,
    "batch": int,
    "samples": int,
}
"""The history's columns and their types, in the order of `Iterate`'s fields."""


@attrs.frozen(eq=False)
class Iterate:
    """What a callback sees after an iteration. It can be kept: it never changes."""

    nit: int
    fun: float
    """An estimate of the objective."""
    kkt: float
    """An estimate of the residual."""
    constr_violation: float
    radius: float
    merit_parameter: float
    accepted: bool
    step: str
    """The kind of step tried."""
    batch: int
    """The sample size of the gradient estimate."""
    samples: int
    """All samples evaluated so far."""
    point: Point = attrs.field(repr=False)
    fun_error: float = math.nan
    """The standard error of `fun`, if it was measured."""
    needed: float = math.nan
    """About how many more samples the tolerance needs, if a stopping rule can tell."""

    @property
    def x(self) -> Array:
        """The iterate."""
        return self.point.x.copy()
