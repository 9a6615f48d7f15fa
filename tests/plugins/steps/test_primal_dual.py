"""Whole runs of the direct step, against SciPy's solvers and closed forms."""

import itertools
import tracemalloc

import numpy as np
import pytest
import qdldl
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import sqpkit
from sqpkit_plugins.steps.primal_dual import PrimalDual
from support.kkt import attained, score

INF = np.inf


def string(size, form):
    """A loaded string over an obstacle, whose Hessian's condition number grows as size squared."""
    stiffness = size * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    hessians = {"matrix": {"hess": lambda x: stiffness}, "products": {"hessp": lambda x, v: stiffness @ v}}
    return sqpkit.Problem(
        lambda x: x @ (stiffness @ x) / 2 + 8 * x.mean(),
        np.zeros(size),
        jac=lambda x: stiffness @ x + 8 / size,
        bounds=Bounds(-0.25, INF),
        **hessians[form],
    )


@pytest.mark.parametrize("form", ["matrix", "products"])
def test_a_string_meets_its_obstacle_where_the_closed_form_does(form):
    result = sqpkit.solve(string(399, form), tol=1e-7, seed=0)
    inward = np.minimum(t := np.arange(1, 400) / 400, 1 - t)
    assert result.success and result.nit <= 20
    np.testing.assert_allclose(result.x, 4 * np.maximum(0.25 - inward, 0) ** 2 - 0.25, atol=2e-3)


def test_a_line_search_along_newtons_step_pulls_a_string_taut_over_a_peg():
    """The length is nearly a sum of absolute values, on which steps of a small trust region crawl."""
    size, h = 499, 1 / 500
    change = sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1)
    result = sqpkit.minimize(
        lambda x: np.hypot(h, change @ x).sum(),
        np.full(size, 0.6),
        jac=lambda x: change @ x / np.hypot(h, change @ x) @ change,
        hess=lambda x: change.T @ sparse.diags_array(h * h / np.hypot(h, change @ x) ** 3) @ change,
        bounds=Bounds(np.where(np.arange(size) == 249, 0.5, -1), INF),
        tol=1e-6,
    )
    assert result.success and result.nit <= 80
    assert result.fun == pytest.approx(2**0.5, abs=1e-5)


def hang(links, **options):
    """Hang a chain of length 2, whose links may go slack, from (0, 0) and (1, 0). Also its catenary's a."""
    h, t, inner = 2 / links, np.arange(1, links) / links, links - 1
    change = sparse.eye_array(links, inner) - sparse.eye_array(links, inner, k=-1)
    weight, end = np.repeat([0, h], inner), np.arange(links) == inner

    def spans(z):
        return change @ z[:inner] + end, change @ z[inner:]

    rows = NonlinearConstraint(
        lambda z: np.hypot(*spans(z)) ** 2 / h - h,
        -INF,
        0,
        lambda z: sparse.hstack([sparse.diags_array(2 / h * span) @ change for span in spans(z)]),
        lambda z, v: sparse.block_diag([change.T @ sparse.diags_array(2 / h * v) @ change] * 2),
    )
    result = sqpkit.minimize(
        lambda z: weight @ z,
        np.append(t, -2 * t * (1 - t)),
        jac=lambda z: weight,
        hess=lambda z: sparse.csr_array((2 * inner, 2 * inner)),
        constraints=rows,
        tol=1e-6,
        **options,
    )
    return result, optimize.brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)


def test_a_chain_of_slack_links_hangs_as_a_catenary():
    result, a = hang(1000, max_iter=60)
    across, height = np.split(result.x, 2)
    assert result.success
    np.testing.assert_allclose(height, a * (np.cosh((across - 0.5) / a) - np.cosh(0.5 / a)), atol=1e-4)


def test_the_steps_multipliers_are_the_tensions_in_the_chain(monkeypatch):
    seen, multipliers = [], PrimalDual.multipliers
    monkeypatch.setattr(
        PrimalDual, "multipliers", lambda *given: seen.append(multipliers(*given)) or seen[-1]
    )
    result, a = hang(200)
    # A link's row has a gradient of length 2, and the tension s from the middle is hypot(a, s).
    tensions = np.hypot(a, np.linspace(-0.995, 0.995, 200))
    np.testing.assert_allclose(2 * result.multipliers, tensions, rtol=1e-3)
    # The working rows may all be in another unit.
    np.testing.assert_allclose(seen[-1] / seen[-1].mean(), tensions / tensions.mean(), rtol=1e-3)


def test_a_transport_problem_with_its_redundant_row_agrees_with_a_linear_program():
    rng, each, total = np.random.default_rng(0), sparse.eye_array(30), np.ones((1, 30))
    rows, cost = sparse.vstack([sparse.kron(each, total), sparse.kron(total, each)]), rng.random(900)
    amounts = rows @ rng.random(900)
    result = sqpkit.minimize(
        lambda x: cost @ x,
        np.zeros(900),
        jac=lambda x: cost,
        hess=lambda x: sparse.csr_array((900, 900)),
        bounds=Bounds(0, INF),
        constraints=LinearConstraint(rows, amounts, amounts),
        tol=1e-6,
    )
    assert result.success and result.fun == pytest.approx(optimize.linprog(cost, A_eq=rows, b_eq=amounts).fun)


def store(steps, path="auto", hessians=True):
    """Trade through a lossy store, which starts empty: a row pins that variable to its bound."""
    price = np.append(np.zeros(steps + 1), 2 + np.sin(np.arange(steps) / 2))
    change = sparse.eye_array(steps + 1) - sparse.eye_array(steps + 1, k=-1)
    later = sparse.eye_array(steps + 1, steps, k=-1)
    balance = NonlinearConstraint(
        lambda x: change @ x[: steps + 1] - later @ (x[-steps:] - 0.1 * x[-steps:] ** 2),
        0,
        0,
        jac=lambda x: sparse.hstack([change, later @ sparse.diags_array(0.2 * x[-steps:] - 1)]),
        hess=lambda x, v: sparse.diags_array(np.append(np.zeros(steps + 1), 0.2 * v[1:])),
    )
    return sqpkit.Problem(
        lambda x: price @ x,
        np.append(np.ones(steps + 1), np.zeros(steps)),
        jac=lambda x: price,
        hess=(lambda x: sparse.csr_array((len(price),) * 2)) if hessians else None,
        bounds=Bounds(np.repeat([0, -1], [steps + 1, steps]), np.repeat([3, 1], [steps + 1, steps])),
        constraints=balance,
        linear_algebra=path,
    )


@pytest.mark.parametrize("hessians", [True, False])
def test_newton_steps_reach_the_least_residual_of_a_problem_without_an_interior(hessians):
    problem = store(30, "sparse", hessians)
    result = sqpkit.solve(problem, tol=1e-6, seed=0)
    assert result.success and score(problem, result.x) <= 1e-6
    gradient = problem.truth().gradient(result.x)
    assert attained(problem, result.x, gradient, result.multipliers, result.bound_multipliers) <= 1e-6
    assert np.mean(result.history["step"][1:] == "newton") > 0.5


def test_the_work_does_not_grow_with_the_size_and_a_run_repeats(monkeypatch):
    made, solver = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *given, **more: made.append(1) or solver(*given, **more))
    problem = store(2000)
    first, again = (sqpkit.solve(problem, tol=1e-6, seed=0) for _ in range(2))
    assert first.success and first.nit <= 20
    assert np.array_equal(first.x, again.x)
    assert len(made) <= 2 * 5


def test_negative_curvature_leads_to_the_corners():
    size = 400
    hessian = sparse.diags_array(np.linspace(-2, -1, size))
    result = sqpkit.minimize(
        lambda x: x @ (hessian @ x) / 2,
        np.linspace(-0.3, 0.2, size),
        jac=hessian.dot,
        hess=lambda x: hessian,
        bounds=Bounds(-1, 1),
        tol=1e-6,
    )
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-5)


def polygon(rows):
    """The nearest point of a regular polygon to a point beyond the middle of one side."""
    angles = 2 * np.pi * np.arange(rows) / rows
    return sqpkit.Problem(
        lambda x: (x[0] - 3) ** 2 / 2 + x[1] ** 2 / 2,
        [0.1, 0.5],
        jac=lambda x: x - [3, 0],
        hess=lambda x: np.eye(2),
        constraints=LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), -INF, 1),
    )


@pytest.mark.parametrize(
    "method", ["auto", "tr-ssqp2", {"preset": "auto", "hessian": "sr1", "step.subproblem": "exact"}], ids=str
)
def test_a_small_problem_with_many_rows_keeps_every_dense_component(method):
    problem = polygon(80)
    result = sqpkit.solve(problem, method, tol=1e-5, seed=0)
    assert result.success and score(problem, result.x) <= 1e-5
    assert result.x == pytest.approx([1, 0], abs=1e-4) and result.multipliers[0] == pytest.approx(2, abs=1e-2)


def test_thousands_of_rows_take_memory_linear_in_the_rows():
    sqpkit.solve(polygon(400), max_iter=1)
    tracemalloc.start()
    result = sqpkit.solve(polygon(4000), tol=1e-6, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.fun == pytest.approx(2, abs=1e-5)
    assert peak < 500 * 4000 * 8


def test_many_rows_with_equalities_agree_with_a_linear_program():
    rng = np.random.default_rng(0)
    rows, cost = rng.normal(size=(500, 12)), rng.normal(size=12)
    best = optimize.linprog(cost, rows[3:], np.ones(497), rows[:3], np.zeros(3), (None, None))
    limits = [LinearConstraint(rows[3:], -INF, 1), LinearConstraint(rows[:3], 0, 0)]
    result = sqpkit.minimize(cost.dot, np.ones(12), jac=lambda x: cost, constraints=limits, tol=1e-7)
    assert result.success
    np.testing.assert_allclose(result.x, best.x, atol=1e-5)


@pytest.mark.parametrize("bounds", [None, Bounds(-5, 5)], ids=["free", "bounded"])
@pytest.mark.parametrize("method", ["auto", "tr-ssqp2"])
@pytest.mark.parametrize("failing", [1, 2, 3])
def test_nan_in_a_hessian_product_rejects_a_step_and_the_run_goes_on(method, bounds, failing):
    """One Hessian, at the second iterate, gives NaN from its first product on, or from a later one."""
    weights, points, failed = np.linspace(1, 3, 400), set(), []

    def hessian(x):
        points.add(x.tobytes())
        healthy, counts = len(points) != 2 or bool(failed), itertools.count(1)

        def product(vector):
            if healthy or next(counts) < failing:
                return weights * np.cosh(x - 1) * vector
            failed.append(x)
            return np.nan * vector

        return LinearOperator((400, 400), product, dtype=float)

    result = sqpkit.minimize(
        lambda x: weights @ np.cosh(x - 1),
        np.zeros(400),
        jac=lambda x: weights * np.sinh(x - 1),
        hess=hessian,
        bounds=bounds,
        method=method,
        tol=1e-5,
    )
    assert failed and result.success and "rejected for NaN" in result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
