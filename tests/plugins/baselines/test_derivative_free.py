import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits

CENTRE = np.array([2.0, 1.0, -3.0])
each_solver = pytest.mark.parametrize("name", ["cobyqa", "nelder-mead"])


def solve(name, problem, most=None, **options):
    baseline = configure("baseline", {"name": name, **options})
    return baseline.solve(problem, 1e-6, 0, Limits(max_samples=most), lambda x, samples: None)


def distance(x):
    return (x - CENTRE) @ (x - CENTRE) / 2


@each_solver
@pytest.mark.parametrize(
    ("given", "solution"),
    [
        ({}, CENTRE),
        ({"bounds": [(None, 0.8), (0, None), (-5, 5)]}, [0.8, 1, -3]),
        ({"constraints": LinearConstraint([1, 0, 0], ub=1.5), "x0": [1.0, 0.5, -2]}, [1.5, 1, -3]),
    ],
)
def test_exact_problems_reach_the_closed_form(name, given, solution):
    claim = solve(name, sqpkit.Problem(distance, **{"x0": np.full(3, 0.5), **given}))
    assert claim.success
    assert claim.x == pytest.approx(solution, abs=1e-3)


@each_solver
def test_a_spent_budget_returns_the_best_point_so_far(name):
    problem = sqpkit.with_noise(sqpkit.Problem(distance, np.ones(3)))
    claim = solve(name, problem, 205, batch_size=10)
    assert (claim.success, claim.samples) == (False, 200)
    assert distance(claim.x) < distance(problem.x0) - 0.5
