"""A Hessian that was measured at the iterate, where the steps' own model is a quasi-Newton one."""

from __future__ import annotations

import contextlib

from sqpkit.plugin import Array, BudgetSpent, Curvature, NonFinite, Run, State

_CHEAP = 30
"""Differencing takes about a gradient a variable. That is paid up to this many, or two an iteration."""


class MeasuredHessian:
    """Shared through ``state.record``, so that the Hessian strategy and the stopping rule pay for it once."""

    def __init__(self) -> None:
        self._x: Array | None = None
        self._hessian: Curvature | None = None

    def keep(self, state: State, hessian: Curvature) -> Curvature:
        """Record the Lagrangian's Hessian at the iterate, and return it."""
        self._x, self._hessian = state.x, hessian
        return hessian

    def at(self, state: State) -> Curvature | None:
        """What is known here at no cost. The oracle's own lacks the margin or damping that steps add."""
        known = state.gradient.uncertainty and state.gradient.uncertainty().hessian
        if known and known.matrix is not None:
            return known + state.point.constraint_curvature(state.multipliers)
        return self._hessian if self._x is state.x else None

    def measure(self, run: Run, state: State) -> Curvature | None:
        """The Hessian here; None if the steps' model is as good, or if there is no affordable way."""
        if self._x is not state.x and _worth_measuring(run, state):
            with contextlib.suppress(NonFinite, BudgetSpent):
                objective = Curvature.of(run.oracle.hessian(state).value)
                self.keep(state, objective + state.point.constraint_curvature(state.multipliers))
        return self.at(state)


def _worth_measuring(run: Run, state: State) -> bool:
    features = run.features
    if "oracle:hessian" not in features:
        return False
    if "problem:hessian" in features:
        return "hessian:measured" not in features
    if "hessian:measured" in features and (state.gradient.error != 0 or state.gradient.cumulative):
        return False
    return "problem:dense" in features and run.dimension <= max(_CHEAP, 2 * state.iteration)
