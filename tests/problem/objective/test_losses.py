"""NaN at random is a lost sample. NaN that depends on x is an edge, and NaN in the data is an error."""

import zlib

import numpy as np
import pandas as pd
import pytest

import sqpkit
from sqpkit import Expectation, FiniteSum, Problem
from sqpkit.plugin import NonFinite
from sqpkit.problem.objective.losses import lost_samples_note
from support.core import Counted

TARGET = np.array([1.0, 2.0, -1.0])
BUDGET = {"type": "eq", "fun": lambda x: x.sum() - 1}
START, AWAY = np.zeros(3), np.ones(3)


def distance(x):
    return ((x - TARGET) ** 2).sum()


def flaky(function, share, seed=0, bad=np.nan):
    rng = np.random.default_rng(seed)

    def call(x):
        lost = rng.random() < share
        call.failures += lost
        return function(x) + (bad if lost else 0.0)

    call.failures = 0
    return call


def seeds(rng, n):
    return rng.integers(2**40, size=n)


def uniform(batch):
    return np.asarray(batch) % 1000 / 1000


def started(objective, seed=0):
    sampler = Problem(objective, START).sampler(seed)
    sampler.values(START).mean(20)
    return sampler


@pytest.mark.parametrize(("share", "bad"), [(0.02, np.nan), (0.3, np.inf)])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_simulator_that_fails_at_random_is_solved(share, bad, seed):
    rng = np.random.default_rng(seed + 10)
    simulate = flaky(lambda x: distance(x) + 0.01 * rng.normal(), share, seed, bad)
    result = sqpkit.minimize(simulate, START, constraints=BUDGET, tol=0.1, seed=seed)
    assert result.success
    np.testing.assert_allclose(result.x, TARGET - 1 / 3, atol=0.05)


def test_a_deterministic_function_that_fails_now_and_then_takes_the_same_path():
    parts = {"fun": distance, "jac": lambda x: 2 * (x - TARGET), "hess": lambda x: 2 * np.eye(3)}
    clean = sqpkit.minimize(x0=START, constraints=BUDGET, **parts)
    for seed in range(10):
        failing = {name: flaky(part, 0.2, [seed, len(name), ord(name[0])]) for name, part in parts.items()}
        result = sqpkit.minimize(x0=START, constraints=BUDGET, **failing)
        assert result.success
        np.testing.assert_array_equal(result.x, clean.x)


def test_every_failed_call_is_counted_and_reported():
    rng = np.random.default_rng(1)
    simulate = flaky(lambda x: rng.normal(5), 0.1)
    sampler = started(simulate)
    assert sampler.values(AWAY).mean(2000) == pytest.approx(5, abs=0.1)
    assert sampler.tally.lost == simulate.failures > 150
    assert sampler.spent - sampler.tally.lost < 2100
    assert f"{simulate.failures} of {sampler.spent:,}" in lost_samples_note(sampler.tally)
    assert lost_samples_note(started(distance).tally) == ""


def test_a_true_edge_costs_few_calls_and_loses_nothing():
    fun = Counted(lambda x: distance(x) if x[0] < 0.5 else np.nan)
    sampler = started(fun)
    for step in range(100):
        sampler.values(-step * AWAY).mean(1)
    before = fun.samples
    with pytest.raises(NonFinite):
        sampler.values(AWAY).mean(1)
    assert (fun.samples - before, sampler.tally.lost) == (3, 0)


@pytest.mark.parametrize("share", [0.005, 0.2])
def test_an_edge_that_only_some_draws_of_a_callable_cross_is_found(share):
    rng = np.random.default_rng(0)
    sampler = started(lambda x: np.nan if (u := rng.random()) < share * x[0] else u)
    with pytest.raises(NonFinite, match=r"in none of \S+ at the start"):
        sampler.values(AWAY).mean(int(40 / share))


def failing_seeds(x, batch):
    return np.where(np.asarray(batch) % 7 == 0, np.nan, distance(x) + uniform(batch))


def failing_pairs(x, batch):
    lost = [zlib.crc32(x.tobytes() + bytes(str(seed), "ascii")) % 20 == 0 for seed in batch]
    return np.where(lost, np.nan, distance(x) + uniform(batch))


def failing_calls(x, batch, rng=np.random.default_rng(0)):  # noqa: B008
    return np.where(rng.random(len(batch)) < 0.1, np.inf, distance(x) + uniform(batch))


def reusing(rng, n, buffer=np.zeros(10_000, dtype=int)):  # noqa: B008
    buffer[:n] = seeds(rng, n)
    return buffer[:n]


@pytest.mark.parametrize("value", [failing_seeds, failing_pairs, failing_calls])
@pytest.mark.parametrize("draw", [seeds, reusing, lambda rng, n: seeds(rng, n).tolist()])
@pytest.mark.parametrize("size", [1, 200])
def test_common_random_numbers_survive_lost_seeds(value, draw, size):
    sampler = started(Expectation(value, sampler=draw))
    points = [step * AWAY for step in range(1, 6)]
    exact = np.array([distance(x) for x in points])
    for _ in range(400 // (size + 9)):
        noise = sampler.combination(0, points, np.eye(5), common=True).take(1, size) - exact
        np.testing.assert_allclose(noise, noise[:, :1].repeat(5, axis=1), atol=1e-9)
        batch = sampler.draw(size)
        np.testing.assert_allclose(
            batch.values(points[0]) - exact[0], batch.values(points[1]) - exact[1], atol=1e-9
        )
    assert sampler.tally.lost > 0


@pytest.mark.parametrize("value", [failing_seeds, failing_pairs, failing_calls])
def test_an_expectation_that_loses_samples_is_solved(value):
    result = sqpkit.minimize(Expectation(value, sampler=seeds), START, constraints=BUDGET, tol=0.01, seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, TARGET - 1 / 3, atol=0.01)


def test_the_mean_is_that_of_the_samples_that_do_not_fail():
    objective = Expectation(lambda x, u: np.where(u < 0.2, np.nan, u), sampler=lambda rng, n: rng.random(n))
    assert started(objective).values(AWAY).mean(20_000) == pytest.approx(0.6, abs=0.005)


def test_lost_seeds_do_not_hide_an_edge_for_other_samples():
    def value(x, batch):
        return np.where(uniform(batch) < 0.01 * x[0], np.nan, failing_seeds(x, batch))

    sampler = started(Expectation(value, sampler=seeds))
    assert np.isfinite(sampler.values(-AWAY).mean(2000))
    with pytest.raises(NonFinite):
        sampler.values(AWAY).mean(2000)


def test_a_start_beyond_the_edge_for_some_samples_does_not_hide_it():
    def value(x, batch):
        return np.where(uniform(batch) < 0.2 - 0.15 * x[0], np.nan, 1.0)

    sampler = started(Expectation(value, sampler=seeds))
    with pytest.raises(NonFinite, match="depends on x"):
        for share in (0.5, 1):
            sampler.values(share * AWAY).mean(200)


@pytest.mark.parametrize("share", [0.9, 1])
@pytest.mark.parametrize("size", [1, 1000])
def test_a_start_where_most_samples_fail_is_refused_cheaply(share, size):
    objective = Expectation(lambda x, b: np.where(uniform(b) < share, np.nan, 1.0), sampler=seeds)
    sampler = Problem(objective, START).sampler(0)
    with pytest.raises(NonFinite):
        for _ in range(10):
            sampler.values(START).mean(size)
    assert sampler.spent < (size + 50 if share == 1 else 10 * size + 300)


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize(("entry", "words"), [(np.nan, "whose data hold NaN"), (-1.0, "1 of 500 samples")])
def test_a_bad_row_of_a_finite_sum_is_never_left_out(form, entry, words):
    data = np.ones((500, 1))
    data[123] = entry
    objective = FiniteSum(lambda x, rows: np.log(np.asarray(rows)[:, 0]), data=form(data))
    with pytest.raises(NonFinite, match=words), np.errstate(invalid="ignore"):
        Problem(objective, START).sampler(0).values(START).mean(500)


@pytest.mark.parametrize("reduce", [np.asarray, np.mean])
def test_a_finite_sum_stays_exact_when_calls_fail(reduce):
    rng, data = np.random.default_rng(0), np.arange(20.0)
    objective = FiniteSum(
        lambda x, rows: reduce(np.where(rng.random(len(rows)) < 0.01, np.nan, rows + x[0])), data=data
    )
    sampler = Problem(objective, START).sampler(0)
    assert [sampler.values(k * AWAY).mean(20) for k in range(40)] == [9.5 + k for k in range(40)]
    assert sampler.tally.lost > 0
