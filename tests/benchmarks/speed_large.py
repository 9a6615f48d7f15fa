"""The rows on sparse control problems."""

import importlib.util
import math
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse import diags_array, eye_array, hstack, kronsum
from scipy.sparse.linalg import spsolve
from speed_tools import Row, callables, fastest, refereed, timed

import sqpkit

TOL, CAP = 1e-6, 60


def control(size):
    return callables(sqpkit.load_problem(f"control-{size}"))


def elliptic(side):
    """Steer the solution of -laplace(y) + y**3 = u on the unit square toward a wave."""
    size, h = side * side, 1 / (side + 1)
    second = diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplace, angles = kronsum(second, second, format="csr"), np.pi * h * np.arange(1, side + 1)
    target = np.concatenate([np.outer(np.sin(angles), np.sin(2 * angles)).ravel(), np.zeros(size)])
    weights = np.repeat([h, 1e-3 * h], size)
    equation = NonlinearConstraint(
        lambda x: laplace @ x[:size] + h * h * (x[:size] ** 3 - x[size:]),
        0,
        0,
        jac=lambda x: hstack(
            [laplace + diags_array(3 * (h * x[:size]) ** 2), -h * h * eye_array(size)], "csr"
        ),
        hess=lambda x, v: diags_array(np.concatenate([6 * h * h * x[:size] * v, 0 * v]), format="csr"),
    )
    return {
        "fun": lambda x: weights @ (x - target) ** 2 / 2,
        "x0": np.zeros(2 * size),
        "jac": lambda x: weights * (x - target),
        "hess": lambda x: diags_array(weights, format="csr"),
        "constraints": equation,
    }


def residual_of(arguments):
    """The KKT residual, computed without sqpkit."""

    def residual(x):
        gradient, constraint = arguments["jac"](x), arguments["constraints"]
        rows = constraint.jac(x)
        projected = gradient - spsolve((rows @ rows.T).tocsc(), rows @ gradient) @ rows
        return math.hypot(np.linalg.norm(projected), np.linalg.norm(constraint.fun(x)))

    return residual


def solve(arguments):
    """The CPU seconds of `auto`, or NaN if it does not truly reach the tolerance; and its iterations."""
    seconds, result = fastest(3, sqpkit.minimize, **arguments, tol=TOL, seed=0)
    return seconds if result.success and residual_of(arguments)(result.x) <= TOL else math.nan, result.nit


def megabytes(size, arguments=control):
    """The peak resident memory of a fresh process that solves the problem, and what solving added to it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_megabytes, size, arguments).result()


def _megabytes(size, arguments):
    def status(field):
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    sqpkit.minimize(**arguments(400), tol=TOL, seed=0)
    before = status("VmRSS")
    sqpkit.minimize(**arguments(size), tol=TOL, seed=0)
    return status("VmHWM"), status("VmHWM") - before


def sparse():
    arguments, work = control(100_000), "`auto`, control problem, d = 1e5, m = 5e4, to 1e-6"
    seconds, iterations = solve(arguments)
    ours, residual = f"{seconds:.2f} s, {iterations} iterations", residual_of(arguments)
    peer = refereed(arguments, "trust-constr", residual, TOL, CAP)
    yield Row(work, ours, f"trust-constr {peer}", seconds / peer.seconds, most=0.5)
    if importlib.util.find_spec("cyipopt"):
        theirs, x = timed(ipopt, arguments)
        note = "" if residual(x) <= TOL else ", not reached"
        yield Row("the same", ours, f"Ipopt {theirs:.2f} s{note}", seconds / theirs)
    peak = megabytes(100_000)[0]
    yield Row("its peak memory, whole process", f"{peak:.0f} MB", "1 GB", peak / 1024, most=1)


def grid():
    arguments = elliptic(100)
    seconds, iterations = solve(arguments)
    peer = refereed(arguments, "trust-constr", residual_of(arguments), TOL, CAP)
    work = "`auto`, control on a square grid, d = 2e4, m = 1e4, to 1e-6"
    yield Row(
        work, f"{seconds:.2f} s, {iterations} iterations", f"trust-constr {peer}", seconds / peer.seconds
    )


def growth():
    small, large = (solve(control(size))[0] for size in (10_000, 100_000))
    yield Row("time, d = 1e5 against 1e4", f"{large:.2f} s", f"{small:.3f} s", large / small, most=15)
    small, large = (megabytes(size)[1] for size in (10_000, 100_000))
    yield Row(
        "added memory, d = 1e5 against 1e4", f"{large:.0f} MB", f"{small:.1f} MB", large / small, most=12
    )


def ipopt(arguments):
    import cyipopt

    start, constraint = arguments["x0"], arguments["constraints"]
    pattern = constraint.jac(start).tocoo()
    zeros, diagonal = np.zeros(pattern.shape[0]), np.arange(len(start))

    class Model:
        objective, gradient, constraints = map(
            staticmethod, (arguments["fun"], arguments["jac"], constraint.fun)
        )

        def jacobianstructure(self):
            return pattern.row, pattern.col

        def jacobian(self, x):
            return constraint.jac(x).data

        def hessianstructure(self):
            return diagonal, diagonal

        def hessian(self, x, multipliers, weight):
            return weight * arguments["hess"](x).data + constraint.hess(x, multipliers).data

    solver = cyipopt.Problem(len(start), len(zeros), Model(), cl=zeros, cu=zeros)
    # Ipopt bounds the largest entry of the residual, not its 2-norm.
    options = {"tol": TOL / len(start) ** 0.5, "max_cpu_time": float(CAP), "print_level": 0, "sb": "yes"}
    for option in options.items():
        solver.add_option(*option)
    return solver.solve(start)[0]
