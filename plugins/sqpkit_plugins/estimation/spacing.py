"""The spacing of a run's differences of values, which adapts to the objective."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array, Run, State

_NOISY, _WIDEST, _NARROWEST = 0.02, 0.1, 1e-9


class Spacing:
    """A share of each variable's size, kept in ``state.shared`` for the oracle and the certificate alike."""

    def __init__(self, run: Run, state: State) -> None:
        self._shared = shared = state.shared
        self.noisy = run.sampler.values(state.point.x).remaining == math.inf
        if shared.get("spacing-for-noise") != self.noisy:
            # As wide as tol allows, since an exact function may still carry a simulator's numerical error.
            smooth = min(_NOISY, max(0.03 * math.sqrt(run.tol), run.sampler.precision ** (1 / 3)))
            shared["spacing"], shared["spacing-for-noise"] = _NOISY if self.noisy else smooth, self.noisy
            shared["spacing-least"], shared["spacing-most"] = _NARROWEST, _WIDEST

    def at(self, x: Array) -> Array:
        """The spacing for each variable."""
        return self._shared["spacing"] * np.maximum(1, np.abs(x))

    def reachable(self, factor: float) -> float:
        """As much of this factor as the limits allow; 1 if that is too little to matter."""
        shared = self._shared
        allowed = min(max(factor * shared["spacing"], shared["spacing-least"]), shared["spacing-most"])
        return 1.0 if 1 / 1.3 < allowed / shared["spacing"] < 1.3 else allowed / shared["spacing"]

    def scale(self, factor: float, *, for_good: bool) -> bool:
        """Change the spacing, and say whether it could. ``for_good`` rules out the present one."""
        shared, factor = self._shared, self.reachable(factor)
        if for_good and factor < 1:
            shared["spacing-most"] = shared["spacing"] * max(factor, 0.5)
        elif for_good and factor > 1:
            shared["spacing-least"] = shared["spacing"] * min(factor, 4.0)
        shared["spacing"] *= factor
        return factor != 1

    def relax(self) -> None:
        """Allow a wider spacing again: one that failed may serve elsewhere, or have failed by chance."""
        self._shared["spacing-most"] = min(1.5 * self._shared["spacing-most"], _WIDEST)
