"""The spacing of differences, for sampled functions that give no gradient."""

from __future__ import annotations

import math

import numpy as np

from sqpkit.plugin import Array, Box, SampleSource, norm
from sqpkit_plugins.estimation.joint.running import spread

_FIRST_PAIRED, _FIRST_UNPAIRED = 0.05, 0.1
"""As shares of a variable's size. They are wide, as a simulator's samples may jump with x."""
_OF_THE_BOX = 1 / 8
"""The widest spacing at which a stencil of twice the width still fits between two bounds."""
_CLEARLY = 2.5
_NARROWER = (0.1, 0.7)


class Spacing:
    """Starts wide, which averages out noise, and narrows when a truncation error shows."""

    def __init__(self, source: SampleSource, box: Box) -> None:
        self._source, self._box = source, box
        self.share = _FIRST_PAIRED if source.paired else _FIRST_UNPAIRED

    def at(self, x: Array, *, exact: bool = False) -> Array:
        """For each variable. ``exact`` values are differenced as finely as rounding allows."""
        width, finest = self._box.upper - self._box.lower, self._source.precision ** (1 / 3)
        share = finest if exact else max(self.share, finest)
        return np.minimum(share * np.maximum(np.abs(x), np.minimum(1.0, width)), _OF_THE_BOX * width)

    def extrapolated(self, x: Array, size: int, count: int, *, exact: bool = False) -> tuple[Array, Array]:
        """Group means of Richardson's gradient ``D(h) - b``, and of the bias ``b = (D(2h) - D(h)) / 3``."""
        spacing = self.at(x, exact=exact)
        narrow, wide = self._source.gradients([x, x], [spacing, 2 * spacing], size, count)
        bias = (wide - narrow) / 3
        return narrow - bias, bias

    def review(self, biases: Array, allowed: float) -> bool:
        """Narrow if these group means of the bias are clearly over ``allowed``; say whether it did."""
        bias, deviations = spread(biases)
        if norm(bias) - _CLEARLY * norm(deviations.ravel()) <= allowed:
            return False
        self.share *= float(np.clip(math.sqrt(allowed / norm(bias) / 2), *_NARROWER))
        return True
