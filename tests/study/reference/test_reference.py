import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import sqpkit
from sqpkit.study.reference.record import find_reference
from support.studies import bowl

pytestmark = pytest.mark.filterwarnings("ignore")

CURVATURE = np.array([[4.0, 1, 0, 0, 1], [1, 3, 1, 0, 0], [0, 1, 2, 0, 0], [0, 0, 0, 1, 0], [1, 0, 0, 0, 5]])
ROOT = np.tril(np.arange(1.0, 26).reshape(5, 5)) / 10
SOLUTION = np.array([1.0, 2, -1, 0.5, 0])
# An equality, an inequality at its upper limit, one that is inactive, and the last variable's lower bound.
NORMALS = np.array([[1.0, 1, 1, 1, 1], [1, -1, 0, 2, 0], [0, 1, 1, 0, 0], [0, 0, 0, 0, 1]])
MULTIPLIERS = np.array([0.7, 2.0, 0, -1.5])


def designed(units=1.0, size=1.0, row_unit=1.0, means=False):
    """A quadratic with the value 3 at SOLUTION, whose gradient samples have the covariance ROOT ROOT'."""
    units, slope = np.broadcast_to(units, 5), -MULTIPLIERS @ NORMALS

    def value(x, noise):
        step = x / units - SOLUTION
        return size * (3 + (slope + noise) @ step + step @ CURVATURE @ step / 2)

    def gradient(x, noise):
        samples = size * (slope + noise + CURVATURE @ (x / units - SOLUTION)) / units
        return samples.mean(axis=0) if means and samples.ndim == 2 else samples

    at = NORMALS[:3] @ SOLUTION
    lower, upper = row_unit * (at - [0, np.inf, 5]), row_unit * (at + np.array([0, 0, 5]))
    return sqpkit.Problem(
        sqpkit.Expectation(value, gradient, sampler=lambda rng, n: rng.standard_normal((n, 5)) @ ROOT.T),
        3 * units,
        bounds=Bounds([-np.inf] * 4 + [0], np.inf),
        constraints=LinearConstraint(row_unit * NORMALS[:3] / units, lower, upper),
        exact=sqpkit.Problem(lambda x: value(x, 0), units, jac=lambda x: gradient(x, 0)),
    )


def designed_constant():
    """From the KKT matrix, whose inverse has Z inv(Z'HZ) Z' as its first block."""
    active = NORMALS[MULTIPLIERS != 0]
    inverse = np.linalg.inv(np.block([[CURVATURE, active.T], [active, np.zeros((3, 3))]]))
    return np.trace(inverse[:5, :5] @ ROOT @ ROOT.T) / 2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(-6, 6), min_size=7, max_size=7))
def test_optimum_and_floor_under_active_limits_in_any_units(exponents):
    *units, size, row_unit = 10.0 ** np.array(exponents)
    reference = find_reference(designed(np.array(units), size, row_unit))
    assert reference.optimum / size == pytest.approx(3, rel=1e-9)
    assert reference.floor(100) / size == pytest.approx(designed_constant() / 100, rel=0.04)
    assert np.frombuffer(reference.multipliers) * row_unit / size == pytest.approx(MULTIPLIERS[:3], abs=1e-5)


def test_batch_means_give_the_same_floor():
    assert find_reference(designed(means=True)).constant == pytest.approx(designed_constant(), rel=0.06)


@pytest.mark.parametrize("size", [3, 400])
def test_the_constraints_curvature_counts(size):
    """A linear objective of slope 2 on the unit ball: the Lagrangian's Hessian is twice the identity."""
    slope = np.full(size, 2 / math.sqrt(size))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    exact = sqpkit.Problem(lambda x: slope @ x, np.eye(size)[0] / 2, jac=lambda x: slope, constraints=ball)
    biased = sqpkit.Irreducible(gradient=5)
    reference = find_reference(sqpkit.with_noise(exact, "t4", scale=0.5, irreducible=biased))
    assert reference.optimum == pytest.approx(-2, rel=1e-8)
    assert reference.constant == pytest.approx((size - 1) * 0.5**2 * 2 / 2 / 2, rel=0.05)


def test_a_finite_sum_s_floor_is_the_mean_gap_of_a_sample_without_replacement():
    rng = np.random.default_rng(0)
    rows = rng.exponential(size=(300, 2))
    distance = sqpkit.FiniteSum(lambda x, b: ((x - b) ** 2).sum(axis=1) / 2, lambda x, b: x - b, data=rows)
    reference = find_reference(sqpkit.Problem(distance, [0, 0]))
    errors = np.array([rng.permutation(rows)[:200].mean(axis=0) for _ in range(2000)]) - rows.mean(axis=0)
    assert reference.floor(200) == pytest.approx((errors**2).sum(axis=1).mean() / 2, rel=0.08)
    assert math.isnan(reference.floor(300))


def test_a_start_on_a_saddle_is_left():
    assert find_reference(sqpkit.load_problem("saddle-10")).optimum == pytest.approx(0, abs=1e-12)


def noisy(value, gradient, law="normal", **limits):
    return sqpkit.with_noise(sqpkit.Problem(value, [1.0, 2.0], jac=gradient, **limits), law)


SQUARE = lambda x: x @ x, lambda x: 2 * x


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (sqpkit.Problem(SQUARE[0], [1, 2], jac=SQUARE[1]), "exact"),
        (noisy(SQUARE[0], None), "no gradient samples"),
        (noisy(*SQUARE, "t2"), "no variance"),
        (noisy(*SQUARE, "cauchy"), "no variance"),
        (noisy(lambda x: x[0] ** 2, lambda x: 2 * x * [1, 0]), "positive definite"),
        (noisy(lambda x: x[0] ** 2 + x[1] ** 4, lambda x: [2 * x[0], 4 * x[1] ** 3]), "positive definite"),
        (noisy(lambda x: np.abs(x).sum(), np.sign), "positive definite"),
        (noisy(np.sum, np.ones_like, bounds=Bounds(0, 5)), "constraints alone"),
        (noisy(*SQUARE, bounds=[(0, 5), (-5, 5)]), "zero multiplier"),
    ],
)
def test_where_there_is_no_floor_the_reason_is_given(problem, reason):
    reference = find_reference(problem)
    assert reason in reference.message and math.isnan(reference.floor(100))
    assert reference.optimum == pytest.approx(0, abs=1e-6)


def test_a_heavy_tail_with_a_variance_has_a_floor():
    reference = find_reference(
        noisy(*SQUARE, {"name": "scipy", "distribution": "t", "parameters": {"df": 3}})
    )
    assert reference.constant == pytest.approx(2 * 3 * 0.01**2 / 2 / 2, rel=0.15)


def test_an_infeasible_problem_has_no_optimum():
    apart = LinearConstraint(np.ones((2, 3)), [1, 2], [1, 2])
    with pytest.raises(sqpkit.ProblemError, match="no feasible point"):
        find_reference(bowl(constraints=apart))


@pytest.mark.parametrize("excess", [-1e-4, 1e-4])
def test_a_violation_to_either_side_costs_what_its_multiplier_says(excess):
    """The least of x'x on sum(x) = b is b**2 / 2, so at b = 2 a unit of b costs 2."""
    plane = LinearConstraint([1, 1], 2, 2)
    reference = find_reference(sqpkit.Problem(SQUARE[0], [5, 0], jac=SQUARE[1], constraints=plane))
    assert reference.gap((2 + excess) ** 2 / 2, np.array([excess]).tobytes()) == pytest.approx(2e-4, rel=1e-3)
