"""What the oracle, the Hessian strategy and the certificate share when constraints are sampled."""

from __future__ import annotations

import collections
from typing import NamedTuple

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.joint.track import Track

_SECANTS_KEPT = 30


class Secant(NamedTuple):
    """A step, and what it did to the gradient of each output."""

    step: Array
    changes: Array
    """Shape (1 + m, d): the objective, then the sampled rows."""
    errors: Array
    """For each output, the root of the summed variances."""


class Joint:
    """Shared through ``state.record``. Under another oracle, `tracks` stays empty."""

    def __init__(self) -> None:
        self.tracks: list[Track] = []
        """One for each of the sampler's sources, in their order."""
        self.x: Array | None = None
        """The point that they describe."""
        self.secants: collections.deque[Secant] = collections.deque(maxlen=_SECANTS_KEPT)
        self.most_values = 0.0
        """The most samples that the rows' values have rested on."""
        self.unit_cost = 0.0
        """The evaluations that a success would take in all, times the square of its tol."""
        self.risk = 0.025
        """From the certificate: the probability with which its next test may err."""
