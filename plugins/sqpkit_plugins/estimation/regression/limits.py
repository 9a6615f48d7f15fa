"""Recognising that more calls will not bring the residual within reach: roughness, and kinks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, NonFinite, norm
from sqpkit_plugins.estimation.regression.model import LocalModel
from sqpkit_plugins.estimation.regression.radius import SMALLEST
from sqpkit_plugins.estimation.regression.region import Region

_ROUNDS = 12
"""The fewest rounds between two looks at the progress. The calls must also have grown by half."""
_GROWTH = 1.5
_MOST_LOOKS = 12
_MORE_CALLS, _NARROWER, _SHARPER = 8.0, 2.0, 0.7
"""At a kink the fitted curvature is inverse to the region's width; where the mean is smooth it settles.
It counts as a kink if over so many more calls the region became so much narrower, and the curvature grew as
this power of that."""
_SHARP = 100.0
"""At the smallest radius, a curvature that has grown by this factor shows a kink."""
_AT_AN_EDGE = 1e-5
"""The radius at which a run that keeps leaving the objective's domain has reached its edge."""
_CLEAR = 5.0
"""Standard errors by which a curvature must exceed zero before it is compared."""


class _Look(NamedTuple):
    spent: int
    level: float
    roughness: float
    region: Region
    hessian: Array
    error: float

    @property
    def sharpness(self) -> float:
        """The size of the curvature, in the variables' typical sizes."""
        return float(np.linalg.norm(self.hessian)) / self.region.radius**2


class Limits:
    """Compares the model with those of earlier rounds."""

    def __init__(self) -> None:
        self._looks: list[_Look] = []
        self._rounds = self._edges = 0

    def reached(self, model: LocalModel, spent: int, edges: int, *, deterministic: bool) -> str | None:
        """Why the run can get no closer, for its message; None if it may.

        ``edges`` counts the calls outside the objective's domain. If they are the cause, that is raised.
        """
        self._rounds += 1
        if edges > self._edges and model.region.radius <= _AT_AN_EDGE:
            raise NonFinite(_EDGE)
        if self._looks and (self._rounds < _ROUNDS or spent < _GROWTH * self._looks[-1].spent):
            return None
        region, earlier = model.region, self._looks
        now = _Look(
            spent, model.level, math.sqrt(model.noise.value), region, model.hessian, model.curvature_error
        )
        self._looks, self._rounds = [*earlier[-_MOST_LOOKS:], now], 0
        self._edges = edges
        if not earlier:
            return None
        kinked = now.sharpness > _SHARP * min(look.sharpness for look in earlier)
        if region.radius <= 10 * SMALLEST:
            return _KINK if kinked else _RESOLVED
        if deterministic:
            # On a flat step of the function no roughness shows, but the earlier looks have seen it.
            roughness = now.roughness or max(look.roughness for look in earlier)
            if earlier[-1].level - now.level > roughness:
                return None
            return _ROUGH.format(roughness) if roughness else _RESOLVED
        old = (look for look in earlier if look.spent * _MORE_CALLS <= spent)
        return _KINK if any(_sharpened(look, now) for look in old) else None


def _sharpened(before: _Look, now: _Look) -> bool:
    """Whether the curvature has grown as the region shrank around one point, in its stiffest direction."""
    bends, directions = np.linalg.eigh(now.hessian)
    if bends[-1] <= _CLEAR * now.error or before.region.distances(now.region.centre) > 0.5:
        return False
    z = now.region.axes @ directions[:, -1] @ before.region.chart
    earlier = z @ before.hessian @ z
    return (
        norm(z) * _NARROWER <= 1
        and _CLEAR * before.error * z @ z < earlier <= bends[-1] * norm(z) ** _SHARPER
    )


_ROUGH = (
    "The objective is deterministic but rough: its values scatter by about {:.2g} around a smooth function, "
    "and the steps now gain less than that. x is the minimum of a fit through the scatter. To get closer, "
    "make the objective smoother, as with a tighter tolerance of an integrator, or let its seed vary."
)
_KINK = (
    "The objective has a kink or a jump here: the closer the samples, the more it curves. x is as near to "
    "the minimum as they can tell, but no gradient exists there to certify it. To certify it, smooth the "
    "kink or state it as constraints."
)
_EDGE = (
    "the objective is NaN or infinite on one side of x, however close. Add bounds or constraints that keep x "
    "where it is defined"
)
_RESOLVED = "The values near x agree with their model to rounding error, and can lead no closer. Raise tol."
