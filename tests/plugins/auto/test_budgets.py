"""Within a budget, `auto` ends near the least gap that the samples allow."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.special import expit

import sqpkit
from support.auto import samples


class Regression:
    """Weights that sum to one, on correlated features. N samples leave a mean gap of ``(d - 1) / 2N``."""

    def __init__(self, size, units=1.0, scale=1.0):
        self.size, self.units, self.scale = size, units * np.ones(size), scale
        self.root = np.linalg.cholesky(0.5 ** abs(np.subtract.outer(range(size), range(size))))
        self.true = np.random.default_rng(size).dirichlet(np.ones(size))
        self.start = 3 * np.eye(size)[0] * self.units
        self.row = LinearConstraint(1 / self.units, 1, 1)

    def draw(self, rng, n):
        features = rng.normal(size=(n, self.size)) @ self.root.T
        return features / self.units, features @ self.true + rng.normal(size=n)

    def value(self, x, batch):
        return self.scale * (batch[0] @ x - batch[1]) ** 2 / 2

    def grad(self, x, batch):
        return self.scale * (batch[0] @ x - batch[1])[:, None] * batch[0]

    def solve(self, seed, **options):
        objective = sqpkit.Expectation(self.value, self.grad, sampler=self.draw)
        return sqpkit.minimize(objective, self.start, constraints=self.row, seed=seed, **options)

    def solve_as_black_box(self, seed, **options):
        rng = np.random.default_rng([seed, 1])
        return sqpkit.minimize(
            lambda x: self.value(x, self.draw(rng, 1))[0],
            self.start,
            jac=lambda x: self.grad(x, self.draw(rng, 1))[0],
            constraints=self.row,
            seed=seed,
            **options,
        )

    def gap(self, x):
        return np.sum((self.root.T @ (x / self.units - self.true)) ** 2) / 2

    def ratio(self, results, budget):
        return np.median([self.gap(result.x) for result in results]) / ((self.size - 1) / (2 * budget))


@pytest.mark.parametrize(("size", "budget"), [(5, 2500), (20, 10_000), (10, 50_000)])
def test_the_gap_is_within_three_times_the_floor(size, budget):
    model = Regression(size)
    results = [model.solve(seed, max_samples=budget) for seed in range(7)]
    assert model.ratio(results, budget) <= 3
    assert all(0.9 * budget <= samples(result) <= budget for result in results)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_move_the_gap(scale):
    model = Regression(10, units=np.logspace(-3, 3, 10), scale=scale)
    assert model.ratio([model.solve(seed, max_samples=20_000) for seed in range(7)], 20_000) <= 4


def test_gradients_that_cannot_be_paired_come_near_the_floor_too():
    model = Regression(8)
    assert model.ratio([model.solve_as_black_box(seed, max_samples=4000) for seed in range(5)], 4000) <= 10


@pytest.mark.parametrize("budget", [60, 200, 1000])
def test_a_small_budget_gives_a_better_feasible_point_with_a_value(budget):
    model = Regression(10)
    results = [model.solve(seed, max_samples=budget) for seed in range(7)]
    assert np.median([model.gap(result.x) for result in results]) < model.gap(model.start) / 2
    for result in results:
        assert samples(result) <= budget and np.isfinite(result.fun) and result.maxcv < 1e-9


def test_a_run_that_is_stopped_unawares_is_near_the_floor_of_what_it_drew():
    def stop(state):
        if state.samples > 20_000:
            raise StopIteration

    model = Regression(10)
    results = [model.solve(seed, tol=1e-6, callback=stop) for seed in range(7)]
    assert model.ratio(results, np.median([result.history["samples"][-1] for result in results])) <= 5


def test_a_time_budget_is_spent_on_the_answer():
    model = Regression(10)
    result = model.solve(0, max_time=0.5)
    assert np.isfinite(result.fun) and result.maxcv < 1e-9
    assert model.ratio([result], samples(result)) <= 50


@pytest.mark.parametrize("saved", [False, True])
def test_a_resumed_run_keeps_what_it_had_learnt(saved, tmp_path):
    """A last leg of 500 samples alone would be 40 times above the floor of all 20,500."""
    model, results = Regression(10), []
    for seed in range(7):
        first = model.solve(seed, max_samples=20_000)
        if saved:
            first.save(tmp_path / "first.json")
            first = sqpkit.Result.load(tmp_path / "first.json")
        results.append(model.solve(seed + 100, max_samples=500, resume=first))
    assert model.ratio(results, 20_500) <= 4


@pytest.mark.parametrize("estimator", ["median-of-means", "catoni", "trimmed-mean"])
def test_the_estimator_is_a_choice(estimator):
    model, method = Regression(5), {"preset": "auto", "oracle": {"estimator": estimator}}
    results = [model.solve(seed, max_samples=20_000, method=method) for seed in range(3)]
    assert model.ratio(results, 20_000) <= 15
    assert not np.array_equal(results[0].x, model.solve(0, max_samples=20_000).x)


def test_memory_does_not_grow_with_the_samples():
    def peak(budget):
        tracemalloc.start()
        assert samples(Regression(4).solve(0, tol=1e-9, max_samples=budget)) > 0.9 * budget
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    Regression(4).solve(0, max_samples=1000)
    assert peak(4 * 10**6) <= 1.5 * peak(10**6)


def test_a_finite_sum_is_solved_to_rounding_in_a_few_passes():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20_000, 10)) * np.logspace(-1, 1, 10)
    labels = (rng.random(20_000) < expit(features @ np.logspace(1, -1, 10) / 3)).astype(float)
    loss = sqpkit.FiniteSum(
        lambda x, b: np.logaddexp(0, b[0] @ x) - b[1] * (b[0] @ x),
        lambda x, b: (expit(b[0] @ x) - b[1])[:, None] * b[0],
        data=(features, labels),
    )
    result = sqpkit.minimize(loss, np.zeros(10), tol=1e-6, seed=0)
    assert result.success and samples(result) <= 10 * 20_000
    assert np.linalg.norm((expit(features @ result.x) - labels) @ features / 20_000) <= 1e-6
