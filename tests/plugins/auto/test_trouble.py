"""Awkward constraints, and runs that must end honestly without success."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import sqpkit
from sqpkit import Status
from support.auto import nearest_mean, samples
from support.core import failing

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
each_noise = pytest.mark.parametrize("noisy", [False, True], ids=["exact", "noisy"])


def run(x0, rows=(), *, noisy=False, fun=None, jac=None, **options):
    """By default, the point nearest to (1, 2, ...)."""
    target = np.arange(1.0, len(x0) + 1)
    problem = sqpkit.Problem(
        fun or (lambda x: np.sum((x - target) ** 2)),
        x0,
        jac=jac or (None if fun else lambda x: 2 * (x - target)),
        constraints=[{"type": "eq", "fun": row} if callable(row) else row for row in rows],
    )
    return sqpkit.solve(sqpkit.with_noise(problem) if noisy else problem, seed=0, **options)


ON_SPHERE = np.array([1, 2, 3]) / math.sqrt(14)
SOLVABLE = {
    "duplicated": ([0, 0, 1], [lambda x: x @ x - 1, lambda x: x @ x - 1, lambda x: 3 * x @ x - 3], ON_SPHERE),
    "redundant": (
        [0, 1, 0],
        [lambda x: x[0] + x[1] - 1, lambda x: x[1] + x[2] - 1, lambda x: x[0] + 2 * x[1] + x[2] - 2],
        [1, 0, 1],
    ),
    "more than variables": ([3, 3], [lambda x: [x[0] - 1, x[1] - 1, x @ x - 2]], [1, 1]),
    "as many as variables": ([3, 1], [lambda x: [x[0] - x[1], x @ x - 2]], [1, 1]),
    "zero Jacobian at the start": ([0, 0, 0], [lambda x: x @ x - 1], ON_SPHERE),
    "one variable": ([5], [], [1]),
    "one variable, constrained": ([5], [lambda x: x[0] ** 2 - 4], [2]),
    "far away": ([0, 0], [lambda x: x[0] - 1e7], [1e7, 2]),
}
INFEASIBLE = {
    "parallel planes": ([0, 0, 0], [lambda x: x[0] + x[1] - 1, lambda x: x[0] + x[1] - 2], math.sqrt(0.5)),
    "linear": ([0, 0], [LinearConstraint([[1, 1], [1, 1]], [1, 2], [1, 2])], math.sqrt(0.5)),
    "no real root": ([1, 2], [lambda x: x @ x + 1], 1.0),
    "concentric spheres": ([1, 2, 0.3], [lambda x: x @ x - 1, lambda x: x @ x - 4], 1.5 * math.sqrt(2)),
    "distant spheres": (
        [1, 2, 0.3],
        [lambda x: x @ x - 1, lambda x: (x - 3) @ (x - 3) - 1],
        5.75 * math.sqrt(2),
    ),
}


@each_noise
@pytest.mark.parametrize("case", SOLVABLE)
def test_awkward_constraints_are_solved(case, noisy):
    x0, rows, solution = SOLVABLE[case]
    result = run(x0, rows, noisy=noisy)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, solution, atol=2e-3)


@each_noise
def test_a_start_at_the_solution_stays_there(noisy):
    result = run([1, 2], [lambda x: x[0] + x[1] - 3], noisy=noisy)
    assert result.success
    assert noisy or result.nit == 0
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-3)


def test_a_start_where_gradient_and_jacobian_are_both_zero_is_left():
    result = run(
        [0, 0], [lambda x: x @ x - 2], fun=lambda x: x[0] ** 2 + 2 * x[1] ** 2, jac=lambda x: x * [2, 4]
    )
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [math.sqrt(2), 0], atol=1e-3)


@each_noise
@pytest.mark.parametrize("case", INFEASIBLE)
def test_inconsistent_constraints_end_at_the_least_violation(case, noisy):
    x0, rows, least = INFEASIBLE[case]
    result = run(x0, rows, noisy=noisy)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.constr_violation == pytest.approx(least, rel=1e-3)
    assert result.kkt_bound >= least * (1 - 1e-9)


@each_noise
@pytest.mark.parametrize(
    ("fun", "jac", "rows"),
    [
        (lambda x: -x[0], lambda x: [-1, 0], [lambda x: x[0] - x[1]]),
        (lambda x: -x @ x, lambda x: -2 * x, []),
        (lambda x: -np.exp(x[0]) + x[1] ** 2, lambda x: [-np.exp(x[0]), 2 * x[1]], []),
    ],
)
def test_unbounded_problems_are_named(fun, jac, rows, noisy):
    result = run([1, 1], rows, fun=fun, jac=jac, noisy=noisy)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert result.nit < 100


@each_noise
def test_a_wrong_gradient_stalls_and_the_message_says_to_check_it(noisy):
    result = run([3, 3], fun=lambda x: x @ x, jac=lambda x: -2 * x, noisy=noisy)
    assert result.status == Status.STALLED
    assert "sqpkit check" in result.message


@each_noise
@pytest.mark.parametrize("broken", ["fun", "jac"])
def test_nan_at_a_trial_point_is_stepped_around(broken, noisy):
    functions = {"fun": lambda x: np.sum(10 * x - np.log(np.abs(x))), "jac": lambda x: 10 - 1 / x}
    sound = functions[broken]
    functions[broken] = lambda x: sound(x) * (1 if (x > 0).all() else np.nan)
    result = run([3, 5], noisy=noisy, **functions)
    assert result.success
    assert "not finite" in " ".join(result.history["step"])
    np.testing.assert_allclose(result.x, 0.1, atol=1e-4)


@each_noise
def test_a_minimum_at_the_edge_of_the_domain_fails_with_advice(noisy):
    result = run([3], fun=lambda x: np.sqrt(x[0]) + x[0], jac=lambda x: 0.5 / np.sqrt(x) + 1, noisy=noisy)
    assert result.status == Status.EVALUATION_FAILED
    assert "bounds" in result.message


def test_a_few_nan_samples_are_never_averaged_or_dropped():
    objective = nearest_mean(
        lambda rng, n: np.where(rng.random((n, 1)) < 5e-4, np.nan, rng.normal(size=(n, 2)))
    )
    result = sqpkit.minimize(objective, [9.0, 9.0], tol=1e-2, seed=0)
    assert result.status == Status.EVALUATION_FAILED
    assert re.search(r"NaN or infinite for \d+ of \d+ samples", result.message)
    assert np.isfinite(result.x).all()


def test_a_spent_budget_says_what_the_tolerance_needs():
    problem = sqpkit.with_noise(sqpkit.load_problem("HS48"))
    result = sqpkit.solve(problem, tol=1e-4, seed=0, max_samples=5000)
    assert (result.status, result.success) == (Status.MAX_SAMPLES, False)
    assert samples(result) <= 5000
    assert problem.truth().kkt(result.x) <= result.kkt_bound < 0.02
    needed = float(re.search(r"needs about (\S+) samples", result.message)[1])
    finished = sqpkit.solve(problem, tol=1e-4, resume=result)
    assert finished.success
    assert 1 / 4 < samples(finished) / needed < 4


def test_the_default_budget_ends_a_hopeless_run():
    result = sqpkit.solve(sqpkit.with_noise(sqpkit.load_problem("HS48")), tol=1e-9, seed=0)
    assert result.status == Status.MAX_SAMPLES
    assert samples(result) <= 10**7


def test_irreducible_noise_counts_in_the_bound_or_ends_the_run():
    def solve(level):
        noisy = sqpkit.with_noise(problem, irreducible=sqpkit.Irreducible(gradient=level, per_entry=False))
        return sqpkit.solve(noisy, tol=1e-2, seed=0)

    problem = sqpkit.load_problem("HS7")
    small = solve(4e-3)
    assert small.success
    assert max(4e-3, problem.truth().kkt(small.x)) <= small.kkt_bound
    with pytest.warns(sqpkit.NoiseFloorWarning):
        large = solve(5e-2)
    assert (large.status, large.success) == (Status.NOISE_FLOOR, False)
    assert problem.truth().kkt(large.x) <= large.kkt_bound < 0.3


def test_rounding_in_differenced_values_is_a_noise_floor():
    result = run([5, 5], fun=lambda x: 1e14 + x @ x, tol=1e-6)
    assert (result.status, result.success) == (Status.NOISE_FLOOR, False)
    assert "differencing" in result.message


@pytest.mark.parametrize(
    ("error", "status"),
    [(KeyboardInterrupt(), Status.INTERRUPTED), (OSError("gone"), Status.EVALUATION_FAILED)],
)
def test_a_broken_run_is_kept_and_can_be_finished(error, status):
    objective = nearest_mean(lambda rng, n: 0.05 * rng.normal(size=(n, 2)))
    objective.grad = failing(objective.grad, error, at_call=25)
    broken = sqpkit.minimize(objective, [9.0, 9.0], seed=0)
    assert (broken.status, broken.success) == (status, False)
    assert np.linalg.norm(broken.x) < 9
    finished = sqpkit.minimize(objective, [9.0, 9.0], resume=broken)
    assert finished.success
    assert np.linalg.norm(finished.x) <= 1e-3


def test_the_reported_value_is_measured_also_when_the_budget_is_spent():
    problem = sqpkit.with_noise(sqpkit.Problem(lambda x: 5 + np.sum(x**4), [1.0, 2.0]), scale=0.1)
    result = sqpkit.solve(problem, tol=1e-4, seed=0, max_samples=40_000)
    assert result.status == Status.MAX_SAMPLES
    assert result.fun == pytest.approx(5 + np.sum(result.x**4), abs=0.02)
    assert result.history["fun"][-1] == pytest.approx(5, abs=0.15)
