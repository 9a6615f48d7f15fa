"""The parts of the local regression against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from threadpoolctl import ThreadpoolController

import sqpkit
from sqpkit_plugins.estimation.regression import experiment
from sqpkit_plugins.estimation.regression.model import LocalModel
from sqpkit_plugins.estimation.regression.observations import Observations
from sqpkit_plugins.estimation.regression.region import Region
from sqpkit_plugins.estimation.regression.terms import Terms
from sqpkit_plugins.estimation.roughness import POINTS, roughness

seeds = st.integers(0, 2**32)


def region_at(x, radius=0.5, **given):
    problem = sqpkit.Problem(np.sum, x, **given)
    return Region(problem.start(), problem.bounds, radius, None)


def fitted(region, function, rng, *, blocks=10, paired=False, steps=()):
    size = len(region.centre)
    seen = Observations(size, paired=paired)
    for _ in range(blocks):
        points = np.vstack([region.project(region.design(rng, region.dimension))[0], region.centre])
        seen.add(points, function(points)[None], 1)
    terms = Terms(region.axes, np.reshape(steps, (-1, size)) @ region.chart, len(seen))
    return LocalModel(region, terms, seen, 1)


@given(seeds, st.integers(1, 6), st.booleans())
def test_a_quadratic_is_recovered_whatever_its_blocks_add(seed, size, paired):
    rng = np.random.default_rng(seed)
    x, slope, root = 10 * rng.normal(size=size), rng.normal(size=size), rng.normal(size=(size, size))
    region, hessian = region_at(x), root + root.T

    def function(points):
        return (
            (points - x) @ slope
            + np.sum((points - x) @ hessian * (points - x), 1) / 2
            + 100 * paired * rng.normal()
        )

    model = fitted(region, function, rng, paired=paired)
    np.testing.assert_allclose(model.gradient(x)[0], slope, atol=1e-3)
    np.testing.assert_allclose(region.chart @ model.hessian @ region.chart.T, hessian, atol=1e-3)


def test_on_a_sphere_the_model_has_the_lagrangian_s_curvature():
    region = region_at([0, 0, 1], 0.1, constraints={"type": "eq", "fun": lambda x: x @ x - 1})
    model = fitted(region, lambda points: points[:, 0] - 3 * points[:, 2], np.random.default_rng(0))
    np.testing.assert_allclose(model.gradient(region.centre)[0], [1, 0, 0], atol=1e-3)
    np.testing.assert_allclose(region.chart @ model.hessian @ region.chart.T, np.diag([3, 3, 0]), atol=0.03)


def test_the_stated_error_of_the_gradient_is_its_real_one():
    rng, region = np.random.default_rng(0), region_at(np.zeros(3))
    errors, stated = [], []
    for _ in range(150):
        model = fitted(region, lambda p: p @ [1, 2, 3] + np.sum(p**2, 1) + 0.1 * rng.normal(size=len(p)), rng)
        gradient, deviations = model.gradient(np.zeros(3))
        errors.append(np.sum((gradient - [1, 2, 3]) ** 2))
        stated.append(np.sum(deviations**2))
    assert 0.5 < np.mean(errors) / np.mean(stated) < 1.2


def test_enough_calls_keep_mixed_third_derivatives_out_of_the_gradient():
    rng, region = np.random.default_rng(0), region_at(np.zeros(6))
    model = fitted(region, lambda p: p[:, 0] + p.sum(axis=1) ** 3, rng, blocks=45)
    np.testing.assert_allclose(model.gradient(np.zeros(6))[0], np.eye(6)[0], atol=1e-3)


def test_in_many_variables_the_model_has_the_diagonal_and_the_curvature_along_its_steps():
    rng, region, step = np.random.default_rng(0), region_at(np.zeros(50)), np.ones(50) / 50**0.5
    hessian = np.diag(np.linspace(1, 3, 50)) + 20 * np.outer(step, step)
    model = fitted(region, lambda p: np.sum(p @ hessian * p, 1) / 2, rng, blocks=4, steps=step)
    assert len(model.terms) < 3 * 50
    np.testing.assert_allclose(region.chart @ model.hessian @ region.chart.T, hessian, atol=1e-3)


@given(seeds)
def test_projected_points_are_feasible_and_about_the_nearest(seed):
    rows = [
        optimize.NonlinearConstraint(lambda x: x @ x, 1, 1),
        optimize.LinearConstraint([1, -1, 0, 0], ub=0.05),
    ]
    region = region_at(np.full(4, 0.5), 0.2, constraints=rows, bounds=[(None, None)] * 3 + [(0.45, None)])
    wanted = region.design(np.random.default_rng(seed), 3)
    points, found = region.project(wanted)
    assert found.all()
    np.testing.assert_allclose(np.sum(points**2, axis=1), 1, atol=1e-8)
    assert (points[:, 0] - points[:, 1] <= 0.05 + 1e-8).all() and (points[:, 3] > 0.45).all()
    assert (np.linalg.norm(points - wanted, axis=1) <= np.linalg.norm(wanted - 0.5, axis=1)).all()


@pytest.mark.parametrize("paired", [False, True])
def test_replicates_give_the_noise_that_differences_keep(paired):
    rng, seen = np.random.default_rng(0), Observations(1, paired=paired)

    def calls(groups, size):
        return (3 * rng.normal(size=(groups, 3)) + 50 * paired * rng.normal(size=(groups, 1))) / size**0.5

    for _ in range(300):
        seen.add(np.zeros((3, 1)), calls(2, 4), 4)
        seen.add(np.zeros((3, 1)), calls(1, 1), 1)
        seen.repeat([-3, -2, -1], calls(1, 1)[0])
    variance, freedom = seen.pure_error(np.ones(len(seen)), np.ones(len(seen)))
    assert variance == pytest.approx(9, rel=0.12)
    assert freedom == pytest.approx(600 * (3 - paired))


def test_roughness_is_the_deviation_of_the_errors_and_zero_without_them():
    rng, t = np.random.default_rng(0), np.linspace(0, 0.1, POINTS)
    levels = [roughness(np.exp(t) + 1e-4 * rng.normal(size=POINTS), 1e-16) for _ in range(300)]
    assert np.sqrt(np.mean(np.square(levels))) == pytest.approx(1e-4, rel=0.15)
    smooth = [np.exp(30 * t), np.sin(20 * t + 1), np.log(t + 0.05), 1e9 + t**2]
    assert [roughness(values, 2e-16) for values in smooth] == [0] * 4


def test_fits_take_one_thread_and_the_simulator_keeps_its_own(monkeypatch):
    blas, rng = ThreadpoolController().select(user_api="blas"), np.random.default_rng(0)
    if not blas.info():
        pytest.skip("this BLAS does not let its threads be set")
    in_fits, in_calls = set(), set()

    def fit(*arguments):
        in_fits.update(library["num_threads"] for library in blas.info())
        return LocalModel(*arguments)

    def simulate(x):
        in_calls.update(library["num_threads"] for library in blas.info())
        return x @ x + 0.1 * rng.normal()

    monkeypatch.setattr(experiment, "LocalModel", fit)
    with blas.limit(limits=2):
        allowed = {library["num_threads"] for library in blas.info()}
        sqpkit.minimize(simulate, [1.0, 2.0], max_samples=200, seed=0)
    assert in_fits == {1} and in_calls == allowed
