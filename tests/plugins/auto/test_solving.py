"""`auto` reaches what it claims, whatever the noise and whichever derivatives there are."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

import sqpkit
from sqpkit_plugins.problems.cutest35 import Cutest35
from support.auto import SPHERE, nearest_mean, restated, samples, sphere_residual
from support.core import Counted

NAMES = list(Cutest35().names())


def solved(problem, tol, **options):
    result = sqpkit.solve(problem, tol=tol, **{"seed": 0, **options})
    assert result.success, (problem, result.message)
    assert result.kkt_bound <= tol
    return result


@pytest.mark.parametrize("derivatives", [2, 1, 0])
def test_every_exact_problem_is_solved(derivatives):
    for name in NAMES:
        problem = sqpkit.load_problem(name)
        result = solved(restated(problem, derivatives), 1e-6)
        assert problem.truth().kkt(result.x) <= 1e-6, name


@pytest.mark.parametrize(
    ("law", "scale", "derivatives", "tol", "median"),
    [
        ("normal", 0.01, 2, 1e-2, 4500),
        ("normal", 0.01, 2, 1e-3, 7e3),
        ("t2", 0.01, 2, 1e-3, 7e4),
        ("pareto", 0.01, 2, 1e-3, 1e5),
        ("cauchy", 0.01, 2, 1e-3, 1e5),
        ("normal", 0.01, 1, 1e-3, 8e3),
        ("normal", 0.01, 0, 1e-1, 1e5),
    ],
)
def test_noisy_problems_are_certified_within_a_sample_budget(law, scale, derivatives, tol, median):
    costs, false = [], 0
    for seed, name in enumerate(NAMES):
        problem = sqpkit.load_problem(name)
        result = solved(sqpkit.with_noise(restated(problem, derivatives), law, scale=scale), tol, seed=seed)
        false += problem.truth().kkt(result.x) > tol
        costs.append(samples(result))
        assert (result.njev > 0) + (result.nhev > 0) == derivatives
    assert false <= 1
    assert np.median(costs) <= median


@pytest.mark.parametrize(("objective", "constraints"), [(1e4, 1), (1e-4, 1), (1, 1e4), (1, 1e-4)])
def test_units_do_not_change_the_cost(objective, constraints):
    def cost(a, b):
        problems = [restated(sqpkit.load_problem(name), 2, a, b) for name in NAMES[::3]]
        return sum(solved(sqpkit.with_noise(p, scale=0.01 * a), 1e-3 * a).nit for p in problems)

    assert cost(objective, constraints) <= 1.3 * cost(1, 1)


def test_the_sample_size_follows_the_noise_level():
    problem = sqpkit.load_problem("HS48")
    quiet, loud = (samples(solved(sqpkit.with_noise(problem, scale=s), 1e-3)) for s in (0.01, 0.1))
    assert 30 < loud / quiet < 300


def test_the_same_seed_gives_the_same_run():
    problem = sqpkit.with_noise(sqpkit.load_problem("HS77"), "t2")
    first, again, other = (sqpkit.solve(problem, seed=seed) for seed in (5, 5, 6))
    assert first.to_json() == again.to_json() != other.to_json()


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng, n: 0.1 * rng.exponential(size=(n, 2)), 0.1),
        (lambda rng, n: 0.05 * rng.lognormal(size=(n, 2)), 0.05 * np.exp(0.5)),
        (lambda rng, n: 0.1 * rng.pareto(2.2, size=(n, 2)), 0.1 / 1.2),
        (lambda rng, n: 0.01 * rng.normal(size=(n, 2)) + 1.0 * (rng.random((n, 1)) < 0.02), 0.02),
    ],
    ids=["exponential", "log-normal", "pareto", "rare outliers"],
)
def test_skewed_noise_leads_to_the_mean_and_not_the_median(draw, mean):
    for seed in range(4):
        result = sqpkit.minimize(nearest_mean(draw), [1.0, -1.0], tol=4e-3, seed=seed)
        assert result.success
        assert np.linalg.norm(result.x - mean) <= 4e-3


def test_common_random_numbers_make_differences_of_loud_values_cheap():
    target = np.array([3.0, 4.0])
    objective = sqpkit.Expectation(
        lambda x, batch: 0.5 * np.sum((x - target) ** 2) + batch,
        sampler=lambda rng, n: 100 * rng.normal(size=n),
    )
    small_test = {"stopping.certified.least": 320}
    result = sqpkit.minimize(objective, [1.0, 0.0], constraints=SPHERE, method=small_test, tol=1e-5, seed=0)
    assert result.success
    assert sphere_residual(result.x, result.x - target) <= 1e-5
    assert result.nfev < 20_000


def test_a_noisy_black_box_is_averaged():
    rng, target = np.random.default_rng(0), np.array([3.0, 4.0])
    result = sqpkit.minimize(
        lambda x: 0.5 * np.sum((x - target) ** 2) + 0.01 * rng.normal(),
        [1.0, 0.0],
        constraints=SPHERE,
        tol=0.05,
        seed=0,
    )
    assert result.success
    assert sphere_residual(result.x, result.x - target) <= 0.05


def test_a_deterministic_function_costs_one_call_a_point():
    fun, jac = Counted(optimize.rosen), Counted(optimize.rosen_der)
    result = sqpkit.minimize(fun, [-1.2, 1.0], jac=jac, hess=optimize.rosen_hess, tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    for counted in (fun, jac):
        # The few repeats test that the function is deterministic.
        assert len(counted.points) - len(set(counted.points)) <= 7
        assert len(set(counted.points)) <= result.nit + 1


def logistic(rows, columns, derivatives):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(rows, columns))
    signed = features * np.where(rng.random(rows) < expit(features[:, 0] - features[:, 1]), 1, -1)[:, None]

    def hessian(w, batch):
        return (batch.T * (expit(batch @ w) * expit(-batch @ w))) @ batch / len(batch)

    functions = {
        "grad": Counted(lambda w, batch: -batch.T @ expit(-batch @ w) / len(batch)),
        "hess": hessian,
        "hessp": lambda w, v, batch: hessian(w, batch) @ v,
    }
    given = {name: functions[name] for name in derivatives}
    objective = sqpkit.FiniteSum(lambda w, batch: np.logaddexp(0, -batch @ w), **given, data=signed)
    return objective, lambda w: functions["grad"].function(w, signed)


@pytest.mark.parametrize("derivatives", [("grad", "hess"), ("grad", "hessp"), ("grad",), ()])
def test_a_finite_sum_is_solved_exactly_from_any_derivatives(derivatives):
    objective, gradient = logistic(2000, 6, derivatives)
    result = sqpkit.minimize(objective, np.full(6, 0.3), constraints=SPHERE, tol=1e-6, seed=0)
    assert result.success
    assert sphere_residual(result.x, gradient(result.x)) <= result.kkt_bound * (1 + 1e-6) <= 1e-6
    assert result.fun == pytest.approx(objective.value(result.x, objective.data).mean())
    assert result.history["batch"].max() == 2000
    assert result.njev <= 2000 * (result.nit + 3)


@pytest.mark.parametrize(
    "how", [{"max_samples": 200_000}, {"method": {"stopping.certified.all_rows": False}}]
)
def test_a_long_sum_is_not_read_whole_if_the_budget_or_an_option_says_so(how):
    objective, gradient = logistic(300_000, 4, ("grad", "hess"))
    result = sqpkit.minimize(objective, np.full(4, 0.5), constraints=SPHERE, tol=3e-2, seed=0, **how)
    assert result.success
    assert sphere_residual(result.x, gradient(result.x)) <= 3e-2
    assert samples(result) < 100_000


@pytest.mark.parametrize("paired", [True, False])
def test_noisy_gradients_in_many_variables_teach_a_quasi_newton_model(paired):
    weights = np.geomspace(1, 100, 40)
    if paired:
        problem = sqpkit.Problem(
            sqpkit.Expectation(
                lambda x, batch: 0.5 * (batch[:, :1] * (x - 1) ** 2) @ weights + batch[:, 1:] @ x,
                lambda x, batch: batch[:, :1] * weights * (x - 1) + batch[:, 1:],
                sampler=lambda rng, n: np.c_[rng.exponential(size=n), 0.01 * rng.normal(size=(n, 40))],
            ),
            np.zeros(40),
        )
    else:
        exact = sqpkit.Problem(
            lambda x: 0.5 * weights @ (x - 1) ** 2, np.zeros(40), jac=lambda x: weights * (x - 1)
        )
        problem = sqpkit.with_noise(exact)
    result = solved(problem, 1e-2)
    assert np.linalg.norm(weights * (result.x - 1)) <= 1e-2
    # Steepest descent takes about 450 iterations at this condition number.
    assert result.nit < 120


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("derivatives", [2, 1, 0])
def test_a_constrained_saddle_is_left(derivatives, noisy):
    weights = np.array([1.0, 2.0, 3.0])
    problem = sqpkit.Problem(
        lambda x: weights @ x**2,
        [0.0, 1.0, 0.0],
        jac=(lambda x: 2 * weights * x) if derivatives >= 1 else None,
        hess=(lambda x: np.diag(2 * weights)) if derivatives >= 2 else None,
        constraints=SPHERE,
    )
    result = solved(sqpkit.with_noise(problem, scale=1e-3) if noisy else problem, 1e-2)
    np.testing.assert_allclose(np.abs(result.x), [1, 0, 0], atol=1e-2)


@pytest.mark.parametrize("derivative", [True, False])
def test_differences_narrow_at_the_edge_of_the_domain(derivative):
    exact = sqpkit.Problem(
        lambda x: 100 * x[0] - np.log(x[0]) if x[0] > 0 else np.nan,
        [0.02],
        jac=(lambda x: 100 - 1 / x if x[0] > 0 else [np.nan]) if derivative else None,
    )
    result = solved(sqpkit.with_noise(exact, scale=1e-3), 1.0)
    assert abs(100 - 1 / result.x[0]) <= 1.0


def test_too_many_variables_to_difference_are_refused():
    with pytest.raises(sqpkit.ConfigError, match=r"5000 variables and no gradient.*jac"):
        sqpkit.minimize(lambda x: x @ x, np.ones(5000))


@pytest.mark.parametrize("seed", range(6))
def test_two_valued_noise_that_repeats_by_chance_is_found_out(seed):
    signs = iter(np.r_[np.ones(10 + 5 * seed), np.random.default_rng(seed).choice([-1, 1], 10**5)])
    result = sqpkit.minimize(
        lambda x: np.sum((x - 1) ** 4 + (x - 1) ** 2) + 0.01 * next(signs), [3.0, 0.0], tol=0.1, seed=seed
    )
    assert result.success
    assert np.linalg.norm(4 * (result.x - 1) ** 3 + 2 * (result.x - 1)) <= 0.1


def test_an_exact_function_with_numerical_noise_gets_a_wider_stencil():
    result = sqpkit.minimize(
        lambda x: np.sum((x - 1) ** 2) + 1e-4 * np.sin(1e9 * x.sum()), [3.0, 0.0], tol=1e-2
    )
    assert result.success
    assert 2 * np.linalg.norm(result.x - 1) <= 1e-2


def test_the_flat_steps_of_a_rounded_function_are_not_taken_for_a_solution():
    result = sqpkit.minimize(lambda x: round(np.sum((x - 1) ** 2), 2), [3.0, 0.123])
    assert not result.success
    assert result.kkt_bound > 1e-3


@pytest.mark.parametrize("rows", [2000, 20_000])
def test_one_row_that_differs_from_all_others_is_found(rows):
    data = np.zeros((rows, 2))
    data[7] = 0.1 * rows
    objective = nearest_mean(lambda rng, n: None)
    result = sqpkit.minimize(sqpkit.FiniteSum(objective.value, objective.grad, data=data), [3.0, 0.0], seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, 0.1, atol=1e-3)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_constraint_hessian_is_differenced_cheaply_if_it_is_diagonal(coupled):
    row = Counted(lambda x: np.sum(x**3) + coupled * x[0] * x[1])
    x, rows = np.linspace(1, 2, 30), {"type": "eq", "fun": row}
    expected = np.diag(6 * x)
    expected[0, 1] = expected[1, 0] = coupled
    found = sqpkit.Problem(np.sum, x, constraints=rows).constraints.curvature(x, np.ones(1)).dense()
    np.testing.assert_allclose(found, expected, atol=1e-2)
    assert coupled or len(row.points) < 8 * 30
