"""The default and rtol find the same solution in any units, and gap_bound holds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sqpkit
from sqpkit import Status
from support.auto import SPHERE, nearest_mean, samples
from support.units import Restated

SIMPLEX = {"type": "eq", "fun": lambda w: np.sum(w) - 1}
HS42 = 28 - 10 * np.sqrt(2)


def normal_around(centre, scale=1.0):
    """Half the squared distance to a normal sample. The gap is half that to the centre."""
    return nearest_mean(lambda rng, n: centre + scale * rng.normal(size=(n, len(centre))))


def test_least_variance_of_daily_returns():
    rng = np.random.default_rng(0)
    returns = 0.01 * (rng.normal(size=(500, 1)) * rng.uniform(0.3, 1.5, 12) + rng.normal(size=(500, 12)))
    covariance = np.cov(returns.T)
    root = np.linalg.cholesky(covariance).T
    best = optimize.nnls(root, np.linalg.solve(root.T, np.ones(12)))[0]
    problem = sqpkit.Problem(
        lambda w: w @ covariance @ w, np.full(12, 1 / 12), bounds=[(0, 1)] * 12, constraints=SIMPLEX
    )
    result, loose = sqpkit.solve(problem), sqpkit.solve(problem, tol=1e-3)
    assert result.success and result.tol == 1e-3
    np.testing.assert_allclose(result.x, best / best.sum(), atol=1e-5)
    # An explicit tol keeps its meaning, and says what it leaves.
    assert loose.success and loose.nit == 0 and "still to gain" in loose.message
    assert "still to gain" not in sqpkit.solve(problem, tol=1e-8).message


def test_a_large_variable_beside_a_ratio():
    result = sqpkit.minimize(
        lambda x: 3e4 / x[0] + x[0] / 3e4 + (x[1] - 0.6) ** 2, [8e3, 0.3], bounds=[(1e3, 1e5), (0, 1)]
    )
    assert result.success
    np.testing.assert_allclose(result.x, [3e4, 0.6], rtol=1e-5)


@pytest.mark.parametrize("second", [1.0, 1e-9])
def test_a_small_time_constant(second):
    t = np.linspace(0, 0.012, 30) * second
    data = 2 * np.exp(-t / (2e-3 * second))
    result = sqpkit.minimize(
        lambda p: np.sum((p[0] * np.exp(-t / p[1]) - data) ** 2), [1, 4e-3 * second], bounds=[(0, None)] * 2
    )
    assert result.success
    np.testing.assert_allclose(result.x, [2, 2e-3 * second], rtol=1e-5)


def test_a_tiny_start_may_only_stand_for_zero():
    result = sqpkit.minimize(lambda x: np.sum((x - [1, 0]) ** 2) + 1, [1e-14, 1e-14])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2]))
def test_any_units_give_the_same_minimum(seed, derivatives):
    form = Restated.at_random(sqpkit.load_problem("HS42"), np.random.default_rng(seed))
    result = sqpkit.solve(form.problem(derivatives), seed=0)
    assert result.success and result.kkt_bound <= result.tol
    assert form.original.truth().value(form.x(result)) == pytest.approx(HS42, rel=1e-8)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_limits_in_any_units(factor):
    v = np.array([1e-4, 1e4])
    result = sqpkit.minimize(
        lambda y: factor * np.sum((y / v - [2, 1]) ** 2),
        0.5 * v,
        bounds=[(0, None), (0, 0.8 * v[1])],
        constraints={"type": "ineq", "fun": lambda y: (1.5 - np.sum(y / v)) / factor**0.5},
    )
    assert result.success
    np.testing.assert_allclose(result.x / v, [1.25, 0.25], atol=1e-5)


def test_a_start_on_a_bound_is_pushed_inside_in_its_own_unit():
    seen = []
    result = sqpkit.minimize(
        lambda x: seen.append(x[0]) or np.cosh(x[0] / 1e-5 - 2), [1e-5], bounds=[(1e-5, None)]
    )
    assert result.success and result.x[0] == pytest.approx(2e-5, rel=1e-5)
    assert seen[0] < 1.1e-5


def test_small_rows_that_contradict_each_other_are_no_success():
    rows = optimize.LinearConstraint(1e-6 * np.ones((2, 2)), [1e-6, 2e-6], [1e-6, 2e-6])
    assert sqpkit.minimize(lambda x: x @ x, [1.0, 0.0], constraints=rows).status == Status.INFEASIBLE


def test_a_saddle_in_small_units_is_left():
    result = sqpkit.minimize(lambda x: 1e-8 * np.array([1, 2, 3]) @ x**2, [0, 1, 0], constraints=SPHERE)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [1, 0, 0], atol=1e-4)


HARD = {
    "optimal start": (lambda x: np.sum(np.exp(x) - x), lambda x: np.exp(x) - 1, [0, 0], 2),
    "optimum 0": (optimize.rosen, optimize.rosen_der, [-1.2, 1], 0),
    "quartic": (lambda x: np.sum((x - 1) ** 4), lambda x: 4 * (x - 1) ** 3, [0, 3], 0),
    "flat direction": (lambda x: (x.sum() - 1) ** 2, lambda x: 2 * (x.sum() - 1) * np.ones(2), [3, 1], 0),
    "constant": (lambda x: 3.0, np.zeros_like, [3, 2], 3),
    "offset": (lambda x: 1e6 + x @ x, lambda x: 2 * x, [3, 2], 1e6),
}


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("case", HARD)
def test_the_gap_is_bounded_where_no_one_scale_serves(case, gradient, rtol):
    fun, jac, start, best = HARD[case]
    result = sqpkit.minimize(fun, start, jac=jac if gradient else None, rtol=rtol, seed=0)
    assert result.success and result.kkt_bound <= result.tol
    allowed = (rtol or 1e-8) * (fun(np.array(start, float)) - best) + 1e-10
    assert fun(result.x) - best <= result.gap_bound <= allowed


def test_the_default_settles_where_rounding_hides_its_tol():
    result = sqpkit.minimize(lambda x: 1e14 * np.sum(np.exp(x) - 3 * x), [0.0, 2.0])
    assert result.success and 1e-3 < result.kkt_bound <= result.tol and result.nit < 40
    assert f"tol = {result.tol:g} is certified" in result.message
    np.testing.assert_allclose(result.x, np.log(3), rtol=1e-5)


def test_the_default_settles_under_unit_noise():
    distance = normal_around(np.ones(10), 2.0)
    result = sqpkit.minimize(distance, np.eye(10)[0], constraints=SPHERE, seed=0)
    assert result.success and samples(result) < 5e5
    assert 1e-3 < result.kkt_bound <= result.tol and f"tol = {result.tol:g} is certified" in result.message
    np.testing.assert_allclose(result.x, 10**-0.5, atol=0.02)


def test_the_default_keeps_its_tol_where_noise_allows():
    result = sqpkit.minimize(normal_around(np.ones(3), 0.05), np.zeros(3), seed=0)
    assert result.success and np.linalg.norm(result.x - 1) <= result.kkt_bound <= result.tol == 1e-3


def test_with_a_budget_the_default_goes_on_improving():
    result = sqpkit.minimize(normal_around(np.ones(3)), np.zeros(3), max_samples=200_000, seed=0)
    assert result.status == Status.MAX_SAMPLES and samples(result) > 190_000
    # The least expected gap is 3 / (2 * 200,000).
    assert np.sum((result.x - 1) ** 2) / 2 <= result.gap_bound < 30 * 7.5e-6


def test_tol_and_rtol_together_must_both_hold():
    objective, start = normal_around(np.ones(2), 0.2), np.zeros(2)
    assert sqpkit.minimize(objective, start, tol=5e-3, rtol=0.5, seed=0).kkt_bound <= 5e-3
    assert sqpkit.minimize(objective, start, tol=10, rtol=1e-4, seed=0).gap_bound <= 1.1e-4


@pytest.mark.parametrize("paired", [True, False])
def test_under_noise_rtol_costs_the_same_in_other_units(paired):
    original = sqpkit.load_problem("HS42")
    plain, form = Restated(original), Restated.at_random(original, np.random.default_rng(0))
    first, second = (
        sqpkit.solve(each.noisy(0.1, paired=paired), rtol=1e-3, seed=0) for each in (plain, form)
    )
    assert first.success and second.success and samples(second) <= 3 * samples(first)
    assert original.truth().value(form.x(second)) - HS42 <= second.gap_bound / form.objective


def test_rtol_under_noise_from_the_solution_and_with_a_flat_direction():
    at_start = sqpkit.minimize(normal_around(np.ones(2)), np.ones(2), rtol=0.05, seed=0)
    assert at_start.success and samples(at_start) < 1e6
    ridge = sqpkit.Expectation(
        lambda x, b: (x.sum() - b) ** 2 / 2,
        lambda x, b: np.outer(x.sum() - b, np.ones(2)),
        sampler=lambda rng, n: 1 + rng.normal(size=n),
    )
    result = sqpkit.minimize(ridge, [3.0, 1.0], rtol=1e-3, seed=0)
    assert result.success and (result.x.sum() - 1) ** 2 / 2 <= 1e-3 * 4.5


def test_a_resumed_run_counts_the_decrease_from_the_first_start():
    objective, start = normal_around(np.full(2, 10.0)), np.zeros(2)
    first = sqpkit.minimize(objective, start, max_samples=2000, seed=0)
    result = sqpkit.minimize(objective, start, rtol=1e-4, resume=first)
    assert result.success and samples(result) < 20_000


@pytest.mark.parametrize("ending", [{"max_samples": 3000}, {"rtol": 1e-2}, {"tol": 0.1}])
def test_the_gap_bound_holds_under_noise_beside_a_bound(ending):
    objective, bounds = normal_around(np.array([1.0, -0.5, 0.05])), [(0, None)] * 3
    results = [sqpkit.minimize(objective, [2, 1, 1], bounds=bounds, seed=s, **ending) for s in range(10)]
    gaps = np.array([np.sum((r.x - [1, -0.5, 0.05]) ** 2) / 2 - 0.125 for r in results])
    limits = np.array([result.gap_bound for result in results])
    assert np.count_nonzero(gaps > limits) <= 1 and np.median(limits / gaps) < 30


@pytest.mark.parametrize("hessian", [True, False])
def test_a_large_problem_in_small_units(hessian):
    from scipy import sparse

    weights, centre = 1e-9 * np.linspace(1, 20, 400), np.linspace(-1, 1, 400)
    result = sqpkit.minimize(
        lambda x: weights @ (x - centre) ** 2,
        np.ones(400),
        jac=lambda x: 2 * weights * (x - centre),
        hess=(lambda x: sparse.diags_array(2 * weights)) if hessian else None,
        bounds=optimize.Bounds(0, np.inf),
    )
    gap = result.fun - weights @ np.minimum(centre, 0) ** 2
    assert result.success and gap <= result.gap_bound <= 1e-6 * result.fun


def test_other_presets_take_rtol_and_keep_their_default():
    problem = Restated(sqpkit.load_problem("HS42"), objective=1e-2).problem()
    plain, explicit = (sqpkit.solve(problem, "tr-ssqp", seed=0, tol=tol) for tol in (None, 1e-3))
    np.testing.assert_array_equal(plain.x, explicit.x)
    result = sqpkit.solve(problem, "tr-ssqp", rtol=1e-8, seed=0)
    assert result.success and result.fun == pytest.approx(1e-2 * HS42, rel=1e-8)


def test_gap_bound_is_tight_where_samples_have_kinks():
    """A newsvendor: each sample is piecewise linear, and only the mean has curvature."""
    price, cost, usual, spread = np.array([3.5, 1.2, 18]), np.array([1.4, 0.3, 8]), [400, 2500, 30], 0.2
    demand = stats.norm(usual, spread * np.array(usual))
    loss = sqpkit.Expectation(
        value=lambda x, wanted: cost @ x - np.minimum(x, wanted) @ price,
        grad=lambda x, wanted: cost - price * (wanted > x),
        sampler=lambda rng, n: rng.normal(demand.mean(), demand.std(), (n, 3)),
    )

    def mean(x):
        return cost @ x - price @ (x - (x - usual) * demand.cdf(x) - demand.var() * demand.pdf(x))

    results = [sqpkit.minimize(loss, [100] * 3, tol=0.05, seed=seed) for seed in range(8)]
    gaps = np.array([mean(result.x) for result in results]) - mean(demand.isf(cost / price))
    bounds = np.array([result.gap_bound for result in results])
    # The most that a residual of tol can leave, along the flattest direction.
    worst = 0.05**2 / 2 / np.min(price * demand.pdf(demand.isf(cost / price)))
    assert np.sum(gaps <= bounds) >= 7 and np.all(bounds <= 10 * worst)
