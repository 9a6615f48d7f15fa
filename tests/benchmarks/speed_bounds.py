"""The rows on sparse problems with bounds, and on many rows in few variables. Most need CasADi."""

import functools
import importlib.util
import math
import statistics
import time

import numpy as np
from scipy import optimize
from speed_large import megabytes
from speed_tools import Row, fastest, timed

import sqpkit

TOL = 1e-6
SIZES = {
    "oscillator": (1000, 10_000),
    "membrane": (50, 174),
    "storage": (2000, 20_000),
    "rocket": (500, 2500),
    "heating": (35, 100),
    "vehicle": (400, 4000),
    "trend": (3000, 30_000),
    "tracking": (5000, 50_000),
    "film": (50, 174),
    "crane": (400, 2000),
    "reactor": (700, 10_000),
    "dispatch": (750, 7500),
}
HELD_OUT = ("crane", "reactor", "dispatch")
"""No constant or rule of the solver was chosen on these. `film` was one of them until it shaped a rule."""
BANDED = ("oscillator", "storage", "trend", "tracking", "dispatch")
LARGE = 30_000
FACTORS = 20
"""The random numbers in a sample. With one for each variable, copying them would be most of the time."""


def with_casadi(rows):
    """The rows, or none where CasADi is missing."""
    return functools.wraps(rows)(lambda: rows() if importlib.util.find_spec("casadi") else ())


@functools.cache
def built(name, size):
    import sparse_peer
    import sparse_problems

    model = getattr(sparse_problems, name)(size)
    return model, sparse_peer.arguments_of(model)


@functools.cache
def solved(name, size):
    """`auto`'s CPU seconds, or NaN if it does not truly reach the tolerance; and its result."""
    from sparse_peer import residual

    arguments = built(name, size)[1]
    seconds, result = fastest(2, sqpkit.minimize, **arguments, tol=TOL, seed=0, max_time=60)
    reached = result.success and residual(arguments, result.x, result.multipliers) <= TOL
    return seconds if reached else math.nan, result


def race(name, size):
    from sparse_peer import ipopt, residual

    (model, arguments), (seconds, result) = built(name, size), solved(name, size)
    truth = sqpkit.Problem(**arguments).truth()

    def accurate(x, multipliers):
        low = arguments["fun"](x) <= result.fun + TOL * max(1, abs(result.fun))
        return low and (residual(arguments, x, multipliers) <= TOL or truth.kkt(x) <= TOL)

    peer = ipopt(model, accurate)
    return Row(
        f"{name}{' (held out)' * (name in HELD_OUT)}, d = {len(result.x):,}",
        f"{seconds:.3f} s, {result.nit} iterations",
        f"Ipopt {peer.seconds:.3f} s, {peer.iterations} iterations",
        seconds / peer.seconds,
        most=3,
    )


def raced(count):
    """A row for each problem at its first ``count`` sizes, then their means and the worst."""
    ratios = {}
    for name, sizes in SIZES.items():
        for size in sizes[:count]:
            yield (row := race(name, size))
            ratios[name, len(built(name, size)[0].start)] = row.ratio
    for work, most, chosen in (
        ("all", 1, list(ratios.values())),
        ("the held-out rows", 1, [ratio for (name, _), ratio in ratios.items() if name in HELD_OUT]),
        (f"d of {LARGE:,} and more", 0.5, [ratio for (_, size), ratio in ratios.items() if size >= LARGE]),
    ):
        if chosen:
            yield Row(f"geometric mean of {work}", "", "", float(np.exp(np.log(chosen).mean())), most=most)
    name, size = max(ratios, key=lambda key: np.nan_to_num(ratios[key], nan=math.inf))
    yield Row(f"the worst: {name}, d = {size:,}", "", "", ratios[name, size], most=3)


@with_casadi
def bounds():
    return raced(2)


@with_casadi
def quick():
    return raced(1)


def limited_control(size):
    """The problem control-SIZE with bounds; it needs no CasADi, whose own memory would hide the solver's."""
    from speed_large import control

    limit = 0.8 / math.sqrt(size / 2)
    return control(size) | {"bounds": optimize.Bounds(-limit, limit)}


@with_casadi
def banded():
    times = {name: [solved(name, size)[0] for size in SIZES[name]] for name in BANDED}
    name = max(times, key=lambda name: np.nan_to_num(times[name][1] / times[name][0], nan=math.inf))
    small, large = times[name]
    work = f"time at ten times the size; the worst of {len(BANDED)} is {name}"
    yield Row(work, f"{large:.2f} s", f"{small:.3f} s", large / small, most=15)
    small, large = (megabytes(size, limited_control)[1] for size in (10_000, 100_000))
    work = "added memory with bounds, d = 1e5 against 1e4"
    yield Row(work, f"{large:.0f} MB", f"{small:.1f} MB", large / small, most=12)


class Stopwatch:
    """Adds up the CPU time inside the functions that it wraps."""

    def __init__(self):
        self.seconds = 0.0

    def __call__(self, function):
        def watched(*arguments):
            start = time.process_time()
            try:
                return function(*arguments)
            finally:
                self.seconds += time.process_time() - start

        return watched


def own_time(arguments, tol, noise):
    """The solver's own CPU seconds an iteration, and the result. A sample tilts the cost at random."""
    watch, rows, size = Stopwatch(), arguments["constraints"], len(arguments["x0"])
    fun, jac, hess = (arguments[key] for key in ("fun", "jac", "hess"))
    given = {"fun": watch(fun), "jac": watch(jac), "hess": watch(hess)}
    if noise:
        loadings = np.random.default_rng(0).normal(0, noise / math.sqrt(FACTORS * size), (FACTORS, size))
        given = {
            "fun": sqpkit.Expectation(
                watch(lambda x, tilts: fun(x) + tilts @ (loadings @ x)),
                watch(lambda x, tilts: jac(x) + tilts.mean(axis=0) @ loadings),
                watch(lambda x, tilts: hess(x)),
                sampler=watch(lambda rng, n: rng.normal(size=(n, FACTORS))),
            )
        }
    if rows:
        rows = optimize.NonlinearConstraint(
            watch(rows.fun), rows.lb, rows.ub, watch(rows.jac), watch(rows.hess)
        )
    given |= {"x0": arguments["x0"], "bounds": arguments["bounds"], "constraints": rows}
    seconds, result = timed(sqpkit.minimize, **given, tol=tol, seed=0, max_time=20)
    return (seconds - watch.seconds) / max(1, result.nit), result


@with_casadi
def sampled():
    tol, ratios, successes = 1e-3, {}, 0
    for name, (size, _) in SIZES.items():
        arguments = built(name, size)[1]
        (exact, _), (noisy, result) = (
            min((own_time(arguments, tol, noise) for _ in range(2)), key=lambda run: run[0])
            for noise in (0, 3 * tol)
        )
        successes += result.success and sqpkit.Problem(**arguments).truth().kkt(result.x) <= tol
        ratios[name] = noisy / exact
    worst = max(ratios, key=ratios.get)
    work = "the solver's own time an iteration, sampled against exact"
    mean = statistics.geometric_mean(ratios.values())
    yield Row(f"{work}: geometric mean", f"{successes} of {len(ratios)} solved", "", mean, most=2)
    yield Row(f"the same: the worst, {worst}", "", "", ratios[worst], most=2)


def limited_fit(count):
    """Fit a polynomial of degree 5 to a wave, with limits on its value and on its slope at each time."""
    t = np.linspace(0, 2, count // 2)
    basis = np.vander(t, 6, increasing=True)
    slopes = np.column_stack([0 * t, basis[:, :5] * np.arange(1, 6)])
    return {
        "fun": lambda c: np.mean((basis @ c - 1.5 * np.sin(3 * t)) ** 2),
        "x0": np.zeros(6),
        "constraints": [
            optimize.LinearConstraint(basis, -1, 1),
            optimize.LinearConstraint(slopes, -2.5, 2.5),
        ],
    }


def rows():
    def ours(count):
        least = fastest(3, optimize.minimize, **limited_fit(count), method="SLSQP", tol=1e-10)
        seconds, result = fastest(3, sqpkit.minimize, **limited_fit(count), tol=1e-3, seed=0)
        reached = result.success and result.fun <= least[1].fun + 1e-4
        return seconds if reached else math.nan, result.nit, least[0]

    seconds, iterations, slsqp = ours(400)
    work, cell = "6 variables under 400 two-sided linear rows, values only", f"{seconds:.3f} s"
    yield Row(work, f"{cell}, {iterations} iterations", f"SLSQP {slsqp:.4f} s", seconds / slsqp, most=10)
    if importlib.util.find_spec("cyipopt"):
        from cyipopt import minimize_ipopt

        theirs = fastest(
            2, minimize_ipopt, **_as_inequalities(limited_fit(400)), tol=1e-4, options={"sb": "yes"}
        )[0]
        yield Row("the same", cell, f"Ipopt {theirs:.3f} s", seconds / theirs, most=1)
    more, iterations, _ = ours(4000)
    yield Row(
        "4000 rows against 400", f"{more:.2f} s, {iterations} iterations", cell, more / seconds, most=15
    )


def _as_inequalities(arguments):
    """cyipopt's SciPy interface takes only dicts."""
    matrix = np.vstack([sign * row.A for row in arguments["constraints"] for sign in (1, -1)])
    limits = np.concatenate([side for row in arguments["constraints"] for side in (-row.lb, row.ub)])
    row = {"type": "ineq", "fun": lambda c: matrix @ c + limits, "jac": lambda c: matrix}
    return arguments | {"constraints": row}
