"""The spacing of a run's differences of values, which adapts to the objective."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, Run, State

_NOISY, _WIDEST, _NARROWEST = 0.02, 0.1, 1e-9


class Range(NamedTuple):
    """The spacing as a share of each variable's size, and the limits that the run has found for it."""

    share: float
    least: float
    most: float
    noisy: bool
    """Whether it was chosen for noisy values."""


class SpacingRecord:
    """What the oracle and the certificate share."""

    range: Range | None = None


class Spacing:
    """The run's spacing, as seen from the current iterate."""

    def __init__(self, run: Run, state: State) -> None:
        self._record = record = state.record(SpacingRecord)
        self.noisy = run.sampler.values(state.point.x).remaining == math.inf
        if record.range is None or record.range.noisy != self.noisy:
            # As wide as tol allows, since an exact function may still carry a simulator's numerical error.
            smooth = min(_NOISY, max(0.03 * math.sqrt(run.tol), run.sampler.precision ** (1 / 3)))
            record.range = Range(_NOISY if self.noisy else smooth, _NARROWEST, _WIDEST, self.noisy)
        self._range = record.range

    def at(self, x: Array) -> Array:
        """The spacing for each variable."""
        return self._range.share * np.maximum(1, np.abs(x))

    def reachable(self, factor: float) -> float:
        """As much of this factor as the limits allow; 1 if that is too little to matter."""
        share, least, most, _ = self._range
        allowed = min(max(factor * share, least), most)
        return 1.0 if 1 / 1.3 < allowed / share < 1.3 else allowed / share

    def scale(self, factor: float, *, for_good: bool) -> bool:
        """Change the spacing, and say whether it could. ``for_good`` rules out the present one."""
        (share, least, most, noisy), factor = self._range, self.reachable(factor)
        if for_good and factor < 1:
            most = share * max(factor, 0.5)
        elif for_good and factor > 1:
            least = share * min(factor, 4.0)
        self._record.range = self._range = Range(share * factor, least, most, noisy)
        return factor != 1

    def relax(self) -> None:
        """Allow a wider spacing again: one that failed may serve elsewhere, or have failed by chance."""
        self._record.range = self._range = self._range._replace(most=min(1.5 * self._range.most, _WIDEST))
