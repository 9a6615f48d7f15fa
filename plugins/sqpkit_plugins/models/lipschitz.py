"""The Lipschitz constants that objective-free methods size their steps by."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import attrs
import numpy as np

from sqpkit.plugin import Array, Component, NonFinite, Point, State, norm, option

_PROBES = 4
_REACH = 0.1


@attrs.define(slots=False)
class WithLipschitz(Component):
    """A component that needs the Lipschitz constants of the gradient and the Jacobian."""

    lipschitz_gradient: float | None = option(
        None, "The gradient's Lipschitz constant (L); by default estimated.", above=0
    )
    lipschitz_jacobian: float | None = option(
        None, "The Jacobian's Lipschitz constant (Gamma); by default estimated.", at_least=0
    )
    refresh: int | None = option(
        100, "Estimate them again after this many iterations; None to keep the first estimates.", at_least=1
    )

    _constants = (0.0, 0.0)
    _due = 0.0

    def lipschitz(self, state: State, *, one_norm: bool) -> tuple[float, float]:
        """L and Gamma. The latter bounds the constraints' curvature in the 1-norm or the 2-norm."""
        if state.iteration >= self._due:
            gradient, jacobian = self.lipschitz_gradient, self.lipschitz_jacobian
            if gradient is None:
                # An objective that is flat here need not be flat a step away.
                gradient = max(self._steepest(state, self._gradient_change), state.curvature.norm) or 1.0
            if jacobian is None:
                jacobian = self._steepest(state, lambda *probe: _jacobian_change(*probe, one_norm=one_norm))
            self._constants = gradient, jacobian
            self._due = state.iteration + (self.refresh or math.inf)
        return self._constants

    def _steepest(self, state: State, change: Callable[[State, Point, Array], Array]) -> float:
        """The largest rate of ``change`` that a few power iterations on finite differences meet."""
        point, largest = state.point, 0.0
        reach = _REACH * max(1.0, float(np.abs(state.x).max()))
        direction = self.run.rng.standard_normal(len(state.slope))
        probes = 0
        while probes < _PROBES and norm(direction) > 0 and reach > 1e-8:
            direction = direction / norm(direction)
            length = min(reach, point.room(np.zeros_like(direction), direction))
            try:
                direction = change(state, point.move(length * direction), direction) / length
            except NonFinite:
                reach /= 10
                continue
            largest, probes = max(largest, norm(direction)), probes + 1
        return largest

    def _gradient_change(self, state: State, probe: Point, direction: Array) -> Array:
        there = copy.copy(state)
        there.point = probe
        gradient = self.run.oracle.gradient(there).value
        return state.point.lift(gradient) - state.point.lift(state.gradient.value)


def _jacobian_change(state: State, probe: Point, direction: Array, *, one_norm: bool) -> Array:
    """The change in the gradient of that combination of constraints which bends most along ``direction``."""
    change = probe.geometry.jacobian - state.point.geometry.jacobian
    bends = change @ direction
    return change.T @ (np.sign(bends) if one_norm else bends / (norm(bends) or 1.0))
