"""How often `auto` certifies a true solution, and at what cost. Prints the table of docs/evidence/auto.md.

python tests/benchmarks/auto.py [--seeds 5] [--rows WORD]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize

import sqpkit
from sqpkit.assembly.options import configure

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.auto import restated, samples

TUNED, HELD_OUT = "cutest35", "cutest-holdout"
# label: problem set, law, scale, tol, arguments of `restated`
ROWS = {
    "normal, tol 1e-2": (TUNED, "normal", 0.01, 1e-2, ()),
    "normal, tol 1e-3": (TUNED, "normal", 0.01, 1e-3, ()),
    **{
        f"{law}, tol 1e-3": (TUNED, law, 0.01, 1e-3, ())
        for law in ("t2", "t4", "lognormal", "weibull", "pareto", "cauchy")
    },
    "pareto of shape 1.5, tol 1e-2": (TUNED, {"name": "pareto", "shape": 1.5}, 0.01, 1e-2, ()),
    "normal at scale 1, tol 1e-1": (TUNED, "normal", 1.0, 1e-1, ()),
    "gradients only, normal, tol 1e-3": (TUNED, "normal", 0.01, 1e-3, (1,)),
    "values only, normal, tol 1e-1": (TUNED, "normal", 0.01, 1e-1, (0,)),
    "no noise, tol 1e-6": (TUNED, None, 0.0, 1e-6, ()),
    "objective times 1e4, normal, tol 1e-3": (TUNED, "normal", 0.01, 1e-3, (2, 1e4)),
    "objective, noise and tol times 1e4": (TUNED, "normal", 100.0, 10.0, (2, 1e4)),
    "objective, noise and tol times 1e-4": (TUNED, "normal", 1e-6, 1e-7, (2, 1e-4)),
    "constraints times 1e4, normal, tol 1e-3": (TUNED, "normal", 0.01, 1e-3, (2, 1, 1e4)),
    "constraints times 1e-4, normal, tol 1e-3": (TUNED, "normal", 0.01, 1e-3, (2, 1, 1e-4)),
    "held out, no noise, tol 1e-6": (HELD_OUT, None, 0.0, 1e-6, ()),
    "held out, normal, tol 1e-3": (HELD_OUT, "normal", 0.01, 1e-3, ()),
    "held out, t2, tol 1e-3": (HELD_OUT, "t2", 0.01, 1e-3, ()),
}


def members(name):
    problems = configure("problems", name)
    return [problems.load(member) for member in problems.names()]


def row(label, seeds):
    name, law, scale, tol, form = ROWS[label]
    runs = []
    for index, original in enumerate(members(name)):
        exact = restated(original, *form) if form else original
        truth = (restated(original, 2, *form[1:]) if form else original).truth()
        for repeat in range(seeds if law else 1):
            problem = sqpkit.with_noise(exact, law, scale=scale) if law else exact
            result = sqpkit.solve(problem, tol=tol, seed=1000 * index + repeat)
            runs.append((original.name, result, truth.kkt(result.x) <= tol))
    claimed = sum(result.success for _, result, _ in runs)
    solved = sum(result.success and within for _, result, within in runs)
    missed = sorted({name for name, result, within in runs if not (result.success and within)})
    cost, steps = (
        np.median([measure(result) for _, result, _ in runs]) for measure in (samples, lambda r: r.nit)
    )
    cells = [
        label,
        f"{solved}/{len(runs)}",
        claimed - solved,
        f"{cost:,.0f}",
        f"{steps:g}",
        ", ".join(missed),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def iterations_without_noise():
    """trust-constr gets the same derivatives, and stops at its first iterate truly within 1e-6."""
    counts = []
    for problem in members(TUNED):
        given, rows, truth = problem.objective, problem.constraints, problem.truth()
        constraint = optimize.NonlinearConstraint(
            rows.values,
            rows.lower,
            rows.upper,
            rows.jacobian,
            lambda x, v, rows=rows: rows.curvature(x, v).dense(),
        )
        peer = optimize.minimize(
            given.fun,
            problem.x0.copy(),
            jac=given.jac,
            hess=given.hess,
            constraints=constraint,
            method="trust-constr",
            tol=1e-12,
            callback=lambda x, state, truth=truth: truth.kkt(x) <= 1e-6,
        )
        # Its count includes the start.
        counts.append((sqpkit.solve(problem, tol=1e-6).nit, peer.nit - 1))
    sums, medians = np.sum(counts, axis=0), np.median(counts, axis=0)
    return f"iterations without noise, auto and trust-constr: {sums} in all, {medians} at the median"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rows", default="", help="only the rows whose label has this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | certified and true | false | median samples | median iterations | missed |")
    print("| --- | --: | --: | --: | --: | --- |")
    for label in ROWS:
        if arguments.rows in label:
            print(row(label, arguments.seeds), flush=True)
    print(iterations_without_noise())
