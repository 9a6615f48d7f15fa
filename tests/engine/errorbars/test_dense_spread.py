"""The spread of a quadratic model's minimum, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from sqpkit.engine.errorbars.bars import SINGULAR
from sqpkit.engine.errorbars.dense import Inconsistent, QuadraticModel, _draws, dense_spread

INF = np.inf


def model(hessian, errors, gradient=0.0, jacobian=(), lower=-INF, upper=INF, flat=()):
    """``lower`` and ``upper`` are for the variables and then the rows; missing row errors are zero."""
    size = len(hessian)
    rows = np.vstack([np.eye(size), np.reshape(jacobian, (-1, size))])
    errors = np.pad(np.array(errors, float), [(0, 0), (0, len(rows) - len(errors[0]))])
    limits = (np.zeros(len(rows)) + side for side in (lower, upper))
    flat = np.reshape(flat, (-1, size))
    return QuadraticModel(
        np.ones(size), np.zeros(size) + gradient, np.array(hessian, float), rows, *limits, errors, flat
    )


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(0, 3))
def test_equalities_give_the_sandwich_formula_in_any_units(seed, count):
    rng = np.random.default_rng(seed)
    root, errors, jacobian = rng.normal(size=(8, 5)), rng.normal(size=(70, 5)), rng.normal(size=(count, 5))
    basis = linalg.null_space(jacobian) if count else np.eye(5)
    inverse = basis @ np.linalg.inv(basis.T @ root.T @ root @ basis) @ basis.T
    units, size = 10 ** rng.uniform(-6, 6, 5), 10 ** rng.uniform(-8, 8)
    limits = np.r_[np.full(5, INF), np.zeros(count)]
    hessian, rows = (
        size * (root / units).T @ (root / units),
        jacobian / units * 10 ** rng.uniform(-6, 6, (count, 1)),
    )
    spread, share = dense_spread(model(hessian, size * errors / units, 0, rows, -limits, limits))
    expected = inverse @ errors.T @ errors @ inverse
    np.testing.assert_allclose(
        spread.covariance / np.outer(units, units), expected, atol=1e-8 * expected.max()
    )
    assert share < 1e-12 and not spread.note


@pytest.mark.parametrize("pull", [-6, -1, 0, 1, 6])
def test_a_bound_holds_a_variable_as_often_as_the_noise_lets_it(pull):
    """The minimum is max(0, e - pull) for a normal e."""
    spread, _ = dense_spread(model([[1]], [[1]], gradient=pull, lower=0))
    square = (1 + pull**2) * stats.norm.sf(pull) - pull * stats.norm.pdf(pull)
    assert spread.x_error[0] == pytest.approx(np.sqrt(square), rel=0.1, abs=1e-4)


def by_every_active_set(problem, draw):
    size, best = len(problem.x), (INF, None)
    gradient, upper = problem.gradient + draw[:size], problem.upper - np.r_[np.zeros(size), draw[size:]]
    for active in map(np.array, itertools.product([False, True], repeat=len(upper))):
        if active.sum() <= size:
            rows = problem.rows[active]
            matrix = np.block([[problem.hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            step = np.linalg.solve(matrix, np.r_[-gradient, upper[active]])[:size]
            if (problem.rows @ step <= upper + 1e-9).all():
                best = min(best, (gradient @ step + step @ problem.hessian @ step / 2, tuple(step)))
    return best[1]


@pytest.mark.parametrize("seed", range(3))
def test_weakly_active_limits_and_noisy_rows_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    hessian, errors = np.array([[1, 0.6], [0.6, 1]]), rng.normal(size=(3, 3)) * [1, 1, 0.2]
    problem = model(hessian, errors, rng.normal(size=2), [0.6, 0.8], upper=rng.uniform(0, 1, 3))
    steps = np.array([by_every_active_set(problem, draw) for draw in _draws(problem.errors)])
    np.testing.assert_allclose(dense_spread(problem)[0].covariance, steps.T @ steps / len(steps), atol=1e-8)


def test_the_step_that_remains_counts():
    spread, share = dense_spread(
        model(2 * np.eye(2), [[0.2, 0]], gradient=[8, 0], jacobian=[0, 1], lower=[-INF, -INF, 3])
    )
    np.testing.assert_allclose(spread.x_error, [np.hypot(4, 0.1), 3])
    assert share == pytest.approx(25 / 25.01)


@pytest.mark.parametrize("hessian", [np.zeros((2, 2)), -np.eye(2)], ids=["linear", "concave"])
def test_a_vertex_needs_no_curvature(hessian):
    spread, _ = dense_spread(model(hessian, 0.01 * np.eye(2), gradient=[1, 2], lower=0))
    assert spread.x_error.max() < 1e-9 and not spread.note


def test_negative_curvature_that_a_limit_holds_leaves_the_rest_alone():
    spread, _ = dense_spread(model([[-1, 1], [1, 2]], 0.01 * np.eye(2), gradient=[1, 0], lower=[0, -INF]))
    np.testing.assert_allclose(spread.x_error, [0, 0.005], atol=1e-9)
    assert not spread.note


@pytest.mark.parametrize("hessian", [np.ones((2, 2)), np.diag([1, -1]), np.diag([1, 0])])
def test_a_hessian_that_is_not_definite_is_named(hessian):
    assert dense_spread(model(hessian, np.eye(2)))[0].note == SINGULAR


def test_a_flat_direction_counts_only_if_the_limits_leave_it_free():
    free, held = (model(np.eye(2), [[1, 0]], [0, 9], lower=[-INF, low], flat=[0, 1]) for low in (-INF, 0))
    assert "may be singular" in dense_spread(free)[0].note
    assert not dense_spread(held)[0].note


def test_limits_that_contradict_each_other_have_no_spread():
    with pytest.raises(Inconsistent):
        dense_spread(model([[1]], [[1]], jacobian=[1], lower=[-INF, 2], upper=[1, INF]))
