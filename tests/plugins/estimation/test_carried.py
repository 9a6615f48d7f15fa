"""The carried estimate's parts, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sqpkit_plugins.estimation.carried.curvature import CurvaturePrior, Secant
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.metric import Metric
from sqpkit_plugins.estimation.carried.noise import Groups, NoiseShape
from sqpkit_plugins.estimation.carried.transport import Move, measured_move, predicted_move

SEEDS = st.integers(0, 10**6)


def definite(rng, size):
    root = rng.normal(size=(size, 2 * size)) * np.logspace(-2, 2, size)[:, None]
    return root @ root.T / (2 * size)


def started(batch):
    shape = NoiseShape.empty(len(batch.mean), dense=True)
    shape.add(batch)
    return Filter(shape), Belief(batch.mean, batch.samples, 1.0)


@given(SEEDS, st.integers(1, 6), st.booleans())
def test_a_metric_is_its_matrix(seed, size, dense):
    rng = np.random.default_rng(seed)
    matrix, other, gradient = definite(rng, size), definite(rng, size), rng.normal(size=size)
    if not dense:
        matrix, other = np.diag(matrix.diagonal()), np.diag(other.diagonal())
    metric = Metric(matrix if dense else matrix.diagonal())
    assert metric.square(gradient) == pytest.approx(gradient @ np.linalg.solve(matrix, gradient))
    trace = metric.trace(other if dense else other.diagonal())
    assert trace == pytest.approx(np.trace(np.linalg.solve(matrix, other)))


def test_batches_at_one_point_are_as_good_as_their_mean():
    """And the error that the filter states is the error that it makes."""
    rng, errors, stated = np.random.default_rng(0), [], []
    for _ in range(200):
        batches = [Groups.of(rng.normal(size=(count, 3)) * [1, 10, 100], 1) for count in (30, 40, 50, 80)]
        kalman, belief = started(batches[0])
        for batch in batches[1:]:
            belief, _ = kalman.merged(belief, batch)
        errors.append(belief.gradient)
        stated.append((kalman.errors(belief, np.eye(3)) ** 2).sum(axis=0))
    truth = np.array([1, 100, 10_000]) / 200
    np.testing.assert_allclose(np.mean(np.square(errors), axis=0), truth, rtol=0.3)
    np.testing.assert_allclose(np.median(stated, axis=0), truth, rtol=0.2)


def test_a_batch_far_from_the_estimate_overrules_it():
    rng = np.random.default_rng(1)
    kalman, belief = started(Groups.of(rng.normal(size=(10_000, 2)), 1))
    belief, weight = kalman.merged(belief, Groups.of(5 + rng.normal(size=(100, 2)), 1))
    assert weight > 0.99 and np.allclose(belief.gradient, 5, atol=0.4)


def test_a_move_adds_its_variance():
    kalman, belief = started(Groups.of(np.random.default_rng(2).normal(size=(100, 2)), 1))
    moved = kalman.transported(belief, Move(np.ones(2), kalman.noise(belief) / 100, 0.0))
    assert moved.size == pytest.approx(50) and np.allclose(moved.gradient, belief.gradient + 1)


@pytest.mark.parametrize(("noise", "expected"), [(1e-9, [2.0, 1.0]), (1e6, [1.0, 0.0])])
def test_pairs_correct_the_model_as_far_as_they_are_accurate(noise, expected):
    metric, step = Metric(np.eye(2)), np.array([1.0, 0.0])
    pairs = Groups(np.array([2.0, 1.0]), noise * np.eye(2), 10)
    move = measured_move(metric, step, predicted_move(metric, step, step, step), pairs, 0.0, 1.0)
    np.testing.assert_allclose(move.change, expected, atol=1e-6)


@given(SEEDS)
def test_the_prior_finds_a_hessian_of_its_own_form(seed):
    rng = np.random.default_rng(seed)
    shape = definite(rng, 4)
    hessian, prior = 3 * shape + 0.5 * np.diag(shape.diagonal()), CurvaturePrior(shape)
    for step in rng.normal(size=(3, 4)) / np.sqrt(shape.diagonal()):
        prior.secants.append(Secant(step, hessian @ step, hessian @ step, 10))
    prior.refit(shape, None)
    units = np.sqrt(np.outer(shape.diagonal(), shape.diagonal()))
    np.testing.assert_allclose(prior.metric.matrix / units, hessian / units, atol=1e-6)
