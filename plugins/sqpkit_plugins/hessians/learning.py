"""What quasi-Newton strategies share: a secant pair from each accepted step."""

from __future__ import annotations

from abc import abstractmethod

from sqpkit.plugin import Array, Curvature, HessianStrategy, Point, State
from sqpkit_plugins.models.secant import constraint_secant


class Learning(HessianStrategy):
    """Learns from the change of the estimated Lagrangian gradient over each accepted step."""

    _model: Curvature
    _last: tuple[Point, Array] | None = None

    def update(self, state: State) -> Curvature:
        point, gradient = state.point, state.gradient.value
        if self._last is not None and self._last[0] is not point:
            before, earlier = self._last
            self._learn(
                point.x - before.x, gradient - earlier + constraint_secant(before, point, state.multipliers)
            )
        self._last = point, gradient
        return self._model

    @abstractmethod
    def _learn(self, step: Array, change: Array) -> None:
        """Bring ``_model`` up to date with one pair."""
