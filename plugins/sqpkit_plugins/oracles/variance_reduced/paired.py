"""What the variance-reduced oracles share."""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from sqpkit.plugin import Array, Estimate, Oracle, Point, State, option


def variance_of_mean(samples: Array) -> float:
    """Summed over the entries; zero from one sample."""
    return float(np.var(samples, axis=0).sum()) / max(1, len(samples) - 1)


@attrs.define
class Paired(Oracle):
    """Measures a step's effect as ``g.s + mean(F(x + s) - F(x) - grad F(x).s)`` on one batch.

    The first term is as accurate as the gradient estimate g, and the noise in the second is of order |s|^2.
    """

    needs: ClassVar[tuple[str, ...]] = ("problem:gradient", "problem:paired")
    gives = ("error",)

    batch: int = option(64, "The samples drawn in one iteration.", at_least=2)

    def difference(self, state: State, trial: Point) -> Estimate:
        batch, step = self.run.sampler.draw(self.batch), trial.x - state.x
        remainders = batch.values(trial.x) - batch.values(state.x) - batch.gradients(state.x) @ step
        change = state.gradient.value @ step + remainders.mean()
        return Estimate(float(change), math.sqrt(variance_of_mean(remainders)), len(batch))
