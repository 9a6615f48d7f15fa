"""The subproblem handed to Ipopt, as in the paper's experiments."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, SubproblemSolver, TangentSpace, norm, require


class Ipopt(SubproblemSolver):
    """A local solution from Ipopt, started at zero. Needs the `ipopt` extra."""

    name = "ipopt"
    needs = ("problem:dense",)

    def start(self) -> None:
        require("cyipopt", extra="ipopt")

    def solve(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        values, directions = tangent.spectrum
        # On the unit ball with a model of unit size, Ipopt's absolute tolerances suit every radius.
        curvatures, slopes = values * radius, gradient.dot(directions)
        size = max(norm(curvatures), norm(slopes))
        if size == 0:
            return np.zeros_like(gradient)
        model = _UnitBall(curvatures / size, slopes / size)
        solver = require("cyipopt", extra="ipopt").Problem(len(values), 1, model, cl=[-2e19], cu=[1.0])
        solver.add_option("print_level", 0)
        solver.add_option("sb", "yes")
        # Ipopt would otherwise read any ipopt.opt in the working folder.
        solver.add_option("option_file_name", "")
        step = solver.solve(np.zeros(len(values)))[0]
        return directions.dot(step) * (radius / max(1.0, norm(step)))


class _UnitBall:
    """A separable quadratic on the unit ball, with the methods that cyipopt calls."""

    def __init__(self, curvatures: Array, slopes: Array) -> None:
        self._curvatures, self._slopes = curvatures, slopes

    def objective(self, step: Array) -> float:
        return float(step.dot(self._slopes + self._curvatures * step / 2))

    def gradient(self, step: Array) -> Array:
        return self._slopes + self._curvatures * step

    def constraints(self, step: Array) -> Array:
        return np.array([step.dot(step)])

    def jacobian(self, step: Array) -> Array:
        return 2 * step

    def hessianstructure(self) -> tuple[range, range]:
        return range(len(self._slopes)), range(len(self._slopes))

    def hessian(self, step: Array, multipliers: Array, weight: float) -> Array:
        return weight * self._curvatures + 2 * multipliers[0]
