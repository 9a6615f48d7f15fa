"""The three rival methods: against their statements written out in NumPy, and in ordinary trouble."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import optimize

import sqpkit
from support.core import CIRCLE, SOLUTION, expectation
from support.rivals import on_sphere, path, quadratic, run, started

PRESETS = ["step-search", "stochastic-sqp", "tr-stosqp"]
each_preset = pytest.mark.parametrize("preset", PRESETS)
each_problem = pytest.mark.parametrize("name", ["HS7", "HS40", "HS42", "BT1"])
GIVEN = {"lipschitz_gradient": 3.0, "lipschitz_jacobian": 2.0}


def local(problem, x):
    rows = problem.constraints
    return problem.truth().gradient(x), rows.values(x) - rows.lower, rows.jacobian(x)


def direction(g, c, jacobian):
    system = np.block([[np.eye(len(g)), jacobian.T], [jacobian, np.zeros((len(c), len(c)))]])
    return np.linalg.solve(system, -np.concatenate([g, c]))[: len(g)]


@each_problem
def test_step_search_follows_its_statement(name):
    problem = sqpkit.load_problem(name)
    f, x, tau, alpha = problem.truth().value, problem.x0, 0.1, 1.0
    for found in path(problem, "step-search", 10)[1:]:
        g, c, jacobian = local(problem, x)
        d = direction(g, c, jacobian)
        if (q := g @ d + d @ d) > 0 and tau > 0.9 * norm(c, 1) / q:
            tau = min(0.99 * tau, 0.9 * norm(c, 1) / q)
        trial = x + alpha * d
        change = tau * (f(trial) - f(x)) + norm(local(problem, trial)[1], 1) - norm(c, 1)
        accepted = change <= -1e-4 * alpha * (norm(c, 1) - tau * g @ d)
        x, alpha = (trial, min(1, 2 * alpha)) if accepted else (x, alpha / 2)
        np.testing.assert_allclose(found, x, atol=1e-9)


@each_problem
@pytest.mark.parametrize(("beta", "scale"), [(1.0, 1.0), (0.05, 1.0), (1.0, 0.2)])
def test_stochastic_sqp_follows_its_statement(name, beta, scale):
    problem = sqpkit.load_problem(name)
    x, tau, xi = problem.x0, 1.0, 1.0
    given = {key: scale * constant for key, constant in GIVEN.items()}
    for found in path(problem, "stochastic-sqp", 5, step=given, radius={"beta": beta})[1:]:
        g, c, jacobian = local(problem, x)
        d = direction(g, c, jacobian)
        if (q := g @ d + d @ d) > 0 and tau > 0.5 * norm(c, 1) / q:
            tau = (1 - 1e-6) * 0.5 * norm(c, 1) / q
        decrease, bound = norm(c, 1) - tau * (g @ d + d @ d / 2), scale * (3 * tau + 2)
        if xi > decrease / (tau * d @ d):
            xi = (1 - 1e-6) * decrease / (tau * d @ d)
        a, least = beta * decrease / (bound * d @ d), beta * xi * tau / bound
        a, b = np.clip([a, a - 4 * norm(c, 1) / (bound * d @ d)], least, least + 10 * beta**2)
        x = x + (a if a < 1 else b if b > 1 else 1) * d
        np.testing.assert_allclose(found, x, atol=1e-8)


@pytest.mark.parametrize("limit", [1e4, 2])
@each_problem
def test_tr_stosqp_follows_its_statement(name, limit):
    problem = sqpkit.load_problem(name)
    x, mu = problem.x0, 1.0
    for k, found in enumerate(
        path(problem, "tr-stosqp", 15, radius={**GIVEN, "decay": 0.6, "merit_limit": limit})[1:]
    ):
        g, c, jacobian = local(problem, x)
        inverse, size = np.linalg.pinv(jacobian), norm(jacobian, 2)
        v, r = -inverse @ c, g - inverse @ jacobian @ g
        residual, e1 = math.hypot(norm(r), norm(c)), 10 * norm(v) / norm(c)
        a = (k + 1) ** -0.6 / (4 * (e1 * (3 + 2 * mu + 1) + 10))
        e2 = e1 * (1 - 5 * a)
        radius = e1 * a * residual if residual < 1 / e1 else e2 * a * residual if residual > 1 / e2 else a
        normal, tangential = (
            radius * np.array([norm(c) / size, norm(r)]) / math.hypot(norm(c) / size, norm(r))
        )
        least = 5 * min(1 / size, 1) * a
        share = np.clip(min(normal / norm(v), 1), least, least + 10 * a * a)
        step = share * v - r * min(1, tangential / norm(r))
        while mu <= limit and g @ step + step @ step / 2 - mu * share * norm(c) > radius * (
            radius / 2 - residual
        ):
            mu *= 1.5
        x = x + step
        np.testing.assert_allclose(found, x, atol=1e-10)


@pytest.mark.parametrize(("preset", "tol"), list(zip(PRESETS, [5e-3, 1e-2, 3e-2], strict=True)))
def test_a_preset_certifies_a_sampled_problem(preset, tol):
    result = sqpkit.minimize(expectation(), [0.8, 0.6], constraints=CIRCLE, method=preset, tol=tol, seed=0)
    assert result.success and norm(result.x - SOLUTION) < tol
    assert (result.nfev == 0) == (preset != "step-search") == math.isnan(result.fun)


@each_preset
@pytest.mark.parametrize("linear_algebra", ["dense", "sparse"])
@pytest.mark.parametrize("copies", [0, 2])
def test_absent_and_repeated_constraints(preset, copies, linear_algebra):
    problem = on_sphere(copies, [0.7, 0.3, 0.65], linear_algebra=linear_algebra)
    result = run(problem, preset, tol=1e-2, max_iter=2000)
    assert result.success
    np.testing.assert_allclose(result.x, np.array([2, 1, 2]) / (3 if copies else 1), atol=1e-2)


@each_preset
def test_a_zero_jacobian_at_the_start(preset):
    result = run(on_sphere(x0=np.zeros(3)), preset, max_iter=300)
    assert result.kkt < 0.5 * result.history["kkt"][0]


@each_preset
def test_a_start_at_the_solution_stays_there(preset):
    variant = sqpkit.Variant(preset, stopping="budget")
    assert sqpkit.solve(quadratic(np.eye(2), [0, 0]), variant, max_iter=3).x.tolist() == [0, 0]


@each_preset
def test_inconsistent_constraints_lead_to_the_least_squares_point(preset):
    rows = optimize.LinearConstraint([[1, 0]] * 5, [1, 0, 0, 0, 0], [1, 0, 0, 0, 0])
    last = path(quadratic(np.eye(2), [-0.2, 0], constraints=rows), preset, 400)[-1]
    np.testing.assert_allclose(last, [0.2, 0], atol=1e-2)


@each_preset
@pytest.mark.parametrize("broken", ["gradient", "constraint"])
def test_a_step_out_of_the_domain_is_shortened(preset, broken):
    def outside(x, part):
        return math.nan if part == broken and x[0] > 1.01 else 0.0

    row = {"type": "eq", "fun": lambda x: x[1] + outside(x, "constraint"), "jac": lambda x: [0, 1]}
    problem = sqpkit.Problem(
        lambda x: 25 * (x[0] - 1) ** 2,
        [0.9, 0.0],
        jac=lambda x: np.array([50 * (x[0] - 1) + outside(x, "gradient"), 0]),
        constraints=row,
    )
    parts = {"stochastic-sqp": "step", "tr-stosqp": "radius"}
    too_small = {parts[preset]: {"lipschitz_gradient": 1.0}} if preset in parts else {}
    result = run(problem, preset, tol=0.4, **too_small)
    assert result.success and not result.history["accepted"].all()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("preset", "slot"), [("stochastic-sqp", "step"), ("tr-stosqp", "radius")])
def test_divergence_ends_with_the_best_point(preset, slot):
    result = run(quadratic([[1e6]], [1]), preset, max_iter=100, **{slot: {"lipschitz_gradient": 1.0}})
    assert result.status == "max-iter" and result.x.tolist() == [0]


def test_feasible_iterates_do_not_move_the_merit_parameters():
    problem = sqpkit.load_problem("HS28")
    for preset, first in zip(PRESETS, [0.1, 1, 1], strict=True):
        weights = run(problem, preset, max_iter=200).history["merit_parameter"][1:]
        assert first / 20 < weights.min() <= weights.max() <= first


def test_irreducible_noise_relaxes_the_armijo_test():
    for epsilon, accepted in ((1.49, False), (1.51, True)):
        method, state = started(quadratic([[8]], [1]), "step-search", tol=10, oracle={"epsilon_f": epsilon})
        step = method.step.compute(state)
        assert method.acceptance.test(state, step, state.point.move(step.vector)).accepted == accepted
