"""No curvature information."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Curvature, HessianStrategy, State


class Identity(HessianStrategy):
    """The identity matrix."""

    name = "identity"
    gives = ("convex", "constant")

    def start(self) -> None:
        size = self.run.dimension
        self._identity = Curvature(
            np.eye(size) if "problem:dense" in self.run.features else np.copy, size, norm=1.0
        )

    def update(self, state: State) -> Curvature:
        return self._identity
