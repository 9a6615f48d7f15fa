"""`auto` on noisy values alone, beside other solvers. Prints the tables of docs/evidence/simulators.md.

python tests/benchmarks/simulators.py {simopt,noisy,certified,time} [--seeds 5] [--solvers WORD]
    [--problems WORD] [--cache FILE [--reuse]]

`simopt` needs the extra of that name, and both it and `noisy` the package cma. With a cache, the other
solvers' runs are kept for the next time.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits
from sqpkit_plugins.problems.simopt import SimOpt, Simulator

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.auto import restated

BATCHES = (1, 10, 100)
"""A peer that averages calls gets the best of these batch sizes in hindsight."""
SLOW, SLOW_SEEDS = ("AMBULANCE-1", "MM1-1", "NETWORK-1"), 3
"""A run on these takes over 5 s, so they get fewer."""
MOST_CALLS = 100_000
"""Where the wait for a certificate ends."""


class Runs:
    """Results by label. Those of `auto` are read from the file only with ``reuse``."""

    def __init__(self, path, reuse):
        self.path, self.reuse = path and Path(path), reuse
        self.known = json.loads(self.path.read_text()) if self.path and self.path.exists() else {}

    def get(self, label, run):
        if label not in self.known or (label.startswith("auto") and not self.reuse):
            self.known[label] = run()
            if self.path:
                self.path.write_text(json.dumps(self.known))
        return self.known[label]


def auto(problem, budget, seed):
    return sqpkit.solve(problem, max_samples=budget, seed=seed, progress=False).x


def baseline(name, batch, batches="fresh"):
    def solve(problem, budget, seed):
        solver = configure("baseline", {"name": name, "batch_size": batch, "batches": batches})
        return solver.solve(problem, 1e-6, seed, Limits(10**6, budget), lambda x, samples: None).x

    return solve


def cma_es(batch):
    """The distribution's mean, which averages the noise. A generation shares its random numbers."""

    def solve(problem, budget, seed):
        import cma

        box, start, sampler = problem.bounds, problem.bounds.inside(problem.x0), problem.sampler(seed)
        # The package needs two variables, so one that does nothing is added to a single one.
        size, padded = len(start), max(2, len(start))
        lower, upper = np.resize(box.lower, padded), np.resize(box.upper, padded)
        scale = np.minimum(np.maximum(1, np.abs(np.resize(start, padded))), upper - lower)
        options = {"bounds": [list(lower), list(upper)], "CMA_stds": scale, "seed": seed + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy(np.resize(start, padded), 0.3, options)
        while sampler.spent + batch * search.popsize <= budget and "tolx" not in search.stop():
            points = search.ask()
            draws = sampler.combination(0, [x[:size] for x in points], np.eye(len(points)), common=True)
            search.tell(points, list(draws.mean(batch)))
        return box.clip(np.array(search.result.xfavorite[:size]))

    return solve


def simopt_solver(name, **factors):
    def solve(problem, budget, seed):
        from simopt.directory import solver_directory
        from simopt.experiment.run_solver import _run_mrep

        solver = solver_directory[name](fixed_factors=factors)
        return np.array(_run_mrep(solver, Simulator(problem.name).original, seed)[0]["solution"].iloc[-1])

    return solve


def as_plain_callable(problem, budget, seed):
    simulator, rng = Simulator(problem.name), np.random.default_rng(seed)
    return sqpkit.minimize(
        lambda x: simulator.replicate(x, rng.integers(2**40, size=1))[0],
        simulator.start,
        max_samples=budget,
        seed=seed,
        progress=False,
        **simulator.limits(),
    ).x


def simopt(runs, arguments):
    """The share of the gap, from the start to the best point that any run found, that a solver closes."""
    solvers = {
        "auto, seeds": auto,
        "auto, plain": as_plain_callable,
        "ASTRO-DF": simopt_solver("ASTRODF", use_gradients=False),
        "Nelder-Mead": simopt_solver("NELDMD"),
        "CMA-ES": cma_es(3),
        "COBYQA": baseline("cobyqa", 20, "fixed"),
    }
    chosen, table = [label for label in solvers if arguments.solvers in label], {}
    heading("problem", *chosen)
    for name in SimOpt(part=arguments.part).names():
        if arguments.problems not in name:
            continue
        problem, budget = SimOpt().load(name), Simulator(name).budget

        def score(label, solve, seed, problem=problem, budget=budget):
            value = Simulator(problem.name).score
            return runs.get(f"{label}/{problem.name}/{seed}", lambda: value(solve(problem, budget, seed)))

        first = score("start", lambda problem, budget, seed: problem.x0, 0)
        # A long run makes the best known value a mark that the others seldom set.
        score("long", lambda problem, budget, seed: auto(problem, 3 * budget, seed), 100)
        seeds = range(min(arguments.seeds, SLOW_SEEDS) if name in SLOW else arguments.seeds)
        values = {
            label: [score(label, solvers[label], seed) for seed in seeds]
            for label in chosen
            # The others take only bounds, or call the simulator where it cannot run.
            if not problem.constraints.size or label.startswith("auto")
        }
        best = min(value for label, value in runs.known.items() if f"/{name}/" in label)
        table[name] = {label: (first - np.mean(found)) / (first - best) for label, found in values.items()}
        row(name, *(table[name].get(label) for label in chosen))
    for title, names in {
        "mean, bounds only": [name for name in table if len(table[name]) == len(chosen)],
        "mean, held out": [name for name in table if name in SimOpt(part="held-out")],
        "mean": list(table),
    }.items():
        shares = ([table[name].get(label) for name in names] for label in chosen)
        row(title, *(np.mean(column) if column and None not in column else None for column in shares))


def bounded_problems():
    """CUTEst's problems of these names, as formulas, with their least values."""

    def powell(x):
        a, b, c, d = x.reshape(-1, 4).T
        return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    def hs5(x):
        return np.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1

    def hs110(x):
        return np.sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - np.prod(x) ** 0.2

    def arrowhead(x):
        return np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    stated = {
        "ROSENBR": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], None, 0),
        "HS5": (hs5, [0, 0], Bounds([-1.5, -3], [4, 3]), -np.sqrt(3) / 2 - np.pi / 3),
        "POWELLSG": (powell, [3, -1, 0, 1], None, 0),
        "HS45": (lambda x: 2 - np.prod(x) / 120, np.full(5, 2.0), Bounds(0, np.arange(1, 6)), 1),
        "HS110": (hs110, np.full(10, 9.0), Bounds(2.001, 9.999), -45.77846971),
        "ARWHEAD": (arrowhead, np.ones(20), None, 0),
    }
    return [
        (sqpkit.Problem(f, x0, bounds=box, name=name), least) for name, (f, x0, box, least) in stated.items()
    ]


def constrained_problems():
    problems = [sqpkit.load_problem(f"HS{number}") for number in (6, 7, 27, 28, 39, 42, 46, 77, 79, "100LNP")]
    return [(restated(problem, 0), sqpkit.solve(problem, tol=1e-8).fun) for problem in problems]


def noisy(runs, arguments):
    """The share of runs that end feasible to 1e-3 and within one deviation of the noise of the minimum."""
    peers = {"COBYQA": lambda batch: baseline("cobyqa", batch), "CMA-ES": cma_es}
    peers["Nelder-Mead"] = lambda batch: baseline("nelder-mead", batch)
    solvers = {"auto": {1: auto}} | {name: {n: make(n) for n in BATCHES} for name, make in peers.items()}
    heading("calls", "50(d+1)", "500(d+1)", "5000(d+1)")
    for group, problems in {"equalities": constrained_problems(), "bounds": bounded_problems()}.items():
        for label, settings in solvers.items():
            if arguments.solvers not in label or (group == "equalities" and label not in ("auto", "COBYQA")):
                continue
            shares = []
            for calls in (50, 500, 5000):
                solved = [
                    [
                        runs.get(
                            f"{label} {batch}/{problem.name}/{scale}/{calls}/{seed}",
                            lambda *, a=(solve, problem, least, scale, calls, seed): solves(*a),
                        )
                        for problem, least in problems
                        for scale in (0.01, 0.1)
                        for seed in range(arguments.seeds)
                    ]
                    for batch, solve in settings.items()
                    # A peer gets between 50 and 500 values for each variable.
                    if label == "auto" or 50 <= calls / batch <= 500 or (calls, batch) == (50, 10)
                ]
                shares.append(np.mean(solved, axis=1).max())
            row(f"{group}: {label}", *shares)


def solves(solve, problem, least, scale, calls, seed):
    x = solve(sqpkit.with_noise(problem, scale=scale), calls * (problem.dimension + 1), seed)
    rows = problem.constraints
    return bool(
        problem.truth().value(x) - least < scale and np.linalg.norm(rows.values(x) - rows.lower) < 1e-3
    )


def certified(runs, arguments):
    """The calls behind a certified tol = 0.1 on cutest35, from values with normal noise of scale 0.01."""
    problems, found = configure("problems", "cutest35"), []
    for index, member in enumerate(problems.names()):
        exact = problems.load(member)
        problem = sqpkit.with_noise(restated(exact, 0), scale=0.01)
        for seed in range(1000 * index, 1000 * index + arguments.seeds):
            result = sqpkit.solve(problem, tol=0.1, seed=seed, max_samples=MOST_CALLS, progress=False)
            found.append((member, result.success, exact.truth().kkt(result.x) <= 0.1, result.nfev))
    members, claimed, true, calls = map(np.array, zip(*found, strict=True))
    heading("certified and true", "false", "median calls", "90% of runs", "missed")
    row(
        f"{np.sum(claimed & true)}/{len(found)}",
        str(np.sum(claimed & ~true)),
        *(f"{count:,.0f}" for count in np.quantile(calls, [0.5, 0.9])),
        ", ".join(np.unique(members[~(claimed & true)])),
    )


def own_time(runs, arguments):
    """Processor time outside the objective, which here is almost all of it."""
    heading("variables", "calls", "ms a call", "gap closed")
    for size, calls in ((20, 1000), (20, 10_000), (20, 100_000), (100, 10_000)):
        rng, weights = np.random.default_rng(0), np.geomspace(1, 30, size)

        def mean(x, weights=weights):
            return weights @ np.log(np.cosh(x - 1)) + np.sum(np.diff(x) ** 2)

        begun = time.process_time()
        x = sqpkit.minimize(
            lambda x, rng=rng: mean(x) + 0.1 * rng.normal(), np.zeros(size), max_samples=calls
        ).x
        spent = 1e3 * (time.process_time() - begun) / calls
        row(str(size), f"{calls:,}", f"{spent:.2f}", f"{1 - mean(x) / mean(np.zeros(size)):.3%}")


def heading(*titles):
    row(*titles)
    row("---", *["--:"] * (len(titles) - 1))


def row(*cells):
    texts = (cell if isinstance(cell, str) else "" if cell is None else f"{cell:.0%}" for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


if __name__ == "__main__":
    tables = {"simopt": simopt, "noisy": noisy, "certified": certified, "time": own_time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--solvers", default="", help="only the solvers whose label has this text")
    parser.add_argument("--problems", default="", help="only SimOpt's problems whose name has this text")
    parser.add_argument("--part", default="all", help="'tuning' or 'held-out' for that part of SimOpt")
    parser.add_argument("--cache", help="a file that keeps the other solvers' runs")
    parser.add_argument("--reuse", action="store_true", help="take auto's runs from the cache too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables[arguments.table](Runs(arguments.cache, arguments.reuse), arguments)
