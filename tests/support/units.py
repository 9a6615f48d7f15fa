"""An exact problem restated in other units, and the score of a point in the original ones."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import sqpkit


class Restated:
    """``objective * f(y / variables)`` under ``rows * c(y / variables)``, so that ``y = variables * x``."""

    def __init__(self, original, objective=1.0, variables=1.0, rows=1.0):
        self.original, self.objective = original, objective
        self.variables = variables * np.ones(original.dimension)
        self.rows = rows * np.ones(original.constraints.size)

    @classmethod
    def at_random(cls, original, rng):
        """The objective times 1e-8 to 1e8, and each variable and row times its own factor, 1e-4 to 1e4."""
        sizes = original.dimension, original.constraints.size
        return cls(original, 10 ** rng.uniform(-8, 8), *(10 ** rng.uniform(-4, 4, size) for size in sizes))

    def problem(self, derivatives=2):
        """With Hessians (2), with gradients and Jacobians (1), or with values alone (0)."""
        f, a, v = self.original.objective, self.objective, self.variables
        jac, hess = (lambda y: a * f.jac(y / v) / v), (lambda y: a * _dense(f.hess(y / v)) / np.outer(v, v))
        return self._with(
            lambda y: a * f.fun(y / v),
            derivatives,
            jac=jac if derivatives else None,
            hess=hess if derivatives == 2 else None,
        )

    def noisy(self, scale, *, paired):
        """With normal noise in the original units. Paired, it is linear in x; else fresh in each call."""
        f, a, v, size = self.original.objective, self.objective, self.variables, self.original.dimension
        start = self.original.x0
        if paired:
            return self._with(
                sqpkit.Expectation(
                    lambda y, b: a * (f.fun(y / v) + b @ (y / v - start)),
                    lambda y, b: a * (f.jac(y / v) + b) / v,
                    sampler=lambda rng, n: scale * rng.standard_normal((n, size)),
                ),
                2,
            )
        rng = np.random.default_rng(0)
        return self._with(
            lambda y: a * (f.fun(y / v) + scale * rng.standard_normal()),
            2,
            jac=lambda y: a * (f.jac(y / v) + scale * rng.standard_normal(size)) / v,
        )

    def _with(self, fun, derivatives, **given):
        c, box, v, r = self.original.constraints, self.original.bounds, self.variables, self.rows

        def curvature(y, weights):
            bend = c.curvature(y / v, r * weights)
            return np.zeros((len(v), len(v))) if bend is None else bend.dense() / np.outer(v, v)

        known = [{}, {"jac": lambda y: r[:, None] * c.jacobian(y / v) / v}]
        known.append({**known[1], "hess": curvature})
        rows = NonlinearConstraint(
            lambda y: r * c.values(y / v), r * c.lower, r * c.upper, **known[derivatives]
        )
        return sqpkit.Problem(
            fun,
            v * self.original.x0,
            bounds=Bounds(v * box.lower, v * box.upper),
            constraints=rows if c.size else (),
            name=self.original.name,
            **given,
        )

    def x(self, result):
        return self.original.bounds.clip(result.x / self.variables)


def violation(problem, x):
    """The largest violation, as a share of the row's size: ``|J| |x|``, at least 1."""
    rows = problem.constraints
    values, sizes = rows.values(x), np.abs(rows.jacobian(x)) @ np.abs(x)
    return np.max(np.abs(values - np.clip(values, rows.lower, rows.upper)) / np.maximum(1, sizes), initial=0)


def _dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
