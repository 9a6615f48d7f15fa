"""A batch that an oracle holds."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import sqpkit
from sqpkit.plugin import BudgetSpent, NonFinite

ROWS = np.random.default_rng(0).normal(size=(50, 3))
X, Y = np.array([1.0, 2, 3]), np.array([0.0, -1, 5])


def values(x, batch):
    return ((x - np.asarray(batch)) ** 2).sum(axis=1) / 2


def gradients(x, batch):
    return x - np.asarray(batch)


def sampler_of(objective):
    return sqpkit.Problem(objective, X).sampler(0)


def normal(rng, n):
    return rng.normal(size=(n, 3))


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_chosen_rows_give_each_result_and_their_mean(means, form):
    reduce = (lambda f: lambda x, b: f(x, b).mean(axis=0)) if means else (lambda f: f)
    hess = lambda x, b: np.eye(3) * np.asarray(b)[:, 0].mean()  # noqa: E731
    batch = sampler_of(sqpkit.FiniteSum(reduce(values), reduce(gradients), hess, data=form(ROWS))).rows(
        [7, 2, 7, 9]
    )
    chosen = ROWS[[7, 2, 7, 9]]
    assert list(batch.rows) == [7, 2, 7, 9] and len(batch) == 4
    np.testing.assert_allclose(batch.gradients(X), X - chosen)
    np.testing.assert_allclose(batch.values(Y), values(Y, chosen))
    np.testing.assert_allclose(batch.gradient(Y), Y - chosen.mean(axis=0))
    np.testing.assert_allclose(batch.hessian(X).dense(), np.eye(3) * chosen[:, 0].mean())
    assert batch.value(X) == pytest.approx(values(X, chosen).mean())


def test_drawn_rows_go_through_the_data_before_any_repeats():
    sampler = sampler_of(sqpkit.FiniteSum(values, gradients, data=ROWS))
    assert sorted(np.concatenate([sampler.draw(10).rows for _ in range(5)])) == list(range(50))
    assert sampler.population == len(sampler.draw(1000)) == 50 and sampler.spent == 0


@pytest.mark.parametrize("rows", [[], [50], [-1], [0.5], [[1, 2]], [True]])
def test_bad_rows_are_refused(rows):
    with pytest.raises(sqpkit.ProblemError, match="from 0 to 49"):
        sampler_of(sqpkit.FiniteSum(values, gradients, data=ROWS)).rows(rows)


def test_only_a_finite_sum_has_rows():
    sampler = sampler_of(sqpkit.Expectation(values, gradients, sampler=normal))
    assert sampler.draw(3).rows is None and sampler.population == np.inf
    with pytest.raises(sqpkit.ProblemError, match="problem:finite"):
        sampler.rows([0])


def test_a_batch_outlives_later_draws_into_the_same_buffer():
    buffer = np.empty((5, 3))
    sampler = sampler_of(sqpkit.Expectation(values, gradients, sampler=lambda rng, n: rng.random(out=buffer)))
    batch = sampler.draw(5)
    first = batch.gradients(X)
    assert not np.allclose(sampler.draw(5).gradients(X), first)
    np.testing.assert_allclose(batch.gradients(Y) - first, np.tile(Y - X, (5, 1)))
    assert sampler.spent == 15


@pytest.mark.parametrize("supplied", [False, True])
def test_a_huge_batch_is_the_same_each_time_in_bounded_memory(supplied):
    sampler = sampler_of(sqpkit.Expectation(values, gradients, sampler=lambda rng, n: rng.random((n, 3))))
    rng = np.random.default_rng(1) if supplied else None
    tracemalloc.start()
    batch = sampler.draw(3_000_000, rng)
    here, there = batch.gradient(X), batch.gradient(Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(there - here, Y - X, atol=1e-9)
    assert peak < 40e6
    if supplied:
        twin = np.random.default_rng(1)
        np.testing.assert_allclose(here, X - twin.random((3_000_000, 3)).mean(axis=0))
        assert rng.random() == twin.random()


def test_a_supplied_generator_makes_antithetic_pairs():
    class Mirrored:
        def __init__(self, rng):
            self.rng = rng

        def normal(self, size):
            return -self.rng.normal(size=size)

    sampler = sampler_of(sqpkit.Expectation(values, gradients, sampler=normal))
    plain, mirrored = (
        sampler.draw(9, np.random.default_rng(3)),
        sampler.draw(9, Mirrored(np.random.default_rng(3))),
    )
    np.testing.assert_allclose((plain.gradient(X) + mirrored.gradient(X)) / 2, X)


def test_budgets_and_checks_stay_with_the_sampler():
    sampler = sampler_of(
        sqpkit.Expectation(lambda x, b: values(x, b) * x[0] / x[0], gradients, sampler=normal)
    )
    batch = sampler.draw(8)
    with pytest.raises(NonFinite), np.errstate(invalid="ignore"):
        batch.values(Y)
    sampler.tally.limit = sampler.spent + 12
    batch.gradient(X)
    assert sampler.remaining == 4
    with pytest.raises(BudgetSpent):
        batch.gradient(Y)


def test_single_results_of_an_opaque_batch_of_means_are_refused():
    objective = sqpkit.Expectation(lambda x, b: sum(b) / len(b), sampler=lambda rng, n: set(rng.random(n)))
    with pytest.raises(sqpkit.ProblemError, match="one result for each sample"):
        sampler_of(objective).draw(4).values(X)


def test_a_black_box_has_new_noise_in_each_evaluation():
    rng = np.random.default_rng(0)
    sampler = sampler_of(lambda x: x.sum() + rng.normal())
    batch = sampler.draw(400)
    first, second = batch.values(X), batch.values(X)
    assert first.shape == (400,) and abs(np.corrcoef(first, second)[0, 1]) < 0.2
    assert batch.value(X) == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_paired_noise_has_consistent_derivatives_and_mean_zero(path):
    exact = sqpkit.Problem(
        lambda x: np.cosh(x).sum(), X, jac=np.sinh, hess=lambda x: np.diag(np.cosh(x)), linear_algebra=path
    )
    sampler = sqpkit.with_noise(exact, scale=2.0, paired=True).sampler(0)
    batch, step = sampler.draw(5), 1e-5 * np.array([1, -2, 0.5])
    change = (batch.values(Y + step) - batch.values(Y - step)) / 2
    np.testing.assert_allclose(change, batch.gradients(Y) @ step, rtol=1e-6)
    bend = (batch.gradient(Y + step) - batch.gradient(Y - step)) / 2
    np.testing.assert_allclose(bend, batch.hessian(Y) @ step, rtol=1e-6)
    many = sampler.draw(10_000).gradients(X)
    np.testing.assert_allclose(many.mean(axis=0), np.sinh(X), atol=0.1)
    np.testing.assert_allclose(many.std(axis=0), 2, rtol=0.05)


@pytest.mark.parametrize("extra", [{"irreducible": sqpkit.Irreducible(gradient=1)}, {"law": "scaled"}])
def test_paired_noise_refuses_what_is_no_function_of_a_sample(extra):
    with pytest.raises(sqpkit.ConfigError, match="paired"):
        sqpkit.with_noise(sqpkit.load_problem("HS7"), paired=True, **extra)
