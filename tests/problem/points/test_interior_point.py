"""Points of problems with bounds and inequalities: coordinates, barrier, residual and exposed noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import sqpkit
from sqpkit.plugin import Box, Curvature
from support.kkt import attained, score

INF = np.inf
SEEDS = st.integers(0, 10**6)
PATHS = ("dense", "sparse")


def limits_around(rng, values, gaps):
    """Limits of every kind around these values: missing, far, near, and equal to each other."""
    below, above = rng.choice(gaps, (2, len(values)))
    equal = rng.random(len(values)) < 0.15
    return np.where(equal, values, values - below), np.where(equal, values, values + above)


def random_problem(seed, path="dense", gaps=(1e-8, 1e-3, 0.3, 5.0, 1e20, INF, INF)):
    """A linear objective under linear limits, some of them duplicated or violated at x0."""
    rng = np.random.default_rng(seed)
    size, rows = rng.integers(1, 7), rng.integers(0, 9)
    x, gradient, matrix = rng.normal(size=size), rng.normal(size=size), rng.normal(size=(rows, size))
    matrix[rows // 2 :][:1] = matrix[:1]
    values = matrix @ x + 0.01 * rng.normal(size=rows) * (rng.random(rows) < 0.2)
    stored = sparse.csr_array(matrix) if seed % 2 else matrix
    problem = sqpkit.Problem(
        lambda x: gradient @ x,
        x,
        jac=lambda x: gradient,
        bounds=Bounds(*limits_around(rng, x, gaps)),
        constraints=LinearConstraint(stored, *limits_around(rng, values, gaps)) if rows else (),
        linear_algebra=path,
    )
    return problem, gradient, rng


@settings(max_examples=200)
@given(SEEDS, st.booleans())
def test_the_residual_is_the_least_over_multipliers_of_the_right_sign(seed, on_limits):
    problem, gradient, _ = random_problem(seed, **({"gaps": (0.0, 0.0, 0.3, INF)} if on_limits else {}))
    point = problem.point(problem.x0)
    residual = point.kkt(gradient)
    assert residual == pytest.approx(score(problem, point.x), rel=1e-6, abs=1e-9)
    reached = attained(problem, point.x, gradient, *point.multipliers(gradient))
    assert reached == pytest.approx(residual, rel=1e-6, abs=1e-7)


@settings(max_examples=40)
@given(SEEDS)
def test_on_the_large_scale_path_the_residual_is_attained_and_nearly_least(seed):
    problem, gradient, _ = random_problem(seed, "sparse", gaps=(1e-3, 0.3, 5.0, 1e20, INF, INF))
    point = problem.point(problem.x0)
    residual = point.kkt(gradient)
    assert attained(problem, point.x, gradient, *point.multipliers(gradient)) == pytest.approx(
        residual, abs=1e-7
    )
    assert residual <= 1.1 * score(problem, point.x) + 1e-9


@settings(max_examples=40)
@given(SEEDS)
def test_the_truth_takes_any_point_and_calls_nothing_outside_the_bounds(seed):
    problem, _, rng = random_problem(seed)
    x = problem.x0 + rng.normal(size=problem.dimension)
    assert problem.truth().kkt(x) == pytest.approx(score(problem, x), rel=1e-6, abs=1e-9)
    root = sqpkit.Problem(lambda x: x[0] + np.sqrt(x[0]) ** 5, [1.0], bounds=[(0, None)])
    assert root.truth().kkt([-0.25]) == pytest.approx(0.25)


def test_the_residual_minds_the_sign_and_the_distance():
    def residual(slope, x):
        return sqpkit.Problem(lambda x: slope * x[0], [1.0], bounds=[(0, None)]).truth().kkt([x])

    assert residual(2, 0) == pytest.approx(0, abs=1e-9)
    assert residual(-2, 0) == pytest.approx(2)
    assert residual(2, 0.75) == pytest.approx(2 * 0.75 / 1.25)


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([1e-3, 0.05, 1.0]))
def test_no_error_lowers_the_residual_by_more_than_its_exposed_part(seed, size):
    problem, gradient, rng = random_problem(seed, gaps=(1e-6, 1e-3, 0.3, INF, INF))
    point = problem.point(problem.x0)
    errors = size * rng.normal(size=(6, len(gradient)))
    exposed = np.linalg.norm(point.exposed(gradient, errors), axis=1)
    for error, most in zip(errors, exposed, strict=True):
        assert point.kkt(gradient + error) <= point.kkt(gradient) + most + 1e-9


@pytest.mark.parametrize("as_row", [False, True])
def test_noise_is_exposed_along_a_weak_multiplier_and_hidden_along_a_strong_one(as_row):
    limits = {"constraints": LinearConstraint(np.eye(2), 0, INF)} if as_row else {"bounds": Bounds(0, INF)}
    point = sqpkit.Problem(np.sum, [1.0, 1.0], **limits).point(np.full(2, 1e-9))
    exposed = point.exposed(np.array([1.0, 0.02]), 0.01 * np.eye(2))
    assert np.linalg.norm(exposed, axis=1) == pytest.approx([0, 0.01], abs=1e-9)


def test_looseness_is_the_lesser_of_multiplier_and_distance():
    point = sqpkit.Problem(np.sum, [1.0, 1.0], bounds=Bounds(0, INF)).point(np.array([0.03, 0.1]))
    assert point.looseness(np.array([5.0, 0.0404])) == pytest.approx(0.05)


def curved(path):
    problem = sqpkit.Problem(
        lambda x: np.sum(x**3),
        [0.3, 2.0, 0.5, -1.0],
        jac=lambda x: 3 * x**2,
        bounds=[(0, 1), (2, 2), (0.4, None), (None, None)],
        constraints=NonlinearConstraint(lambda x: [x @ x, x[0] * x[3], x[2]], [9, -1, 1], [INF, 4, 1]),
        linear_algebra=path,
    )
    return problem.start()


@pytest.mark.parametrize("path", PATHS)
def test_the_working_model_matches_differences_along_a_working_step(path):
    point = curved(path)
    step, h, weight = np.array([0.3, -0.2, 0.5, 0.4, -0.1]), 1e-4, 0.7
    ahead, behind = point.move(h * step), point.move(-h * step)
    assert ahead.x - point.x == pytest.approx(point.displacement(h * step))
    assert (ahead.stepped_c - behind.stepped_c) / (2 * h) == pytest.approx(point.geometry.jacobian @ step)
    # With the second slack's move taken from its row, no reset disturbs the barrier.
    step[4] -= (point.geometry.jacobian @ step)[1] / (point.geometry.jacobian @ np.eye(5)[4])[1]
    low, mid, high = (
        np.sum(at.x**3) + weight * at.barrier for at in (point.move(-h * step), point, point.move(h * step))
    )
    assert (high - low) / (2 * h) == pytest.approx(point.lift(3 * point.x**2, weight) @ step, rel=1e-6)
    step[[2, 4]] = 0
    step[4] = -(point.geometry.jacobian @ step)[1] / (point.geometry.jacobian @ np.eye(5)[4])[1]
    low, high = (
        np.sum(at.x**3) + weight * at.barrier for at in (point.move(-h * step), point.move(h * step))
    )
    curvature = point.lift_curvature(Curvature(np.diag(6 * point.x)), np.zeros(3), weight)
    assert (high - 2 * mid + low) / h**2 == pytest.approx(step @ (curvature @ step), rel=1e-4)


def test_the_primal_dual_curvature_makes_one_newton_step_reach_the_barrier_minimum():
    point = sqpkit.Problem(np.sum, [1e-3], bounds=[(0, None)]).start()
    gradient, weight = np.array([4.0]), 1e-4
    curvature = point.lift_curvature(Curvature(np.zeros((1, 1))), np.zeros(0), weight, gradient)
    newton = -point.lift(gradient, weight) / curvature.dense()[0]
    assert point.move(newton).x == pytest.approx(weight / 4, rel=1e-3)


@settings(max_examples=40)
@given(SEEDS)
def test_a_step_within_the_room_stays_strictly_inside(seed):
    problem, _, rng = random_problem(seed, gaps=(1e-6, 0.3, 5.0))
    point = problem.start()
    box, direction = problem.bounds, rng.normal(size=len(point.allowed.lower))
    room = point.room(0 * direction, direction)
    assert point.allowed.contains(0.999999 * room * direction)
    assert room == 0 or not point.allowed.contains(1.000001 * room * direction)
    x, free = point.move(room * direction).x, box.lower < box.upper
    assert ((box.lower < x) & (x < box.upper))[free].all() and (x == box.lower)[~free].all()
    assert box.contains(point.move(1e6 * direction).x)


def test_a_slack_follows_its_row_unless_that_is_much_nearer_the_limit():
    ring = NonlinearConstraint(lambda x: x @ x, -INF, 4)
    point = sqpkit.Problem(np.sum, [0.0], constraints=ring).start()
    idle, close = point.move(np.array([1.0, 0.0])), point.move(np.array([1.9, 0.0]))
    assert (idle.stepped_c, idle.violation) == (pytest.approx([1]), 0)
    assert (close.violation, close.infeasibility) == (pytest.approx(1.9**2), 0)


def test_the_violation_slope_knows_which_way_a_bound_blocks():
    def slope(wanted):
        row = LinearConstraint([[1.0]], wanted, wanted)
        problem = sqpkit.Problem(np.sum, [0.5], bounds=[(0, 1)], constraints=row)
        return problem.point(np.array([1e-12])).violation_slope(1.0)

    assert slope(-2) < 1e-11
    assert slope(2) == pytest.approx(0.5)


def test_only_entries_on_or_outside_a_bound_are_moved_inside():
    box = Box.parse([(0, 1), (0, 1), (0, None), (0, None), (3, 3), (None, -200)], 6)
    assert box.inside(np.array([0, 7, 1e-6, 1e-30, 0, 0])) == pytest.approx([0.01, 0.99, 1e-6, 0.01, 3, -202])


def test_negative_curvature_across_a_strongly_active_bound_does_not_count():
    def curvature(slope):
        problem = sqpkit.Problem(lambda x: slope * x[0] - x @ x, [0.5, 0.5], bounds=[(0, None), (-1, 1)])
        return problem.truth().negative_curvature([0.0, 1.0 if slope else 0.0])

    assert curvature(1.0) == 0
    assert curvature(0.0) == pytest.approx(1, rel=1e-4)


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([0.3, 0.8, 1.3, 3.0]))
def test_a_residual_against_a_level_is_attained_and_on_the_right_side(seed, share):
    problem, gradient, _ = random_problem(seed, "sparse", gaps=(1e-3, 0.3, 5.0, 1e20, INF, INF))
    point, least = problem.point(problem.x0), score(problem, problem.x0)
    residual = point.kkt(gradient, against=share * least + 1e-9)
    reached = attained(problem, point.x, gradient, *point.multipliers(gradient))
    assert reached == pytest.approx(residual, abs=1e-7) and residual >= least * (1 - 1e-6) - 1e-9
    assert share < 1 or residual <= share * least + 1e-9


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1e-3, 1.0]))
def test_a_search_that_starts_from_another_gradients_sides_ends_nearly_least(seed, size):
    dense, (large, gradient, rng) = (
        random_problem(seed, path, gaps=(1e-3, 0.3, 5.0, 1e20, INF, INF)) for path in PATHS
    )
    point, least = large.point(large.x0), dense[0].point(large.x0).kkt(gradient)
    point.kkt(gradient + size * rng.normal(size=len(gradient)))
    assert least * (1 - 1e-6) - 1e-9 <= point.kkt(gradient) <= 1.1 * least + 1e-6


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1e-3, 1.0]))
def test_on_the_large_scale_path_no_error_adds_more_than_its_exposed_part(seed, size):
    dense, (large, gradient, rng) = (
        random_problem(seed, path, gaps=(1e-6, 1e-3, 0.3, INF, INF)) for path in PATHS
    )
    point, exact = large.point(large.x0), dense[0].point(large.x0)
    errors, residual = size * rng.normal(size=(6, len(gradient))), point.kkt(gradient, against=0.0)
    for error, most in zip(errors, np.linalg.norm(point.exposed(gradient, errors), axis=1), strict=True):
        assert exact.kkt(gradient + error) <= residual + most + 1e-9


@pytest.mark.parametrize("path", PATHS)
def test_the_secant_curvature_makes_the_barriers_model_exact_at_a_long_step(path):
    bounds = [(0, 1), (0, None), (None, 5), (None, None), (0, 1)]
    point = sqpkit.Problem(np.sum, [0.5, 1e-3, -200, 0, 0.1], bounds=bounds, linear_algebra=path).start()
    step = np.array([0.9 * point.allowed.lower[0], 40.0, 190.0, 3.0, 1e-9])
    curvature = point.secant_curvature(Curvature(np.zeros((5, 5))), 0.7, step)
    modelled = point.lift(np.zeros(5), 0.7) @ step + step @ (curvature @ step) / 2
    assert modelled == pytest.approx(0.7 * (point.move(step).barrier - point.barrier))
