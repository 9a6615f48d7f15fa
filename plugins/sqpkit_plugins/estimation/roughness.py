"""The noise level of a deterministic function, from a table of differences of equally spaced values.

If the values are a polynomial of degree under k plus independent errors of deviation e, their k-th
differences have variance ``e**2 * comb(2 k, k)``. This is the idea of Moré and Wild's ECnoise.
"""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array

POINTS = 9
FREEDOM = 3
"""About how many independent squares one table holds."""
_ORDERS = (4, 5, 6)
_AGREEMENT = 4.0
"""Noise gives the same level at every order, within this factor. A smooth function's keep falling."""
_ROUNDING = 8


def roughness(values: Array, precision: float, line: Array | None = None) -> float:
    """The deviation of the errors in `POINTS` values on a line; 0 if they are smooth to ``precision``."""
    levels = [
        math.sqrt(np.mean(np.diff(values, order) ** 2) / math.comb(2 * order, order)) for order in _ORDERS
    ]
    alternate = np.ptp(np.sign(np.diff(values, _ORDERS[1]))) == 2
    moved = 0.0
    if line is not None and (spans := np.abs(line[-1] - line[0])).any():
        # Rounding the points moves the values too, which is all the rounding that is left near a value of 0.
        moved = np.finfo(float).eps * np.ptp(values) * np.max(np.abs(line[0, spans > 0]) / spans[spans > 0])
    beyond_rounding = levels[1] > _ROUNDING * (precision * np.abs(values).max() + moved)
    return levels[1] if alternate and beyond_rounding and max(levels) <= _AGREEMENT * min(levels) else 0.0
