"""Default runs on problems restated in other units. Prints the tables of docs/evidence/units.md.

python tests/benchmarks/units.py exact [--derivatives 2 1 0] [--part tuning|held-out|all] [--scalings 0 1 ...]
python tests/benchmarks/units.py noisy [--part ...] [--scalings ...]
python tests/benchmarks/units.py bounds [--scalings SEED ...]

Every third problem is held out. Scaling 0 is the problem as stated, and each other number seeds the factors.
"""

import argparse
import json
import sys
import time
import warnings
import zlib
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from inequalities import load
from scipy import optimize

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits
from sqpkit.study.reference.optimum import find_optimum
from sqpkit_plugins.problems.applied.catalogue import Applied
from support.auto import samples
from support.units import Restated, violation

GAP, VIOLATION = 1e-5, 1e-6
SECONDS = 3
"""Of processor time. A run that takes longer counts as unsolved."""
NOISE, RTOL = 0.1, 1e-3


def members(collection, arguments):
    names = list(configure("problems", collection).names())
    kept = {"tuning": (0, 1), "held-out": (2,), "all": (0, 1, 2)}[arguments.part]
    names = [name for index, name in enumerate(names) if index % 3 in kept][:: arguments.every]
    return [load(name) for name in names if not arguments.only or name in arguments.only]


def restated(problem, scaling):
    rng = np.random.default_rng([scaling, zlib.crc32(problem.name.encode())])
    return Restated.at_random(problem, rng) if scaling else Restated(problem)


def solve(problem, **keywords):
    deadline = time.process_time() + SECONDS

    def watch(_):
        if time.process_time() > deadline:
            raise StopIteration

    return sqpkit.solve(problem, callback=watch, **{"seed": 0, **keywords})


def ipopt_value(problem, cache):
    """Ipopt's minimum from the same start, in the original units; NaN if it finds none."""
    if problem.name not in cache:
        end = configure("baseline", "ipopt").solve(problem, 1e-9, 0, Limits(300), lambda *_: None)
        feasible = violation(problem, x := problem.bounds.clip(end.x)) <= VIOLATION
        cache[problem.name] = problem.truth().value(x) if feasible else np.nan
    return cache[problem.name]


def polished_value(problem, x):
    """The least feasible value that SLSQP meets from x, in the original units."""
    f, rows, box = problem.objective, problem.constraints, problem.bounds
    least = [f.fun(x)]

    def note(point):
        if violation(problem, point := box.clip(point)) <= VIOLATION / 100:
            least.append(f.fun(point))

    given = optimize.NonlinearConstraint(rows.values, rows.lower, rows.upper, rows.jacobian)
    end = optimize.minimize(
        f.fun,
        x,
        jac=f.jac,
        bounds=optimize.Bounds(box.lower, box.upper),
        constraints=given if rows.size else (),
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 60},
    )
    note(end.x)
    return np.nanmin(least)


def verdict(problem, x, cache):
    """ "same" at Ipopt's value or lower, "other" at another local minimum, else "off"."""
    if violation(problem, x) > VIOLATION:
        return "off"
    value, first = problem.truth().value(x), problem.truth().value(problem.start().x)

    def near(best):
        return abs(value - best) <= GAP * max(abs(best), min(1.0, abs(first - best)), 1e-9)

    if near(best := ipopt_value(problem, cache)):
        return "same"
    return "off" if not near(polished_value(problem, x)) else "other" if value > best else "same"


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def exact(arguments, cache):
    line(
        "set",
        "derivatives",
        "runs",
        "solved",
        "at another minimum",
        "misleading",
        "iterations",
        "samples",
        "unsolved",
    )
    line(*["---"] * 9)
    for collection in arguments.sets:
        problems = members(collection, arguments)
        for derivatives in arguments.derivatives:
            runs = []
            for problem, scaling in ((each, scaling) for each in problems for scaling in arguments.scalings):
                form = restated(problem, scaling)
                result = solve(form.problem(derivatives), tol=arguments.tol)
                found = verdict(problem, form.x(result), cache) if result.success else result.status.value
                runs.append((problem.name, found, result.nit, samples(result)))
            names, found, steps, costs = zip(*runs, strict=True)
            solved = found.count("same") + found.count("other")
            missed = [f"{n} ({f})" for n, f in zip(names, found, strict=True) if f not in ("same", "other")]
            figures = f"{solved} ({solved / len(runs):.0%})", found.count("other"), found.count("off")
            line(
                collection,
                derivatives,
                len(runs),
                *figures,
                np.median(steps),
                np.median(costs),
                ", ".join(missed),
            )


def noisy(arguments, cache):
    line(
        "set",
        "noise",
        "runs",
        "successes",
        "gap over gap_bound",
        "unscaled samples",
        "median ratio",
        "within 3",
        "over 3",
    )
    line(*["---"] * 9)
    for collection in arguments.sets:
        problems = members(collection, arguments)
        for paired in arguments.paired:
            runs = []
            for problem in problems:
                plain = solve(Restated(problem).noisy(NOISE, paired=paired), rtol=RTOL)
                for scaling in arguments.scalings if plain.success else ():
                    form = restated(problem, scaling)
                    result = solve(form.noisy(NOISE, paired=paired), rtol=RTOL, seed=scaling)
                    ratio = samples(result) / samples(plain) if result.success else np.inf
                    gap = result.success and gap_at(problem, form.x(result), cache) * form.objective
                    runs.append((problem.name, result.success, gap > result.gap_bound, samples(plain), ratio))
            names, successes, false, costs, ratios = map(np.array, zip(*runs, strict=True))
            over = ", ".join(f"{n} ({r:.2g})" for n, r in zip(names, ratios, strict=True) if r > 3)
            figures = successes.sum(), false.sum(), np.median(costs), f"{np.median(ratios):.2f}"
            line(
                collection,
                "paired" if paired else "independent",
                len(runs),
                *figures,
                f"{np.mean(ratios <= 3):.0%}",
                over,
            )


def gap_at(problem, x, cache):
    return problem.truth().value(x) - polished_value(problem, x)


def bounds(arguments, cache):
    """How often gap_bound holds on the smooth problems of `applied`, and by how much it overstates."""
    line(
        "problem",
        "ending",
        "runs",
        "holds",
        "median bound over gap",
        "successes",
        "gap within rtol",
        "samples",
    )
    line(*["---"] * 8)
    held = {}
    for name in Applied(smooth=True).names():
        problem = sqpkit.load_problem(name)
        if (arguments.only and name not in arguments.only) or problem.dimension > arguments.largest:
            continue
        truth, optimum = problem.truth(), find_optimum(problem)
        best = truth.value(optimum.problem.x(optimum.y))
        decrease = abs(truth.value(problem.start().x) - best)
        endings = {"500 d samples": {"max_samples": 500 * problem.dimension}, "rtol 1e-2": {"rtol": 1e-2}}
        for label, keywords in endings.items():
            results = [solve(problem, seed=seed, **keywords) for seed in arguments.scalings]
            gaps, limits = np.array([(truth.value(r.x) - best, r.gap_bound) for r in results]).T
            held.setdefault(label, []).extend(gaps <= limits)
            ratio, cost = np.median(limits / np.maximum(gaps, 1e-300)), np.median(list(map(samples, results)))
            successes, within = sum(r.success for r in results), np.sum(gaps <= 1e-2 * decrease)
            line(
                name,
                label,
                len(gaps),
                np.sum(gaps <= limits),
                f"{ratio:.2g}",
                successes,
                within,
                f"{cost:.2g}",
            )
    print({label: f"{sum(hits)} of {len(hits)}" for label, hits in held.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=["exact", "noisy", "bounds"])
    parser.add_argument("--sets", nargs="*", default=["cutest35", "hock-schittkowski"])
    parser.add_argument("--part", default="all", choices=["tuning", "held-out", "all"])
    parser.add_argument("--every", type=int, default=1, help="take only every so many of the problems")
    parser.add_argument("--only", nargs="*", help="only these problems")
    parser.add_argument("--derivatives", nargs="*", type=int, default=[2, 1, 0])
    parser.add_argument("--paired", nargs="*", type=int, default=[1, 0])
    parser.add_argument("--scalings", nargs="*", type=int, default=[101])
    parser.add_argument("--largest", type=int, default=10**6, help="the most variables, for bounds")
    parser.add_argument("--tol", type=float, help="an explicit tol, for comparison")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps Ipopt's minima")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    path = arguments.cache
    cache = json.loads(path.read_text()) if path and path.exists() else {}
    {"exact": exact, "noisy": noisy, "bounds": bounds}[arguments.table](arguments, cache)
    if path:
        path.write_text(json.dumps(cache))
    print(f"\n{time.process_time():.0f} s of processor time.")


if __name__ == "__main__":
    main()
