"""The decrease that a step of TR-SSQP must predict (Fang, Lavaei and Na, section 2.1)."""

from __future__ import annotations

from sqpkit.plugin import State


def gradient_decrease(state: State) -> float:
    """The model decrease to expect of a gradient step, up to a constant."""
    residual, curvature = state.stationarity, state.curvature.norm
    return residual * (state.radius if state.radius * curvature <= residual else residual / curvature)


def curvature_decrease(state: State, negative_curvature: float) -> float:
    """The model decrease to expect of an eigen step, up to the same constant."""
    return negative_curvature * state.radius * (state.radius + state.point.violation)
