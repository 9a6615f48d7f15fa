"""Pools, trimming and stencils against direct computation."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqpkit
from sqpkit_plugins.estimation.differenced import hessian_from_gradients
from sqpkit_plugins.estimation.differences.hessian import hessian_from_values
from sqpkit_plugins.estimation.differences.lines import Slopes
from sqpkit_plugins.estimation.pool import Pool
from sqpkit_plugins.estimation.tails import Tails, Trimmed


class Recorded:
    remaining = math.inf

    def __init__(self, draw, seed=0):
        self._draw, self._rng, self.drawn = draw, np.random.default_rng(seed), []

    def take(self, size, count=1):
        self.drawn.append(self._draw(self._rng, size * count))
        return self.drawn[-1].reshape(count, size, -1).mean(axis=1)


@given(st.lists(st.floats(1, 3000), min_size=1, max_size=6))
def test_a_pool_is_the_mean_of_every_draw(sizes):
    stream = Recorded(lambda rng, n: rng.normal(size=(n, 2)))
    pool = Pool(stream, 32)
    for size in sizes:
        pool.grow(size)
    drawn = np.concatenate(stream.drawn)
    assert max(sizes) <= pool.samples == len(drawn) <= 1.1 * max(sizes) + 32
    assert 2 <= len(pool.groups) <= 32
    np.testing.assert_allclose(pool.summary()[0], drawn.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("size", [40, 250])
def test_the_error_of_a_finite_sum_allows_for_the_rows_read(size):
    data = np.random.default_rng(0).normal(size=(1000, 1))
    problem = sqpkit.Problem(
        sqpkit.FiniteSum(lambda x, rows: rows @ x, lambda x, rows: rows, data=data), [0.0]
    )
    errors, variances = [], []
    for seed in range(600):
        pool = Pool(problem.sampler(seed).gradients(problem.x0), 32)
        pool.grow(size)
        mean, deviations = pool.summary()
        errors.append(mean[0] - data.mean())
        variances.append(np.sum(deviations**2))
    assert np.mean(variances) == pytest.approx(data.var() * (1 / pool.samples - 1 / 1000), rel=0.05)
    assert np.mean(variances) == pytest.approx(np.mean(np.square(errors)), rel=0.2)


def mixed(rng, n):
    skewed = rng.standard_cauchy(n)
    columns = [rng.normal(size=n), rng.standard_t(2, n), rng.standard_cauchy(n), rng.pareto(1.2, n)]
    return np.column_stack([*columns, np.where(skewed > 0, 4 * skewed, skewed), rng.random(n) < 0.01])


@pytest.mark.parametrize("seed", range(5))
def test_only_symmetric_heavy_tails_are_trimmed(seed):
    tails = Tails(eager=True)
    assert tails.probe(Recorded(mixed, seed), 1000)
    assert tails.trimmed.tolist() == [False, True, True, False, False, False]
    assert not tails.review(10_000, unwanted=False)
    assert tails.review(10**6, unwanted=False)
    assert tails.trimmed.tolist() == [False, False, True, False, False, False]


def test_trimming_tames_cauchy_noise_and_leaves_other_entries_their_mean():
    stream = Recorded(mixed)
    groups = Trimmed(stream, np.arange(6) == 2).take(1600, 50)
    assert groups[:, 2].std() < 2.5 / math.sqrt(1600)
    np.testing.assert_allclose(groups[:, 3], np.concatenate(stream.drawn)[:, 3].reshape(50, -1).mean(axis=1))


def smooth(bounds):
    def inside(x):
        assert bounds is None or all(
            low <= entry <= high for entry, (low, high) in zip(x, bounds, strict=True)
        )
        return np.exp(x[0] + 2 * x[1])

    problem = sqpkit.Problem(inside, [0.0, 0.0], jac=lambda x: inside(x) * np.array([1, 2]), bounds=bounds)
    return SimpleNamespace(sampler=problem.sampler(), bounds=problem.bounds, features=frozenset())


each_box = pytest.mark.parametrize("bounds", [None, [(0, 1), (-1, 1e-4)]], ids=["free", "at bounds"])


@each_box
@pytest.mark.parametrize("levels", [2, 3])
def test_the_stated_truncation_error_covers_the_real_one(levels, bounds):
    estimate, stated = Slopes(smooth(bounds), np.zeros(2), np.full(2, 0.02), levels).take(1)[0].T
    assert (np.abs(estimate - [1, 2]) <= np.abs(stated)).all()
    assert np.abs(stated).max() < 2e-3


@each_box
def test_differenced_hessians(bounds):
    run, x, spacing = smooth(bounds), np.zeros(2), np.full(2, 1e-4)
    streams = [hessian_from_gradients(run, x, spacing, central=central) for central in (False, True)]
    for hessian in [*(stream.take(1)[0] for stream in streams), hessian_from_values(run, x, spacing)]:
        np.testing.assert_allclose(hessian, [[1, 2], [2, 4]], rtol=1e-3)
