"""The BFGS update with Powell's damping."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import Array, Curvature, norm, option
from sqpkit_plugins.hessians.learning import Learning
from sqpkit_plugins.hessians.updates import DAMPING, damped


@attrs.define
class DampedBfgs(Learning):
    """BFGS updates from the identity, damped so that the model stays positive definite."""

    name = "bfgs"
    needs = ("problem:dense",)
    gives = ("convex",)

    damping: float = option(
        DAMPING, "An update keeps at least this share of the curvature along its step.", above=0, below=1
    )

    def start(self) -> None:
        self._model = Curvature(np.eye(self.run.dimension), norm=1.0)
        self._concave = False

    def _learn(self, step: Array, change: Array) -> None:
        image = self._model @ step
        modelled, measured = step.dot(image), step.dot(change)
        # Damping again and again along negative curvature makes the model singular, and its steps useless.
        was_concave, self._concave = self._concave, measured <= 0
        if was_concave and self._concave:
            return
        change, measured = damped(step, change, image, self.damping), max(measured, self.damping * modelled)
        # Nearly orthogonal vectors would give a matrix too ill-conditioned to stay positive in rounding.
        if modelled > 0 and measured > 1e-6 * norm(step) * norm(change):
            self._model = self._model + (
                np.outer(change, change) / measured - np.outer(image, image) / modelled
            )
