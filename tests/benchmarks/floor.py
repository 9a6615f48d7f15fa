"""The floor on `applied`, and how near to it the exact solution on one sample comes.

python tests/benchmarks/floor.py [PROBLEM ...] [--seeds 15]
"""

import argparse
import math
import warnings

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import sqpkit
from sqpkit.study.reference.optimum import find_optimum
from sqpkit.study.reference.record import find_reference
from sqpkit.study.reporting.gap_tables import figure
from sqpkit_plugins.problems.applied.catalogue import Applied


def solution(problem):
    optimum = find_optimum(problem)
    return optimum.problem.x(optimum.y)


def solved_sample(problem, start, size, rng):
    objective, rows = problem.objective, problem.constraints
    if "finite" in problem.traits:
        drawn = rng.choice(len(objective.data[0]), size, replace=False)
        batch = tuple(table[drawn] for table in objective.data)
    else:
        batch = objective.sampler(rng, size)
    sample = sqpkit.Problem(
        lambda x: objective.value(x, batch).mean(),
        start,
        jac=lambda x: objective.grad(x, batch).mean(axis=0),
        bounds=Bounds(problem.bounds.lower, problem.bounds.upper),
        constraints=[NonlinearConstraint(rows.values, rows.lower, rows.upper, jac=rows.jacobian)]
        * bool(rows.size),
    )
    return solution(sample)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=Applied().names())
    parser.add_argument("--seeds", type=int, default=15)
    arguments = parser.parse_args()
    print("| problem | variables | optimum | C | one sample of 500 a variable, over the floor |")
    print("| --- | --- | --- | --- | --- |")
    for name in arguments.problems:
        problem = sqpkit.load_problem(name)
        reference, size, ratio = find_reference(problem), 500 * problem.dimension, math.nan
        if reference.floor(size) > 0 and "dense" in problem.traits:
            start, truth = solution(problem), problem.truth()
            points = (
                solved_sample(problem, start, size, np.random.default_rng(s)) for s in range(arguments.seeds)
            )
            ratio = np.median([truth.value(x) - reference.optimum for x in points]) / reference.floor(size)
        cells = problem.dimension, f"{reference.optimum:.6g}", figure(reference.constant), figure(ratio)
        print(f"| `{name}` | {' | '.join(map(str, cells))} |", flush=True)
