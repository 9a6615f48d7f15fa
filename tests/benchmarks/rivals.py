"""The figures of docs/evidence/oracles.md and docs/comparing/rivals.md.

python tests/benchmarks/rivals.py [--quick] [PART ...]
"""

import argparse
import os
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

import sqpkit
from sqpkit.assembly.options import configure

TOLERANCES = (1e-2, 1e-3, 1e-4)
ESTIMATORS = ("mean", "median-of-means", "median", "trimmed-mean", "catoni")
WELL_CONDITIONED = 100


def problems(quick):
    names = list(configure("problems", "cutest35").names())
    return [sqpkit.load_problem(name) for name in (names[::7] if quick else names)]


def first_hits(problem, method, tolerances, **arguments):
    """The iteration and the samples at which the true residual is first within each tolerance."""
    truth, hits = problem.truth(), {}

    def watch(state):
        if state.accepted and state.constr_violation <= tolerances[0]:
            residual = truth.kkt(state.point)
            for tol in tolerances:
                if residual <= tol:
                    hits.setdefault(tol, (state.nit, state.samples))

    variant = sqpkit.Variant(method, stopping="true-kkt")
    sqpkit.solve(problem, variant, tol=tolerances[-1], callback=watch, **arguments)
    return hits


def report(label, method, members, *, seeds, max_iter, law="normal", tolerances=TOLERANCES):
    """Print a row: for each tolerance the share of runs that reach it, and their median cost."""
    runs = [
        (exact.name, first_hits(sqpkit.with_noise(exact, law), method, tolerances, seed=s, max_iter=max_iter))
        for exact in members
        for s in range(seeds)
    ]
    print(f"{label}: {len(runs)} runs of at most {max_iter} iterations")
    for tol in tolerances:
        costs = [hits[tol] for _, hits in runs if tol in hits]
        iterations, samples = np.median(costs, axis=0) if costs else (np.nan, np.nan)
        missed = " ".join(dict.fromkeys(name for name, hits in runs if tol not in hits))
        print(
            f"  {tol:.0e}  {len(costs) / len(runs):4.0%}  {iterations:6.0f} iterations  {samples:.1e} samples"
            f"  missed: {missed or 'none'}",
            flush=True,
        )


def condition(problem):
    """The condition number of the KKT matrix at the solution that tr-ssqp2 finds without noise."""
    variant = sqpkit.Variant("tr-ssqp2", stopping="true-kkt")
    result = sqpkit.solve(problem, variant, tol=1e-6, max_iter=500, seed=0)
    x, rows = result.x, problem.constraints
    hessian = (problem.truth().hessian(x) + rows.curvature(x, result.multipliers)).dense()
    jacobian = rows.jacobian(x)
    return np.linalg.cond(np.block([[hessian, jacobian.T], [jacobian, np.zeros((rows.size, rows.size))]]))


def estimators(quick):
    size, repeats = 1000, 200 if quick else 4000
    laws = ("normal", "t2", "pareto", "cauchy")
    print(f"99th percentile of the error, {size} samples at scale 1, {repeats} estimates")
    print(f"{'':16}" + "".join(f"{law:>9}" for law in laws))
    zero = sqpkit.Problem(lambda x: 0.0, [0.0])
    for name in ESTIMATORS:
        estimator, cells = configure("estimator", name), []
        for law in laws:
            sampler = sqpkit.with_noise(zero, law, scale=1).sampler(0)
            errors = [
                estimator(sampler.values(zero.x0), size, with_error=False).value for _ in range(repeats)
            ]
            cells.append(f"{np.quantile(np.abs(errors), 0.99):9.3g}")
        print(f"{name:16}" + "".join(cells))


def step_search(quick):
    report("step-search", "step-search", problems(quick), seeds=2, max_iter=200 if quick else 5000)


def parts(quick):
    for preset, change in (
        ("tr-ssqp", {}),
        ("tr-ssqp", {"hessian": "bfgs"}),
        ("tr-ssqp", {"acceptance": "non-monotone"}),
        ("tr-ssqp", {"radius": "ratio"}),
        ("step-search", {"hessian": "bfgs"}),
        ("step-search", {"hessian": "averaged"}),
    ):
        variant = sqpkit.Variant(preset, **change)
        most = 100 if quick else 1000
        report(variant.name, variant, problems(quick), seeds=2, max_iter=most, tolerances=(1e-3,))


def differences(quick):
    for options in ({"widen": False}, {}, {"central": True}):
        method = {
            "preset": "tr-ssqp",
            "hessian": "identity",
            "oracle": {"name": "finite-difference", **options},
        }
        most = 50 if quick else 500
        report(
            f"finite-difference {options}", method, problems(quick), seeds=2, max_iter=most, tolerances=(0.1,)
        )


def objective_free(quick):
    members = problems(quick)
    easy = [problem for problem in members if condition(problem) <= WELL_CONDITIONED]
    others = [problem for problem in members if problem not in easy]
    print("well conditioned:", *(problem.name for problem in easy))
    for preset, label, group, most in (
        ("stochastic-sqp", "well conditioned", easy, 10_000),
        ("stochastic-sqp", "others", others, 10_000),
        ("tr-stosqp", "well conditioned", easy, 100_000),
        ("tr-stosqp", "others", others, 100_000),
        (sqpkit.Variant("tr-stosqp", step="trust-region"), "well conditioned", easy, 100_000),
    ):
        most = 300 if quick else most
        label = f"{sqpkit.Variant(preset).name}, {label}"
        report(label, preset, group, seeds=1, max_iter=most, tolerances=TOLERANCES[:2])


def cauchy(quick):
    for estimator in ("mean", "median"):
        method, most = {"preset": "tr-ssqp", "oracle.estimator": estimator}, 30 if quick else 5000
        report(
            f"Cauchy noise, {estimator}",
            method,
            problems(quick),
            seeds=2,
            max_iter=most,
            law="cauchy",
            tolerances=(1e-3,),
        )


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (estimators, step_search, parts, differences, objective_free, cauchy)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="few problems and iterations, for a first look")
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    for name in given.parts or PARTS:
        began = time.process_time()
        PARTS[name](given.quick)
        print(f"({name}: {time.process_time() - began:.0f} s of CPU)\n", flush=True)
