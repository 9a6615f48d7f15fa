"""Small problems on which components are exercised: one for each kind of problem that they may meet."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.problem.objective.forms import Expectation, FiniteSum
from sqpkit.problem.problem import Problem

EXACT = "exact functions"
"""The name of the probe without noise."""
NOISE = 0.05
"""The standard deviation of each entry of a noisy gradient."""

# Indefinite, so that negative curvature is met; the sphere keeps the problem bounded.
_MATRIX = np.array([[2.0, 0.5, 0.0], [0.5, -1.0, 0.3], [0.0, 0.3, 1.0]])
_SLOPE = np.array([0.5, -0.3, 1.0])
_START = (1.2, 0.4, -0.7)
_SPHERE = {
    "type": "eq",
    "fun": lambda x: x @ x - 1,
    "jac": lambda x: 2 * x,
    "hess": lambda x, weights: 2 * weights[0] * np.eye(3),
}


def _value(x: Array) -> float:
    return float(x @ _MATRIX @ x / 2 + _SLOPE @ x)


def _gradient(x: Array) -> Array:
    return _MATRIX @ x + _SLOPE


def _values(x: Array, batch: Array) -> Array:
    return _value(x) + batch @ x + batch[:, 0] * (x @ x) / 2


def _gradients(x: Array, batch: Array) -> Array:
    return _gradient(x) + batch + batch[:, :1] * x


def _hessians(x: Array, batch: Array) -> Array:
    return _MATRIX + batch[:, :1, None] * np.eye(3)


def _draw(rng: np.random.Generator, size: int) -> Array:
    return rng.normal(0, NOISE, (size, 3))


def probes() -> list[Problem]:
    """The problems, each with its truth. The first gives all that a component can need of equalities."""
    exact = Problem(_value, _START, jac=_gradient, hess=lambda x: _MATRIX, constraints=_SPHERE, name=EXACT)
    noisy = Expectation(_values, _gradients, _hessians, sampler=_draw)
    rows = _draw(np.random.default_rng(0), 200)
    redundant = SimpleNamespace(A=np.array([[0.0, 1, 0], [0, 2, 0]]), lb=[0.5, 1], ub=[0.5, 1])
    half_space = {"type": "ineq", "fun": lambda x: x[0] + x[1], "jac": lambda x: np.array([1.0, 1, 0])}

    def on_sphere(name: str, objective: Any, **changes: Any) -> Problem:
        return Problem(objective, _START, name=name, **{"constraints": _SPHERE, "exact": exact, **changes})

    return [
        on_sphere("a noisy objective", noisy),
        exact,
        on_sphere(
            "a finite sum with redundant constraints",
            FiniteSum(_values, _gradients, _hessians, data=rows),
            constraints=redundant,
            exact=None,
        ),
        on_sphere("noisy values only", Expectation(_values, sampler=_draw)),
        on_sphere(
            "bounds and an inequality",
            noisy,
            bounds=[(None, 2), (-0.2, None), (-0.8, 1)],
            constraints=[_SPHERE, half_space],
        ),
        on_sphere("the large-scale path", noisy, linear_algebra="sparse"),
        Problem(
            lambda x: np.cosh(x[0]),
            [1.0],
            jac=np.sinh,
            hess=np.cosh,
            name="one variable and no constraint",
        ),
    ]
