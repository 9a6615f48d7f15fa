"""How often ``x +- 1.96 x_error`` holds the solution. For docs/evidence/error-bars.md.

python tests/benchmarks/error_bars.py [PROBLEM ... | tuning | held-out] [--seeds 20] [--first-seed 0]
python tests/benchmarks/error_bars.py --others

The first form runs `auto` on the smooth problems of `applied`: to two budgets, and to a certificate. A
variable that lies on a bound at the solution is counted apart, as its interval nearly always holds. The
second runs the published presets, a black box and values alone on small problems with added noise.
"""

import argparse
import time
import warnings

import numpy as np

import sqpkit
from sqpkit.study.reference.optimum import find_optimum
from sqpkit_plugins.problems.applied.catalogue import Applied

QUANTILE = 1.96
SMALLER, LARGER = 500, 5000
"""Budgets, in samples a variable."""
LARGE, FEWER_SEEDS = 300, 10
"""Beyond so many variables, one budget and a tenth of the seeds give as many intervals."""
ON_BOUND = 1e-6
SMALL = ("HS7", "HS28", "HS42", "HS48", "HS77", "HS79")
"""Members of `cutest35` with one regular solution near the start."""
PRESETS = ("tr-ssqp", "tr-ssqp2", "step-search", "stochastic-sqp", "tr-stosqp")


def solution(problem):
    """The minimum, which variables are off their bounds there, and the least value."""
    with warnings.catch_warnings(action="ignore"):
        optimum = find_optimum(problem)
    box = optimum.problem.box
    free = np.minimum(optimum.y - box.lower, box.upper - optimum.y) > ON_BOUND
    return optimum.problem.x(optimum.y), free, optimum.value


def percent(hits):
    return f"{100 * np.mean(hits):.1f}" if np.size(hits) else "-"


class Scores:
    """The runs of one row of the table, or of several."""

    def __init__(self):
        self.free, self.held, self.ratios, self.values, self.gaps, self.noted = [], [], [], [], [], []

    def add(self, result, problem, best, free, least):
        misses, value = np.abs(result.x - best), problem.truth().value(result.x)
        # The reference is itself off a bound by rounding.
        covered = misses <= QUANTILE * result.x_error + 1e-9 * np.abs(best).max() * ~free
        self.free.append(np.mean(covered[free]))
        self.held += list(covered[~free])
        self.ratios += list(misses[free] / np.maximum(result.x_error[free], 1e-300))
        if result.fun_error > 0:
            self.values.append(abs(result.fun - value) <= QUANTILE * result.fun_error)
        if np.isfinite(result.gap_bound):
            self.gaps.append(value - least <= result.gap_bound)
        self.noted.append(bool(result.error_note))

    def cells(self):
        error = 100 * np.std(self.free) / np.sqrt(len(self.free))
        # The median of a normal variable's size is 0.674 deviations.
        width = f"{0.674 / np.median(self.ratios):.2f}"
        rest = (
            percent(self.held),
            percent(self.values),
            percent(self.gaps),
            f"{100 * np.mean(self.noted):.0f}",
        )
        return len(self.free), f"{percent(self.free)} +- {error:.1f}", width, *rest


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def head(*first):
    names = [
        *first,
        "runs",
        "x covered, %",
        "width over the right one",
        "on a bound, %",
        "fun, %",
        "gap, %",
        "noted, %",
    ]
    line(*names)
    line(*["---"] * len(names))


def applied(names, seeds):
    head("problem", "ending")
    for name in names:
        problem = sqpkit.load_problem(name)
        size, reference = problem.dimension, solution(problem)
        endings = {f"{SMALLER} d": {"max_samples": SMALLER * size, "tol": 1e-12}}
        if size <= LARGE:
            # Many passes over a table solve it more exactly than the reference is known.
            if LARGER * size < problem.sampler().population:
                endings[f"{LARGER} d"] = {"max_samples": LARGER * size, "tol": 1e-12}
            # A tolerance that takes about as many samples as the larger budget.
            pilot = sqpkit.solve(problem, seed=10**6, **endings[f"{SMALLER} d"])
            endings["certified"] = {"tol": pilot.kkt_bound / 4, "max_samples": 20 * LARGER * size}
        for label, keywords in endings.items():
            scores = Scores()
            for seed in seeds[:: FEWER_SEEDS if size > LARGE else 1]:
                scores.add(sqpkit.solve(problem, seed=seed, **keywords), problem, *reference)
            line(f"`{name}`", label, *scores.cells())


def values_alone(exact, seed):
    rng, truth, rows = np.random.default_rng(seed), exact.truth(), exact.constraints
    equalities = {"type": "eq", "fun": lambda x: rows.values(x) - rows.lower, "jac": rows.jacobian}
    noisy = sqpkit.Problem(
        lambda x: truth.value(x) + 0.01 * rng.standard_normal(), exact.x0, constraints=equalities, exact=exact
    )
    return noisy, sqpkit.solve(noisy, seed=seed, max_samples=200 * (exact.dimension + 1))


def others(seeds):
    def with_gradients(method, **keywords):
        def run(exact, seed):
            noisy = sqpkit.with_noise(exact, "normal", scale=0.1)
            return noisy, sqpkit.solve(noisy, method, seed=seed, **keywords)

        return run

    runs = {f"`{preset}`": with_gradients(preset, tol=0.02, max_iter=300) for preset in PRESETS}
    runs["`auto`, independent noise"] = with_gradients("auto", tol=0.005)
    runs["`auto`, values alone"] = values_alone
    problems = [(exact := sqpkit.load_problem(name), solution(exact)) for name in SMALL]
    head("method")
    for label, run in runs.items():
        scores = Scores()
        for exact, (best, _, least) in problems:
            # The constraints alone fix some variables.
            basis = exact.point(best).geometry.basis
            for seed in seeds:
                noisy, result = run(exact, seed)
                scores.add(result, noisy, best, np.linalg.norm(basis, axis=1) > ON_BOUND, least)
        scores.held = []
        line(label, *scores.cells())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=["all"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--others", action="store_true")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if arguments.others:
        others(seeds)
    else:
        parts = ("all", "tuning", "held-out")
        names = [
            Applied(part=word, smooth=True).names() if word in parts else [word]
            for word in arguments.problems
        ]
        applied([name for group in names for name in group], seeds)
    print(f"\n{time.process_time():.0f} s of processor time.")


if __name__ == "__main__":
    main()
