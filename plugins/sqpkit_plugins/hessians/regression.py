"""The curvature of the regression oracle's model."""

from __future__ import annotations

import math

import attrs
import numpy as np
from scipy.linalg import lapack

from sqpkit.plugin import Curvature, HessianStrategy, State, norm
from sqpkit_plugins.estimation.regression.model import NEARLY_SOLVED, LatestModel, LocalModel

_DOUBT = 0.5
"""Standard errors that are added to the curvature, so that where it is unknown the step is short."""
_SADDLE = 3.0
"""Standard errors under zero at which curvature counts as negative."""
_BISECTIONS, _RANGE = 8, 1e-4
"""The damping is found to within 4%, between one that is surely enough and this share of it."""


@attrs.define
class Regression(HessianStrategy):
    """The regression model's Hessian, raised by its error and until the step stays where the values lie."""

    name = "regression"
    needs = ("oracle:regression",)
    gives = ("measured",)

    def update(self, state: State) -> Curvature:
        if (model := state.record(LatestModel).model) is None:
            return Curvature(np.eye(self.run.dimension))
        chart, error = model.region.chart, model.curvature_error
        hessian = chart @ (model.hessian + _DOUBT * error * np.eye(len(model.slope))) @ chart.T
        curvature = Curvature(hessian) + state.point.constraint_curvature(state.multipliers)
        if (
            state.kkt <= NEARLY_SOLVED * state.target
            and np.linalg.eigvalsh(model.hessian)[0] < -_SADDLE * error
        ):
            # Damping would hide the saddle from the stopping rule.
            return curvature
        return curvature + _damping(state, model, curvature) * chart @ chart.T


def _damping(state: State, model: LocalModel, curvature: Curvature) -> float:
    """Levenberg and Marquardt's parameter, which makes the region's ellipsoid the trust region.

    It is found in working coordinates, so that a slope which a bound holds does not shorten the step.
    """
    point = state.point
    if (basis := point.geometry.basis) is None:
        matrix, slope, moves = model.hessian, model.slope, np.eye(len(model.slope))
    else:
        lifted = point.lift_curvature(
            curvature, state.multipliers, state.barrier_weight, state.gradient.value
        )
        matrix, slope = basis.T @ lifted.dense() @ basis, state.slope @ basis
        moves = point.displacement(basis.T) @ model.region.chart
    metric = moves @ moves.T

    def inside(damping: float) -> bool:
        _, step, indefinite = lapack.dposv(matrix + damping * metric, slope)
        return not indefinite and norm(step @ moves) <= 1

    if not len(slope) or inside(0.0):
        return 0.0
    high = norm(model.slope) + float(np.linalg.norm(model.hessian)) or 1.0
    low = _RANGE * high
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if inside(middle) else (middle, high)
    return high
