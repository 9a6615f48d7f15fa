"""The figures of docs/evidence/auto.md: the Hock-Schittkowski problems with bounds or inequalities.

python tests/benchmarks/inequalities.py [--quick] [--cache FILE] [--noise LAW ...] [SOLVER ...]
"""

import argparse
import json
import os
import sys
import time
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from scipy.optimize import NonlinearConstraint, brentq

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits
from support.kkt import score

OWN = ("auto", "tr-ssqp", "tr-ssqp2")
PEERS = ("slsqp", "trust-constr", "ipopt")
TOLERANCES = {"none": 1e-5, "normal": 1e-2, "t2": 1e-2}
MAX_ITER, CPU_SECONDS = 500, 5
TIGHTER = {"slsqp": 1e-3, "trust-constr": 1e-9, "ipopt": 1e-3}
"""Factors on tol where the functions are repeatable. Peers judge scaled residuals, and trust-constr's gtol
stops it at a large barrier weight."""


class HeatedRod:
    """The constraint of HS88 to HS92 in array operations. S2MPJ's loops take up to 0.2 s an evaluation."""

    def __init__(self, size):
        self.size, ends = size, np.pi * np.arange(30)
        roots = np.array([brentq(lambda m: m * np.sin(m) - np.cos(m), a, a + 1.5, xtol=1e-15) for a in ends])
        sine, cosine = np.sin(roots), np.cos(roots)
        amplitudes = 2 * sine / (roots + sine * cosine)
        overlaps = sum(np.sinc((roots[:, None] + sign * roots) / np.pi) for sign in (1, -1)) / 2
        self.rates, self.linear = roots**2, 2 * amplitudes * (cosine - sine / roots)
        self.quadratic = overlaps * np.outer(amplitudes * self.rates, amplitudes * self.rates)
        self.signs = (-1.0) ** np.arange(size + 1) * np.array([1, *[2] * (size - 1), 1])

    def derivatives(self, x):
        unused, x = (0, len(x) - self.size), x[: self.size]
        tails = np.append(np.cumsum(x[::-1] ** 2)[::-1], 0)
        terms = self.signs * np.exp(-np.outer(self.rates, tails))
        modes, sums = -terms.sum(axis=1) / self.rates, np.cumsum(terms, axis=1)[:, :-1]
        slopes, pull = 2 * sums * x, self.linear + 2 * self.quadratic @ modes
        earlier = np.minimum.outer(np.arange(len(x)), np.arange(len(x)))
        bend = np.diag(2 * pull @ sums) - 4 * np.outer(x, x) * (pull * self.rates @ sums)[earlier]
        value = 2 / 15 + self.linear @ modes + modes @ self.quadratic @ modes
        hessian = bend + 2 * slopes.T @ self.quadratic @ slopes
        return value, np.pad(pull @ slopes, unused), np.pad(hessian, unused)

    def replace_in(self, problem):
        """The same problem with this constraint, which is checked against the original."""
        rows, x = problem.constraints, problem.x0 * np.linspace(0.6, 1.3, problem.dimension)
        value, slope, bend = self.derivatives(x)
        sign = np.sign(rows.jacobian(x)[0] @ slope)
        assert np.allclose(sign * (value - 1e-4), rows.values(x), rtol=1e-9, atol=0)
        assert np.allclose(sign * slope, rows.jacobian(x)[0], rtol=1e-8, atol=1e-13)
        assert np.allclose(sign * bend, rows.curvature(x, np.ones(1)).dense(), rtol=1e-8, atol=1e-13)
        fast = NonlinearConstraint(
            lambda x: sign * (self.derivatives(x)[0] - 1e-4),
            rows.lower,
            rows.upper,
            jac=lambda x: sign * self.derivatives(x)[1],
            hess=lambda x, weights: sign * weights[0] * self.derivatives(x)[2],
        )
        f = problem.objective
        return sqpkit.Problem(f.fun, problem.x0, jac=f.jac, hess=f.hess, constraints=fast, name=problem.name)


def load(name):
    problem = sqpkit.load_problem(name)
    if name not in ("HS88", "HS89", "HS90", "HS91", "HS92"):
        return problem
    # S2MPJ gives each six variables, of which the constraint uses the first few.
    return HeatedRod(np.count_nonzero(problem.constraints.jacobian(problem.x0))).replace_in(problem)


def run(problem, solver, law, seed):
    """One run: whether it claims success, its true residual and objective, its iterations and samples."""
    name, _, batches = solver.partition("/")
    subject = problem if law == "none" else sqpkit.with_noise(problem, law, scale=0.01)
    tol, deadline = TOLERANCES[law], time.process_time() + CPU_SECONDS

    def watch(*_):
        if time.process_time() > deadline:
            raise StopIteration

    try:
        if name in OWN:
            end = sqpkit.solve(subject, name, tol=tol, seed=seed, max_iter=MAX_ITER, callback=watch)
            samples = end.nfev + end.njev + end.nhev
        else:
            factor = 1.0 if batches == "fresh" else TIGHTER[name]
            peer = configure("baseline", {"name": name, "batches": batches or "fixed", "tol_factor": factor})
            end = peer.solve(subject, tol, seed, Limits(MAX_ITER), watch)
            samples = end.samples
        residual, value = score(problem, end.x), problem.truth().value(problem.bounds.clip(end.x))
    except (ValueError, ArithmeticError, sqpkit.ProblemError) as error:
        if name in OWN:
            raise
        print(f"{solver} failed on {problem.name}: {error!r:.100}", file=sys.stderr)
        return [False, np.inf, np.inf, 0, 0]
    return [bool(end.success), float(residual), float(value), end.nit, samples]


def table_row(solver, law, runs):
    claimed, residuals, _, iterations, samples = map(np.array, zip(*runs.values(), strict=True))
    within = residuals <= TOLERANCES[law]
    figures = (
        f"{within.sum()}/{len(runs)}",
        (claimed & within).sum(),
        f"{(claimed & ~within).sum()}/{claimed.sum()}",
        f"{np.median(iterations[within]):.0f}",
        f"{np.median(samples[within]):.2g}",
    )
    missed = [name for name, good in zip(runs, within, strict=True) if not good]
    return " | ".join(map(str, ("", law, solver, *figures, " ".join(missed) if len(missed) < 12 else "")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", default=[*OWN, *PEERS])
    parser.add_argument("--noise", nargs="*", default=list(TOLERANCES), choices=list(TOLERANCES))
    parser.add_argument("--quick", action="store_true", help="every ninth problem")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps finished runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    names = list(configure("problems", "hock-schittkowski").names())
    problems = {name: load(name) for name in names[:: 9 if arguments.quick else 1]}
    path = arguments.cache and arguments.cache.resolve()
    cache = json.loads(path.read_text()) if path and path.exists() else {"version": 1}
    print(" | noise | solver | within tol | and claimed | false claims | iterations | samples | missed")
    for law in arguments.noise:
        for base in arguments.solvers:
            for solver in [base] if base in OWN or law == "none" else [f"{base}/fresh", f"{base}/fixed"]:
                kept = cache.setdefault(f"{law} {solver}", {})
                for name in problems.keys() - kept.keys():
                    kept[name] = run(problems[name], solver, law, names.index(name))
                if path:
                    path.write_text(json.dumps(cache))
                print(table_row(solver, law, {name: kept[name] for name in problems}), flush=True)


if __name__ == "__main__":
    main()
