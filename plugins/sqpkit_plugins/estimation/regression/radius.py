"""How wide to sample. A wider region drowns the noise; a narrower one is closer to a polynomial."""

from __future__ import annotations

import enum
import math

from sqpkit_plugins.estimation.regression.model import LocalModel
from sqpkit_plugins.estimation.regression.ridge import Variance

_FIRST, _FIRST_EACH = 0.3, 0.1
"""The first radius is at least so much in all, and so much for each variable."""
SMALLEST = 1e-7
_SHRINK, _WIDEN, _EXPAND = 0.7, 1.3, 1.5
"""The most that one round changes the radius: down, up, and up after a long step that worked."""
_DAMPING = 0.25
"""The power of a criterion's excess by which the radius moves, as the next fit still holds the old values."""
_MISFIT = 0.6
"""The misfit to aim at, in units of the noise's variance. t**2 / (1 + m t**p) is greatest at m = 2 / (p - 2),
and a remainder of third or fourth order has p = 6 or 8."""
_LEAST_SIGNAL = 2.7
"""The model's variation to aim at, in standard errors, however wide the region is."""
_STRONG, _CUBIC = 10.0, 3.0
"""A signal at which third derivatives would show, and the `LocalModel.cubic_evidence` at which they do."""
_WIDEST = 0.5
"""For each variable, as a share of its size. Only a model that has seen nothing may look further."""
_MANY, _CHANGED = 20, 1.5
"""That takes so many values for each variable, and a variance that has not changed by this factor."""


class Outcome(enum.Enum):
    """What became of the last step."""

    INTERIOR = enum.auto()
    UNPROVEN = enum.auto()
    """It went far, but noise hides whether that helped."""
    SUCCESSFUL = enum.auto()
    """It went to the region's edge, and gained what the model predicted."""
    REJECTED = enum.auto()


class Radius:
    """The radius of the region, in units of the variables' sizes."""

    def __init__(self, variables: int) -> None:
        self.value, self._seen_anything = max(_FIRST, _FIRST_EACH * math.sqrt(variables)), False
        self._variance_within = 0.0
        """Of one call, when the radius was last under `_WIDEST`."""

    def update(self, model: LocalModel, outcome: Outcome) -> None:
        """Steps decide while they are informative, as in any trust region; then the statistics do."""
        self._seen_anything |= _signal(model) > _LEAST_SIGNAL / 2 and model.rows > len(model.terms)
        if outcome is Outcome.SUCCESSFUL:
            factor = _EXPAND
        elif outcome is Outcome.REJECTED:
            factor = _SHRINK
        else:
            wanted = min(self._by_lack_of_fit(model), self._by_signal(model), self._by_size(model))
            factor = min(max(wanted, _SHRINK), _WIDEN)
        self.scale(factor)

    def scale(self, factor: float) -> None:
        self.value = max(factor * self.value, SMALLEST)

    def _by_lack_of_fit(self, model: LocalModel) -> float:
        """The classical test: the residuals' variance against that of replicates."""
        residual = model.residual
        # Replicates of discrete noise may all agree, so the residuals count as one more.
        noise = model.noise.pooled(Variance(residual.value, 1.0))
        log_error = math.sqrt(2 / max(model.noise.freedom, 1) + 2 / residual.freedom)
        excess = residual.value - noise * math.exp(log_error / 2)
        return (_MISFIT * noise / excess) ** _DAMPING if excess > 0 else math.inf

    def _by_signal(self, model: LocalModel) -> float:
        """Under loud noise that test is blind, though the bias may far exceed the standard error.

        If derivatives change over the variables' own sizes, the bias is the model's variation times the
        radius. It equals the standard error when the variation is 1 / radius standard errors. Independent
        noise makes width precious, so there a strong signal without third derivatives overrules this.
        """
        signal = _signal(model)
        if not signal or (not model.paired and signal > _STRONG and model.cubic_evidence < _CUBIC):
            return math.inf
        return (max(_LEAST_SIGNAL, 1 / self._each(model)) / signal) ** _DAMPING

    def _by_size(self, model: LocalModel) -> float:
        """The sizes are guesses. They are too small if many values show nothing but the same noise."""
        room, variance = _WIDEST / self._each(model), model.residual.value * model.replicates
        if room > 1:
            self._variance_within = variance
        ratio = variance / self._variance_within if self._variance_within else float(not variance)
        if room <= 1 and not self._seen_anything and 1 / _CHANGED <= ratio <= _CHANGED:
            return math.inf if model.rows > _MANY * model.region.dimension else 1.0
        return room

    def _each(self, model: LocalModel) -> float:
        """The radius for each variable."""
        return self.value / math.sqrt(model.region.dimension)


def _signal(model: LocalModel) -> float:
    """The model's variation over the region in standard errors: the root of the regression's F statistic."""
    variance = model.residual.value
    return math.sqrt(model.explained / (model.region.dimension * variance)) if variance else 0.0
