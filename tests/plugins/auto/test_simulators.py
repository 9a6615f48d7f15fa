"""`auto` on values alone: noisy, rough, kinked, and short of budget."""

import re

import numpy as np
import pytest
from scipy import optimize

import sqpkit
from sqpkit import Status
from support.auto import SPHERE
from support.core import Counted

SIMPLEX = {"bounds": [(0, 1)] * 4, "constraints": optimize.LinearConstraint(np.ones(4), 1, 1)}


def bowl(x):
    return np.sum((x - 1) ** 2)


def noisy(mean, scale=0.01, seed=0):
    rng = np.random.default_rng(seed)
    return Counted(lambda x: mean(x) + scale * rng.normal())


def seeded(function, size=1):
    return sqpkit.Expectation(function, sampler=lambda rng, n: rng.normal(size=(n, size)))


@pytest.mark.parametrize("method", ["auto", {"oracle": "regression", "hessian": "regression"}])
def test_fifty_calls_a_variable_get_under_the_noise(method):
    def mean(x):
        return np.sum(np.log(np.cosh(x - np.arange(6)))) + 3 * (x[0] - x[1] + 1) ** 2

    runs = [
        sqpkit.minimize(noisy(mean, 0.05, seed), np.zeros(6), method=method, max_samples=350, seed=seed)
        for seed in range(5)
    ]
    assert max(mean(run.x) for run in runs) < 0.05
    assert all(run.nfev <= 350 and abs(run.fun - mean(run.x)) < 0.1 for run in runs)


@pytest.mark.parametrize("form", ["plain", "seeds"])
def test_the_reported_value_has_a_standard_error_of_the_right_size(form):
    shared = seeded(lambda x, b: bowl(x) + 0.5 * b[:, 0])
    runs = [
        sqpkit.minimize(shared if form == "seeds" else noisy(bowl, 0.5, seed), [0], max_samples=n, seed=seed)
        for seed, n in enumerate([60, 250] * 6)
    ]
    scores = np.array([(run.fun - bowl(run.x)) / run.fun_error for run in runs])
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2.5


def test_calls_keep_to_bounds_and_equalities_and_the_multiplier_is_still_found():
    target = np.array([1, 0.5, -1, 0])
    simulate = noisy(lambda x: np.sum((x - target) ** 2))
    result = sqpkit.minimize(simulate, np.full(4, 0.25), tol=0.1, seed=0, **SIMPLEX)
    assert result.success
    np.testing.assert_allclose(result.x, [0.75, 0.25, 0, 0], atol=0.05)
    np.testing.assert_allclose(result.multipliers, 0.5, atol=0.15)
    calls = np.array(simulate.points)
    assert ((calls >= 0) & (calls <= 1)).all()
    off = np.flatnonzero(np.abs(calls.sum(axis=1) - 1) > 1e-9)
    assert len(off) <= 0.02 * len(calls) and off[0] > 0.9 * len(calls)


def test_a_simulator_that_refuses_infeasible_points_is_solved():
    rng = np.random.default_rng(0)

    def simulate(shares):
        return np.sum((shares - [0.4, 0.3, 0.2, 0.1]) ** 2) + 0.001 * rng.choice(4, p=shares) * 0.1

    result = sqpkit.minimize(simulate, np.full(4, 0.25), tol=0.02, seed=0, **SIMPLEX)
    assert result.success and result.error is None
    np.testing.assert_allclose(result.x, [0.4, 0.3, 0.2, 0.1], atol=0.01)


@pytest.mark.parametrize("lowest", [1, -np.inf], ids=["sphere", "ball"])
def test_the_model_s_calls_follow_a_curved_constraint(lowest):
    simulate = noisy(bowl)
    rows = optimize.NonlinearConstraint(lambda x: x @ x, lowest, 1)
    method = {"stopping": "budget"}
    result = sqpkit.minimize(simulate, [1, 0, 0], constraints=rows, method=method, max_samples=400, seed=0)
    np.testing.assert_allclose(result.x, 3**-0.5, atol=0.02)
    squares = np.sum(np.array(simulate.points) ** 2, axis=1)
    assert np.mean(np.abs(squares - np.clip(squares, lowest, 1)) < 1e-6) > 0.95


def test_no_calls_are_spent_on_the_way_to_the_constraints():
    simulate = noisy(bowl)
    result = sqpkit.minimize(simulate, [30, -20, 5], constraints=SPHERE, tol=0.1, seed=0)
    assert result.success
    assert np.count_nonzero(np.linalg.norm(np.array(simulate.points), axis=1) > 3) <= 5


def test_seeds_cancel_noise_that_hides_everything_from_a_plain_callable():
    objective = seeded(lambda x, b: np.sum((x - 1 - 0.1 * b[:, 1:]) ** 2, axis=1) + 1e4 * b[:, 0], 4)
    result = sqpkit.minimize(objective, np.zeros(3), max_samples=500, seed=0)
    np.testing.assert_allclose(result.x, 1, atol=0.06)


def test_variables_in_their_own_units():
    sizes = np.array([1e3, 1e-2, 5, 40])
    objective = seeded(lambda x, b: np.sum((np.log(x / sizes) - 0.5 * b) ** 2, axis=1), 4)
    start = sizes * [0.2, 4, 3, 0.3]
    runs = [
        sqpkit.minimize(objective, start, bounds=[(0, None)] * 4, max_samples=1000, seed=s) for s in range(3)
    ]
    assert np.median([np.sum(np.log(run.x / sizes) ** 2) for run in runs]) < 0.2


def test_noise_that_grows_with_the_objective_does_not_lead_the_region_astray():
    objective = seeded(lambda x, b: (b @ (x - 2)) ** 2, 5)
    rng = np.random.default_rng(0)
    for fun in (objective, lambda x: objective.value(x, rng.normal(size=(1, 5)))[0]):
        assert bowl(sqpkit.minimize(fun, np.zeros(5), max_samples=1500, seed=0).x - 1) < 0.5


def test_a_run_in_short_legs_keeps_its_values(tmp_path):
    def legs(seed, *, forget):
        simulate, result = noisy(bowl, 0.5, seed), None
        for _ in range(8):
            start = {"x0": result.x} if result and forget else {"x0": np.zeros(4), "resume": result}
            result = sqpkit.minimize(simulate, max_samples=60, seed=seed, **start)
            result.save(tmp_path / "leg.json")
            result = sqpkit.Result.load(tmp_path / "leg.json")
        return bowl(result.x)

    kept, lost = (np.mean([legs(seed, forget=forget) for seed in range(3)]) for forget in (False, True))
    assert kept < min(0.05, lost / 3)


def test_a_hundred_variables():
    def mean(x):
        return np.linspace(1, 5, 100) @ (x - 1) ** 2 + np.sum(np.diff(x) ** 2)

    result = sqpkit.minimize(noisy(mean, 0.1), np.zeros(100), max_samples=3000, seed=0)
    assert mean(result.x) < 1e-3 * mean(np.zeros(100))


@pytest.mark.parametrize("budget", [4, 11, 23, 47])
@pytest.mark.parametrize("form", ["exact", "plain", "seeds"])
def test_any_budget_gives_a_value_and_a_point_no_worse_than_the_start(form, budget):
    fun = {"exact": bowl, "plain": noisy(bowl), "seeds": seeded(lambda x, b: bowl(x) + 0.01 * b[:, 0])}[form]
    result = sqpkit.minimize(fun, np.zeros(3), max_samples=budget, seed=0)
    assert result.nfev <= budget
    assert result.fun == pytest.approx(bowl(result.x), abs=0.2)
    assert bowl(result.x) <= (3 if budget < 23 else 2.5)


@pytest.mark.parametrize("budget", [600, 4500])
def test_an_early_test_does_not_take_the_budget(budget):
    # The gradient is under the default tol everywhere, so only the budget keeps the certificate away.
    objective = seeded(lambda x, b: np.sum((x - 2000 - 100 * b) ** 2, axis=1) / 1e8, 2)
    result = sqpkit.minimize(objective, [1000, 1000], max_samples=budget, seed=0)
    np.testing.assert_allclose(result.x, 2000, atol=50)


@pytest.mark.parametrize("budget", [150, 600, None])
@pytest.mark.parametrize("form", ["exact", "plain", "seeds"])
def test_a_minimum_beyond_the_domain_ends_inside_it_with_advice(form, budget):
    def mean(x):
        return bowl(x) if x[0] < 0.9 else np.nan

    fun = {"exact": mean, "plain": noisy(mean), "seeds": seeded(lambda x, b: mean(x) + 0.01 * b @ x, 2)}[form]
    result = sqpkit.minimize(fun, [0.5, 1], tol=0.02, max_samples=budget, seed=0)
    assert 0.7 < result.x[0] < 0.9 and result.fun == pytest.approx(bowl(result.x), abs=0.05)
    assert budget or (result.status == Status.EVALUATION_FAILED and "bounds" in result.message)


def test_noise_that_appears_later():
    rng = np.random.default_rng(0)
    result = sqpkit.minimize(
        lambda x: bowl(x) + 0.01 * rng.normal() * (x[0] > 0.5), [-3, 0], tol=0.05, seed=0
    )
    assert result.success and "confidence" in result.message
    assert 2 * np.linalg.norm(result.x - 1) <= 0.05


@pytest.mark.parametrize("seed", range(3))
def test_an_outcome_that_is_mostly_zero_is_not_taken_for_a_constant(seed):
    rng, means = np.random.default_rng(seed), np.array([5, 8, 3, 6])
    stock = {"constraints": optimize.LinearConstraint(np.ones(4), ub=30)}
    result = sqpkit.minimize(
        lambda x: -float((rng.normal(means) < x).all()), means, max_samples=1500, seed=seed, **stock
    )
    # The chance is 6% at the start, and at best 91%.
    assert np.mean((rng.normal(means, size=(4000, 4)) < result.x).all(axis=1)) > 0.75


ROUGH = {
    "wiggles": (lambda x: bowl(x) + 0.01 * np.sin(1e9 * x.sum()), 0.01 / 2**0.5),
    "rounded": (lambda x: round(bowl(x), 2), 0.01 / 12**0.5),
    "counts": (lambda x: round(bowl(x)), 1 / 12**0.5),
    "float32": (lambda x: float(np.float32(1e5 + bowl(x))), 2**-7 / 12**0.5),
}


@pytest.mark.parametrize("case", ROUGH)
def test_a_rough_function_ends_near_its_smooth_minimum_with_its_noise_level(case):
    function, level = ROUGH[case]
    result = sqpkit.minimize(function, [5, 0.123], seed=0)
    assert (result.status, result.success) == (Status.NOISE_FLOOR, False)
    assert level / 4 < float(re.search(r"scatter by about (\S+)", result.message)[1]) < 4 * level
    assert bowl(result.x) < level and result.fun == function(result.x)
    assert result.nfev < 1500


@pytest.mark.parametrize("scale", [0, 0.01])
def test_a_kink_ends_promptly_at_the_minimum(scale):
    def mean(x):
        return abs(x[0] - 1) + 3 * abs(x[1] - x[0]) + (x[2] - 1) ** 2 + x[0] / 2

    result = sqpkit.minimize(noisy(mean, scale), [2, -1, 0], tol=1e-3, seed=0)
    assert result.status == Status.NOISE_FLOOR and "kink" in result.message
    assert mean(result.x) < 0.5 + max(scale, 1e-3)
    assert result.nfev < (1e5 if scale else 3000)


def test_a_smooth_mean_is_not_blamed_for_a_tolerance_under_rounding():
    objective = seeded(lambda x, b: np.sum(np.cosh(x - 1)) + 0 * b[:, 0])
    result = sqpkit.minimize(objective, [0, 3], tol=1e-14, seed=0)
    assert result.status == Status.NOISE_FLOOR and "kink" not in result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("function", [lambda x: 3.0, lambda x: np.sum(np.maximum(x - 1, 0) ** 2)])
def test_a_truly_flat_minimum_is_not_rough(function):
    result = sqpkit.minimize(function, [3, 2], tol=1e-3, seed=0)
    assert result.success and result.nfev < 100


def test_a_smooth_function_costs_about_what_its_central_differences_do():
    result = sqpkit.minimize(optimize.rosen, np.zeros(5), tol=1e-3, seed=0)
    assert result.success and np.linalg.norm(optimize.rosen_der(result.x)) <= 1e-3
    assert result.nfev <= 1.5 * 11 * result.nit


def test_the_size_of_a_round_follows_the_options():
    def rounds(**options):
        method = {"oracle": {"name": "adaptive", **options}, "stopping": "budget"}
        result = sqpkit.minimize(noisy(bowl), np.zeros(2), method=method, max_samples=2000, seed=0)
        return np.diff(result.history["samples"])

    assert np.median(rounds(least=100)) > 80
    assert rounds(most=20).max() < 30 < 100 < rounds().max()
