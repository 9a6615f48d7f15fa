"""Started components and assessed states, for testing one component at a time."""

import numpy as np

import sqpkit
from sqpkit.assembly.build import assemble
from sqpkit.plugin import Limits, State


def started(problem, preset="tr-ssqp", *, radius=None, tol=1e-3, seed=0, **parts):
    """A method, and its state at the problem's start."""
    variant = sqpkit.Variant(preset, **{"hessian": "identity", "stopping": "budget", **parts})
    method = assemble(variant, problem, tol, np.random.SeedSequence(seed), Limits())
    state = State(problem.point(problem.x0))
    state.radius = radius or method.radius.initial(state)
    method.assess(state)
    return method, state


def run(problem, preset, *, tol=1e-6, max_iter=500, callback=None, **parts):
    """Solve until the true residual is within ``tol``."""
    variant = sqpkit.Variant(preset, stopping="true-kkt", **parts)
    return sqpkit.solve(problem, variant, tol=tol, max_iter=max_iter, seed=0, callback=callback)


def path(problem, preset, iterations, **parts):
    """The iterates, the start first."""
    points = [problem.x0]
    run(problem, preset, tol=1e-300, max_iter=iterations, callback=lambda it: points.append(it.x), **parts)
    return np.array(points)


def quadratic(hessian, slope, x0=None, **options):
    hessian, slope = np.array(hessian, dtype=float), np.array(slope, dtype=float)
    return sqpkit.Problem(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        np.zeros(len(slope)) if x0 is None else x0,
        jac=lambda x: hessian @ x + slope,
        hess=lambda x: hessian,
        **options,
    )


def on_sphere(copies=1, x0=(1.0, 0.5, 0.2), **options):
    """The nearest point to (2, 1, 2) on the unit sphere, which is a third of it."""
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    return quadratic(np.eye(3), [-2, -1, -2], x0, constraints=[sphere] * copies, **options)
