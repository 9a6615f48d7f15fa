"""Solving under bounds and inequalities, against closed forms and SciPy."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import sqpkit
from support.kkt import attained, score

INF = np.inf
METHODS = ("auto", "tr-ssqp", "tr-ssqp2")
DISC = NonlinearConstraint(
    lambda x: x @ x, -INF, 1, jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * np.eye(len(x))
)


def nearest(target, x0=None, **limits):
    """The problem of the nearest point to ``target``."""
    target, unit = np.array(target, dtype=float), sparse.eye_array(len(target), format="csr")
    return sqpkit.Problem(
        lambda x: np.sum((x - target) ** 2) / 2,
        np.zeros(len(target)) if x0 is None else x0,
        jac=lambda x: x - target,
        hess=lambda x: unit,
        **limits,
    )


def solved(problem, method="auto", tol=1e-6, **options):
    """A result whose claim holds at its own multipliers."""
    result = sqpkit.solve(problem, method, tol=tol, **{"seed": 0, "max_iter": 300, **options})
    assert result.success, result.message
    if problem.dimension < 100:
        gradient = problem.truth().gradient(result.x)
        assert attained(problem, result.x, gradient, result.multipliers, result.bound_multipliers) <= tol
    return result


FORMS = {
    "Bounds": ({"bounds": Bounds([-INF, 0], [1, INF])}, [1, 0], [], [2, -4]),
    "pairs": ({"bounds": [(None, 1), (0, None)]}, [1, 0], [], [2, -4]),
    "fixed": ({"bounds": [(5, 5), (None, None)]}, [5, -4], [], [-2, 0]),
    "all fixed": ({"bounds": [(5, 5), (1, 1)]}, [5, 1], [], [-2, -5]),
    "ineq": ({"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}, [0.6, -0.8], [-2], [0, 0]),
    "upper row": ({"constraints": DISC}, [0.6, -0.8], [2], [0, 0]),
    "two-sided": ({"constraints": LinearConstraint(np.eye(2), -1, 1)}, [1, -1], [2, -3], [0, 0]),
    "mixed": (
        {
            "constraints": LinearConstraint(
                sparse.csr_array([[1, 1], [1, 0], [0, 1]]), [0, -9, -INF], [0, 2, INF]
            )
        },
        [2, -2],
        [-2, 3, 0],
        [0, 0],
    ),
    "far": (
        {"bounds": Bounds(-1e20, 1e300), "constraints": LinearConstraint(np.eye(2), -1e30, [1, 1e20])},
        [1, -4],
        [2, 0],
        [0, 0],
    ),
}


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_solution_and_its_signed_multipliers(form, method, path):
    limits, x, rows, bounds = FORMS[form]
    result = solved(nearest([3, -4], linear_algebra=path, **limits), method, tol=1e-5)
    assert result.x == pytest.approx(x, abs=1e-4)
    assert result.multipliers == pytest.approx(rows, abs=1e-4)
    assert result.bound_multipliers == pytest.approx(bounds, abs=1e-4)


def test_keep_feasible_is_honoured_for_bounds_and_warned_of_for_rows(recwarn):
    nearest([1, 1], bounds=Bounds(0, 1, keep_feasible=True))
    assert not recwarn
    with pytest.warns(UserWarning, match="constraint 0 has keep_feasible=True"):
        nearest([1, 1], constraints=LinearConstraint(np.eye(2), 0, 1, keep_feasible=[False, True]))


def test_a_variant_that_cannot_keep_inside_is_refused():
    with pytest.raises(sqpkit.ConfigError, match=r"bounds or inequalities.*byrd-omojokun"):
        sqpkit.solve(nearest([1, 1], bounds=Bounds(0, 1)), "step-search")


@pytest.mark.parametrize("method", METHODS)
def test_hs71_reaches_its_known_solution(method):
    problem = sqpkit.Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        jac=lambda x: [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()],
        hess=lambda x: [
            [2 * x[3], x[3], x[3], x[0] + x[:3].sum()],
            [x[3], 0, 0, x[0]],
            [x[3], 0, 0, x[0]],
            [x[0] + x[:3].sum(), x[0], x[0], 0],
        ],
        bounds=Bounds(1, 5),
        constraints=NonlinearConstraint(
            lambda x: [x.prod(), x @ x], [25, 40], [INF, 40], jac=lambda x: [x.prod() / x, 2 * x]
        ),
    )
    assert solved(problem, method, tol=1e-4).x == pytest.approx([1, 4.743, 3.82115, 1.379408], abs=1e-3)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_linear_programmes_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(2, 12, 2)
    cost, matrix = rng.normal(size=size), rng.normal(size=(rows, size))
    most = matrix @ rng.uniform(0, 20, size) + rng.uniform(0, 3, rows)
    limits = {"bounds": Bounds(0, 20), "constraints": LinearConstraint(matrix, -INF, most)}
    problem = sqpkit.Problem(
        cost.dot, rng.normal(size=size), jac=lambda x: cost, hess=lambda x: np.zeros((size, size)), **limits
    )
    best = optimize.linprog(cost, matrix, most, bounds=(0, 20)).fun
    assert solved(problem, max_iter=50).fun == pytest.approx(best, abs=1e-4)


def guarded(function, box):
    def checked(x, *rest):
        assert box.contains(x), f"called at {x}"
        return function(x, *rest)

    return checked


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("method", "derivatives", "path"),
    [
        *(("auto", count, path) for count in (0, 1, 2) for path in ("dense", "sparse")),
        ("tr-ssqp", 2, "dense"),
        ("tr-ssqp2", 2, "sparse"),
        ({"preset": "tr-ssqp2", "oracle": "finite-difference"}, 0, "dense"),
    ],
)
def test_no_function_is_called_outside_the_bounds(method, derivatives, path, noise):
    bounds = [(0, 0.5), (0, None), (0.25, 0.25), (0.1, 0.1001)]
    box, target = sqpkit.plugin.Box.parse(bounds, 4), np.array([3.0, -4.0, 1.0, 1.0])
    functions = [lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target, lambda x: np.eye(4)]
    given = dict(zip(("fun", "jac", "hess"), functions[: derivatives + 1], strict=False))
    problem = sqpkit.Problem(
        x0=[0.5, -3, 9, 0.1],
        bounds=bounds,
        constraints={"type": "ineq", "fun": guarded(lambda x: 0.2325 - x @ x, box)},
        linear_algebra=path,
        **{key: guarded(function, box) for key, function in given.items()},
    )
    subject = sqpkit.with_noise(problem, "normal", scale=noise) if noise else problem
    result = sqpkit.solve(subject, method, tol=0.05 if noise else 1e-4, seed=0, max_iter=60)
    assert result.error is None
    assert result.x == pytest.approx([0.4, 0, 0.25, 0.1], abs=0.02 if noise else 1e-3)


INFEASIBLE = {
    "planes": ({"constraints": LinearConstraint([[1, 1], [1, 1]], [2, -INF], [INF, 1])}, 0.5**0.5),
    "box and plane": ({"bounds": Bounds(0, 1), "constraints": LinearConstraint([[1, 1]], 3, 3)}, 1),
    "fixed": ({"bounds": Bounds(1, 1), "constraints": LinearConstraint([[1, 1]], 3, 3)}, 1),
    "discs": ({"constraints": NonlinearConstraint(lambda x: [x @ x, (x - 2) @ (x - 2)], -INF, 1)}, 2**0.5),
    "negative square": ({"constraints": NonlinearConstraint(lambda x: x @ x, -INF, -1)}, 1),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("case", INFEASIBLE)
def test_an_infeasible_problem_ends_as_infeasible_at_the_least_violation(case, noise, method):
    limits, least = INFEASIBLE[case]
    problem = nearest([3, 0], [1, 0.5], **limits)
    result = sqpkit.solve(
        sqpkit.with_noise(problem, "normal", scale=noise) if noise else problem, method, seed=0
    )
    assert (result.status, result.success) == ("infeasible", False)
    assert result.constr_violation == pytest.approx(least, rel=1e-2)


def test_an_unbounded_problem_says_so():
    result = sqpkit.minimize(lambda x: x[1] - x[0], [1, 1], jac=lambda x: [-1, 1], bounds=Bounds(0, INF))
    assert result.status == "unbounded"


def test_the_barrier_drives_no_idle_variable_away():
    problem = sqpkit.Problem(lambda x: x[1] ** 4, [1, 1], bounds=[(0, None), (None, None)])
    assert solved(problem, tol=1e-9).x[0] < 11


@pytest.mark.parametrize("slope", [1.0, 3e-3, 0.0])
def test_success_comes_on_an_active_bound_however_weak_its_multiplier(slope):
    assert solved(nearest([-slope, 1], [1, 3], bounds=Bounds(0, INF)), tol=1e-3).x[0] <= 1.1e-3


def test_a_bound_is_reached_exactly_where_one_unit_of_rounding_would_exceed_tol():
    assert solved(nearest([-2e6], bounds=Bounds(-5e5, INF))).x[0] == -5e5


@pytest.mark.parametrize(
    ("limits", "x"),
    [
        ({"constraints": LinearConstraint([[1, 1], [1, 1]], [1, -INF], [INF, 1])}, [1, 0]),
        ({"bounds": Bounds(0, INF), "constraints": LinearConstraint([[1, 1]], 0, 0)}, [0, 0]),
        ({"bounds": [(0, 1e-12), (1, 1 + 2e-16)]}, [0, 1]),
    ],
)
def test_a_feasible_set_without_an_interior(limits, x):
    assert solved(nearest([3, 2], [1, 1], **limits), max_iter=30).x == pytest.approx(x, abs=1e-5)


def test_the_example_on_which_line_search_interior_methods_jam():
    """Every step that meets the linearised equalities runs into a bound."""
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    problem = sqpkit.Problem(lambda x: x[0], [-2, 1, 1], bounds=Bounds([-INF, 0, 0], INF), constraints=rows)
    assert solved(problem).x == pytest.approx([1, 0, 0.5], abs=1e-5)


def test_a_start_where_a_violated_row_is_flat():
    outside = NonlinearConstraint(lambda x: x @ x, 1, INF)
    result = solved(nearest([-0.5], bounds=Bounds(-0.1, 5), constraints=outside))
    assert result.x == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "tr-ssqp2"])
def test_a_saddle_on_a_face_is_left(method):
    problem = sqpkit.Problem(
        lambda x: x[0] - x[1] ** 2,
        [0.5, 0],
        jac=lambda x: [1, -2 * x[1]],
        hess=lambda x: np.diag([0, -2.0]),
        bounds=[(0, 1), (-1, 1)],
    )
    assert np.abs(solved(problem, method).x) == pytest.approx([0, 1], abs=1e-5)


def test_a_resumed_run_is_not_pushed_off_its_limits():
    problem = nearest([3, -4, 2], bounds=Bounds(0, INF), constraints=DISC)
    first, path = solved(problem, tol=1e-4), []
    second = solved(problem, tol=1e-10, resume=first, callback=lambda state: path.append(state.x))
    assert second.nit - first.nit <= 6
    assert np.abs(np.array(path) - first.x).max() < 1e-4


@pytest.mark.parametrize("law", ["normal", "t2"])
@pytest.mark.parametrize("method", METHODS)
def test_under_noise_the_certificate_holds(method, law):
    problem = nearest([3, -4, 0, 2], bounds=Bounds(0, INF), constraints=DISC)
    noisy = sqpkit.with_noise(problem, law, scale=0.01)
    results = [sqpkit.solve(noisy, method, tol=1e-2, seed=seed) for seed in range(4)]
    assert all(r.success and max(score(problem, r.x), r.kkt_bound) <= 1e-2 for r in results)
    # The bound itself may fail one time in twenty.
    assert sum(score(problem, r.x) > r.kkt_bound for r in results) <= 1


def test_noise_that_can_flip_a_multiplier_does_not_buy_a_false_success():
    """At the start the true residual is 1.5 tol, and a third of the first estimates see none."""
    noisy = sqpkit.with_noise(nearest([0.015], [1e-9], bounds=Bounds(0, INF)), "normal", scale=0.1)
    results = [sqpkit.solve(noisy, tol=1e-2, seed=seed) for seed in range(30)]
    assert sum(result.success for result in results) >= 28
    assert sum(result.success and score(noisy, result.x) > 1e-2 for result in results) <= 1


def test_many_more_inequalities_than_variables():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    sides = LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), -INF, 1)
    result = solved(nearest([3, 0], [5, 5], constraints=sides), max_iter=25)
    assert result.x == pytest.approx([1, 0], abs=1e-5)
    assert result.multipliers[0] == pytest.approx(2, abs=1e-3)


def test_isotonic_regression_from_a_start_on_every_limit():
    size = 400
    target = np.random.default_rng(0).normal(size=size) + np.linspace(0, 40, size)
    unit = sparse.eye_array(size, format="csr")
    problem = nearest(target, constraints=LinearConstraint(unit[1:] - unit[:-1], 0, INF))
    assert solved(problem, max_iter=45).x == pytest.approx(optimize.isotonic_regression(target).x, abs=1e-4)


def test_a_large_simplex_takes_no_square_array():
    size = 3000
    target = np.random.default_rng(0).normal(size=size)
    shift = optimize.brentq(lambda t: np.maximum(target - t, 0).sum() - 300, -9, 9)
    problem = nearest(
        target, bounds=Bounds(0, INF), constraints=LinearConstraint(np.ones((1, size)), 300, 300)
    )
    tracemalloc.start()
    try:
        result = solved(problem, tol=1e-4, max_iter=30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.x == pytest.approx(np.maximum(target - shift, 0), abs=2e-4)
    assert peak < size * size
