"""Gradients and Hessians from noisy values alone (Fang, Lavaei and Na, section 3.2)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from sqpkit.plugin import Array, Demand, Estimate, NonFinite, State, option
from sqpkit_plugins.estimation.stencils import Stencil
from sqpkit_plugins.oracles.sample_average import SampleAverage

_ENTRIES_AT_ONCE = 64


@attrs.define
class FiniteDifference(SampleAverage):
    """Differences of estimated values, with the spacing and the sample size that the radius asks for."""

    name = "finite-difference"
    needs = ()
    gives = ("error", "hessian if dense")

    lipschitz_gradient: float = option(1.0, "The gradient's Lipschitz constant, for the spacing.", above=0)
    lipschitz_hessian: float = option(1.0, "The Hessian's Lipschitz constant, for the spacing.", above=0)
    central: bool = option(False, "Use central differences, not forward ones.")
    widen: bool = option(True, "Keep the spacing wide enough that the noise does not swamp a difference.")

    def start(self) -> None:
        SampleAverage.start(self)
        self._with_error |= self.widen
        self._noise = 0.0
        """The standard deviation of one value, as the latest gradient's differences showed it."""

    def gradient(self, state: State) -> Estimate:
        estimate, gain = self._derivative(state, [(i,) for i in range(self.run.dimension)], None)
        if gain and estimate.error >= 0:
            self._noise = estimate.error * math.sqrt(estimate.samples / gain)
        return estimate

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        rows, columns = np.triu_indices(self.run.dimension)
        estimate, _ = self._derivative(state, list(zip(rows.tolist(), columns.tolist(), strict=True)), size)
        matrix = np.empty((self.run.dimension,) * 2)
        matrix[rows, columns] = matrix[columns, rows] = estimate.value
        return attrs.evolve(estimate, value=matrix)

    def _derivative(
        self, state: State, entries: Sequence[tuple[int, ...]], size: int | None
    ) -> tuple[Estimate, float]:
        """An estimate of these entries, and the sum of its squared weights."""
        order = len(entries[0])
        demand = self.demand(order, state.radius)
        spacing = self._spacing(order, demand.accuracy)
        demand = demand._replace(accuracy=demand.accuracy * spacing**order)
        size = size or self.sample_size.size(state, demand)
        if self.widen:
            rounding = self.run.sampler.precision * abs(state.value) if math.isfinite(state.value) else 0.0
            error = self._noise / math.sqrt(size) + self._levels.value + rounding
            spacing = max(spacing, self._balanced(order, error))
        least = self.run.sampler.precision ** (1 / (order + 1 + self.central)) * np.maximum(1, abs(state.x))
        while True:
            stencil = Stencil(state.x, np.maximum(spacing, least), self.run.bounds, central=self.central)
            try:
                return self._combine(state, stencil, entries, demand, size)
            except NonFinite:
                # The stencil may have left the objective's domain although x is inside it.
                if spacing <= least.min():
                    raise
                spacing /= 10

    def _spacing(self, order: int, accuracy: float) -> float:
        """The spacing (sigma) at which truncation takes its share of an entry's accuracy."""
        if order == 2:
            return accuracy / self.lipschitz_hessian
        if self.central:
            return math.sqrt(3 * accuracy / self.lipschitz_hessian)
        return accuracy / self.lipschitz_gradient

    def _balanced(self, order: int, error: float) -> float:
        """The spacing that minimises truncation plus the effect of this error in each value."""
        if order == 1 and not self.central:
            return 2 * math.sqrt(error / self.lipschitz_gradient)
        return math.cbrt((3 if order == 1 else 8) * error / self.lipschitz_hessian)

    def _combine(
        self, state: State, stencil: Stencil, entries: Sequence[tuple[int, ...]], demand: Demand, size: int
    ) -> tuple[Estimate, float]:
        values: Array = np.zeros(len(entries))
        variance, gain, samples = 0.0, 0.0, 1
        for first in range(0, len(entries), _ENTRIES_AT_ONCE):
            block = entries[first : first + _ENTRIES_AT_ONCE]
            points, weights = stencil.combination(block)
            if not points:
                continue
            # An entry off the diagonal stands twice in a Hessian, and so must count twice in its error.
            copies = np.sqrt([len(set(entry)) for entry in block])
            draws = self.run.sampler.combination(
                0, points, copies[:, None] * weights, common=self.common_random_numbers
            )
            part = self.estimate(state, draws, demand, size)
            values[first : first + len(block)] = part.value / copies
            variance += part.error * part.error
            gain += float(np.vdot(weights, weights))
            samples = max(samples, part.samples)
        return Estimate(values, math.sqrt(variance), samples), gain
