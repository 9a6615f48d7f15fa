import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import sqpkit
from sqpkit.plugin import Box, NonFinite
from sqpkit_plugins.estimation.stencils import Stencil
from support.core import Counted
from support.rivals import on_sphere, quadratic, run, started

both_forms = pytest.mark.parametrize("central", [False, True])


def oracle(**options):
    return {"name": "finite-difference", **options}


def test_forward_differences_are_the_papers():
    f, x = optimize.rosen, np.array([0.5, -0.3, 0.8])
    options = oracle(lipschitz_gradient=2.0, lipschitz_hessian=4.0)
    method, state = started(sqpkit.Problem(f, x), radius=2.0, oracle=options)
    sigma = 0.05 * 2 / (math.sqrt(3) * 2)
    np.testing.assert_allclose(state.gradient.value, [(f(x + e) - f(x)) / sigma for e in sigma * np.eye(3)])
    sigma = 0.05 * 2 / (3 * 4)
    steps = sigma * np.eye(3)
    hessian = [[(f(x + a + b) - f(x + a) - f(x + b) + f(x)) / sigma**2 for a in steps] for b in steps]
    np.testing.assert_allclose(method.oracle.hessian(state).value, hessian, atol=1e-7)


@pytest.mark.parametrize("estimator", ["mean", "median-of-means"])
def test_sample_sizes_are_the_papers(estimator):
    options = oracle(estimator=estimator, sample_size={"most": 10**15}, lipschitz_gradient=2.0)
    method, state = started(sqpkit.with_noise(on_sphere()), radius=5.0, oracle=options)
    confidence = float if estimator == "mean" else math.log
    assert state.gradient.samples == pytest.approx(5 * confidence(30) * (2 * 3 / 0.25**2) ** 2, rel=1e-3)
    assert method.oracle.hessian(state).samples == pytest.approx(5 * confidence(90) * 12**6, rel=1e-3)


@both_forms
@pytest.mark.parametrize("x", [[0.5, -0.3, 0.8], [1e9, -1e9, 2e9]])
def test_the_spacing_survives_a_vanishing_radius(central, x):
    problem = sqpkit.Problem(optimize.rosen, x)
    method, state = started(problem, radius=1e-100, oracle=oracle(central=central, widen=False))
    slope, bend = optimize.rosen_der(problem.x0), optimize.rosen_hess(problem.x0)
    assert np.abs(state.gradient.value - slope).max() < (1e-9 if central else 1e-6) * np.abs(slope).max()
    assert np.abs(method.oracle.hessian(state).value - bend).max() < 1e-4 * np.abs(bend).max()


@both_forms
@given(
    room=st.lists(st.sampled_from([0.0, 1e-300, 1e-3, 0.1, 0.3, math.inf]), min_size=6, max_size=6),
    spacing=st.floats(1e-3, 10),
)
def test_a_stencil_stays_within_the_bounds_and_is_exact_where_it_should_be(central, room, spacing):
    x, hessian = np.array([0.1, -0.7, 1.3]), np.array([[2.0, 1, -1], [1, 3, 0.5], [-1, 0.5, 1]])
    box = Box(x - room[:3], x + room[3:])
    free = box.lower < box.upper
    stencil = Stencil(x, np.full(3, spacing), box, central=central)
    for entries, function, exact in (
        (list(np.ndindex(3)), lambda p: p @ hessian[0], hessian[0] * free),
        (list(np.ndindex(3, 3)), lambda p: p @ hessian @ p / 2, hessian * np.outer(free, free)),
    ):
        points, weights = stencil.combination(entries)
        assert all((box.lower <= point).all() and (point <= box.upper).all() for point in points)
        np.testing.assert_allclose(weights @ [function(point) for point in points], exact.ravel(), atol=1e-6)


@both_forms
@pytest.mark.parametrize("upper", [[1.0, 1.0], [1.001, 1.0]])
def test_the_oracle_keeps_to_the_runs_bounds(central, upper):
    function = Counted(lambda x: 3 * x[0] + x[1])
    method, state = started(sqpkit.Problem(function, [1.0, 1.0]), oracle=oracle(central=central))
    method.oracle.run.bounds = Box(np.ones(2), np.array(upper))
    function.points.clear()
    np.testing.assert_allclose(method.oracle.gradient(state).value, [3 * (upper[0] > 1), 0])
    method.oracle.hessian(state)
    assert all(1 <= a <= upper[0] and b == 1 for a, b in function.points)


def test_a_stencil_shrinks_back_into_the_domain():
    problem = sqpkit.Problem(lambda x: x[0] ** 2 if x[0] < 1.01 else math.nan, [1.0])
    assert started(problem, oracle=oracle())[1].gradient.value == pytest.approx([2], abs=0.01)
    with pytest.raises(NonFinite):
        started(sqpkit.Problem(lambda x: 0.0 if x[0] <= 1 else math.nan, [1.0]), oracle=oracle())


@both_forms
def test_widening_keeps_a_capped_sample_useful_at_a_small_radius(central):
    problem, errors = sqpkit.with_noise(on_sphere()), []
    for widen in (True, False):
        method, state = started(problem, oracle=oracle(central=central, widen=widen))
        state.radius = 1e-8
        errors.append(np.linalg.norm(method.oracle.gradient(state).value - (problem.x0 - [2, 1, 2])))
    assert errors[0] < 0.05 < 0.5 < errors[1]


def test_common_random_numbers_remove_additive_noise():
    objective = sqpkit.Expectation(
        lambda x, batch: 3 * x[0] + batch, sampler=lambda rng, n: rng.normal(size=n)
    )
    apart, common = (
        started(sqpkit.Problem(objective, [1.0]), radius=0.1, oracle=oracle(common_random_numbers=flag))[1]
        for flag in (False, True)
    )
    assert abs(common.gradient.value[0] - 3) < 1e-9 < 1e-2 < abs(apart.gradient.value[0] - 3)


def test_many_entries_come_in_blocks_with_one_honest_error():
    slope, hessian = np.arange(70.0), np.ones((12, 12)) + np.eye(12)
    _, state = started(sqpkit.with_noise(quadratic(np.eye(70), slope)), oracle=oracle(central=True))
    assert np.linalg.norm(state.gradient.value - slope) == pytest.approx(state.gradient.error, rel=0.3)
    method, state = started(sqpkit.with_noise(quadratic(hessian, slope[:12])), oracle=oracle(central=True))
    found = [method.oracle.hessian(state) for _ in range(20)]
    squared = np.mean([np.sum((one.value - hessian) ** 2) for one in found])
    assert squared == pytest.approx(np.mean([one.error**2 for one in found]), rel=0.25)


@pytest.mark.parametrize("preset", ["tr-ssqp", "tr-ssqp2", "step-search"])
def test_a_run_needs_values_alone(preset):
    result = run(sqpkit.with_noise(on_sphere()), preset, tol=0.03, oracle=oracle())
    assert result.success and result.njev == result.nhev == 0
    np.testing.assert_allclose(result.x, np.array([2, 1, 2]) / 3, atol=0.03)


def test_the_large_scale_path_gets_no_dense_hessian():
    with pytest.raises(sqpkit.ConfigError, match=r"'oracle' needs 'hessian' from oracle 'finite-difference'"):
        run(on_sphere(linear_algebra="sparse"), "tr-ssqp2", oracle=oracle())
