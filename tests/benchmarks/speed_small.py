"""The rows on cutest35, where the solver's own work outweighs the problem's."""

import collections
import importlib.util
import math
import signal

import numpy as np
from scipy import optimize
from speed_tools import Row, callables, timed

import sqpkit
from sqpkit_plugins.problems.cutest35 import Cutest35

SCALE, BATCH, TOL, MOST = 0.01, 10_000, 1e-3, 100
ROUNDS = 3


def problems():
    return [sqpkit.load_problem(name) for name in Cutest35().names()]


def noisy_run(problem, method, seed):
    return sqpkit.solve(sqpkit.with_noise(problem, scale=SCALE), method, tol=TOL, seed=seed, max_iter=MOST)


def noisy_peer(problem, seed):
    """trust-constr on the mean of the largest batch of `tr-ssqp`, whose error is likewise drawn at once."""
    rng, arguments = np.random.default_rng(seed), callables(problem)

    def noisy(function, shape):
        def call(x):
            error = rng.normal(0, SCALE / BATCH**0.5, shape)
            return function(x) + (error + error.T) / 2

        return call

    for order, name in enumerate(("fun", "jac", "hess")):
        arguments[name] = noisy(arguments[name], (problem.dimension,) * order)
    return optimize.minimize(**arguments, method="trust-constr", options={"gtol": TOL, "maxiter": MOST})


def race(solvers, rounds):
    """Each solver's CPU seconds and results. They take turns, so that the machine's load meets all alike."""
    seconds, results, members = collections.Counter(), collections.defaultdict(list), problems()
    for solver in solvers.values():
        timed(solver, members[0], 0)
    for seed in range(rounds):
        for problem in members:
            for name, solver in solvers.items():
                spent, result = timed(solver, problem, seed)
                seconds[name] += spent
                results[name].append(result)
    return seconds, results


def iteration():
    preset, ipopt = sqpkit.Variant("tr-ssqp"), sqpkit.Variant("tr-ssqp", step={"subproblem": "ipopt"})
    peers = {"trust-constr": (noisy_peer, 0.3)}
    if importlib.util.find_spec("cyipopt"):
        peers["Ipopt subproblems"] = (lambda problem, seed: noisy_run(problem, ipopt, seed), 1 / 20)
    for name, (peer, target) in peers.items():
        solvers = {"ours": lambda problem, seed: noisy_run(problem, preset, seed), "theirs": peer}
        seconds, results = race(solvers, ROUNDS if peer is noisy_peer else 1)
        ours, theirs = (1e6 * seconds[key] / sum(result.nit for result in results[key]) for key in solvers)
        work = "an iteration of `tr-ssqp`, normal noise"
        yield Row(work, f"{ours:.0f} µs", f"{name} {theirs:.0f} µs", ours / theirs, most=target)


def overhead():
    """Shares of the stack samples taken inside the loop, by the module whose code is running."""
    counts, members = collections.Counter(), problems()

    def sample(_, frame):
        # Signals are handled on entering a function, so the time until then was its caller's.
        if frame.f_lineno == frame.f_code.co_firstlineno and frame.f_back:
            frame = frame.f_back
        modules = []
        while frame:
            modules.append(frame.f_globals.get("__name__", ""))
            frame = frame.f_back
        if "sqpkit.engine.loop" in modules:
            # Array helpers and NumPy's own code count for whoever called them.
            own = (name for name in modules if name.startswith("sqpkit") and name != "sqpkit.linalg.arrays")
            counts[next(own)] += 1

    noisy_run(members[0], "tr-ssqp", 0)
    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, 5e-4, 5e-4)
    try:
        for seed in range(4 * ROUNDS):
            for problem in members:
                noisy_run(problem, "tr-ssqp", seed)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)

    def share(*prefixes):
        return sum(count for name, count in counts.items() if name.startswith(prefixes)) / counts.total()

    engine = share("sqpkit.engine")
    access = share(*(f"sqpkit.problem.{name}" for name in ("objective", "constraints.scipy_forms", "inputs")))
    yield Row("dispatch and bookkeeping in that iteration", f"{engine:.0%}", "", engine, most=0.1)
    yield Row("counting samples and checking the user's outputs", f"{access:.0%}", "", access)


def exact():
    tol = 1e-6
    solvers = {
        "ours": lambda problem, seed: sqpkit.minimize(**callables(problem), tol=tol, seed=seed),
        "theirs": lambda problem, _: optimize.minimize(
            **callables(problem), method="trust-constr", options={"gtol": tol / 2}
        ),
    }
    seconds, results = race(solvers, ROUNDS)
    cells, members = {}, problems()
    for key, runs in results.items():
        solved = sum(problem.truth().kkt(run.x) <= tol for problem, run in zip(members, runs, strict=False))
        iterations = sum(run.nit for run in runs) // ROUNDS
        cells[key] = solved, f"{seconds[key] / ROUNDS:.2f} s, {iterations} iterations, {solved} solved"
    ratio = seconds["ours"] / seconds["theirs"] if cells["ours"][0] >= cells["theirs"][0] - 1 else math.nan
    yield Row(
        "`auto`, no noise, all 35 to 1e-6",
        cells["ours"][1],
        f"trust-constr {cells['theirs'][1]}",
        ratio,
        most=0.4,
    )
