"""A rare, one-sided event moves the mean, and no success may overlook one that the run could see."""

import re

import numpy as np
import pytest

import sqpkit
from sqpkit_plugins.estimation.carried.noise import Groups
from sqpkit_plugins.estimation.outliers import Outliers
from sqpkit_plugins.estimation.tails import PROBE, Signs

TOL = 0.05


def distance(x, batch):
    return ((x - batch) ** 2).sum(axis=1) / 2


def solve(draw, **options):
    loss = sqpkit.Expectation(distance, np.subtract, sampler=draw)
    return sqpkit.minimize(loss, [1.0, 1.0], **{"tol": TOL, "seed": 0, **options})


def quiet(rng, n):
    return 0.05 * rng.normal(size=(n, 2))


def rarest(result):
    return int(re.search(r"rarer than 1 in ([\d,]+)", result.message)[1].replace(",", ""))


def once(position, size):
    """Quiet noise, and one event at this place in the run's samples."""
    drawn = 0

    def draw(rng, n):
        nonlocal drawn
        batch = quiet(rng, n)
        batch[:, 0] += size * (np.arange(drawn, drawn + n) == position)
        drawn += n
        return batch

    return draw


@pytest.mark.parametrize("seed", range(4))
def test_a_table_with_25_large_claims_in_50000_rows(seed):
    table = quiet(np.random.default_rng(0), 50_000)
    table[:25, 0] += 400
    result = sqpkit.minimize(
        sqpkit.FiniteSum(distance, np.subtract, data=table), [1.0, 1.0], tol=TOL, seed=seed
    )
    assert result.success and np.linalg.norm(result.x - table.mean(axis=0)) <= TOL
    assert "rarer" not in result.message


def test_a_loss_of_100_at_1_in_500():
    def draw(rng, n):
        return quiet(rng, n) + np.outer(rng.random(n) < 0.002, [100, 0])

    runs = [solve(draw, seed=seed) for seed in range(8)]
    assert all(run.success and np.linalg.norm(run.x - [0.2, 0]) <= TOL for run in runs)


def test_a_success_states_the_rarest_event_and_a_budget_shrinks_it():
    assert rarest(solve(quiet)) >= 1000
    assert 100 <= rarest(solve(quiet, max_samples=1000)) < 333


@pytest.mark.parametrize("position", [0, 5, 20, 110, 1000])
def test_an_event_met_once_sets_the_size_of_the_certificate(position):
    """Events of 200 at 1 in 4000 would move the mean by tol, so fewer than that must be ruled out."""
    result = solve(once(position, 200))
    assert result.success and rarest(result) >= 3800


def test_a_resumed_run_remembers_the_event():
    first = solve(once(0, 200), max_iter=1, tol=1e-9)
    assert rarest(solve(quiet, resume=first)) >= 3800


def test_an_outlier_shrinks_with_the_noise_around_it():
    singles, outliers = 3 * np.random.default_rng(0).normal(size=(320, 2)), Outliers()
    outliers.see(*Groups.of(singles.reshape(32, 10, 2).mean(axis=1), 10)[1:])
    assert outliers.largest(4) == 0
    singles[7] = [600, 800]
    outliers.see(*Groups.of(singles.reshape(32, 10, 2).mean(axis=1), 10)[1:])
    assert outliers.largest(50) == pytest.approx(1000, rel=0.05)
    assert outliers.largest(0.03 * np.sqrt(2)) == pytest.approx(10, rel=0.4)


@pytest.mark.parametrize("probability", [1e-2, 1e-3])
def test_an_event_among_heavy_symmetric_tails_is_not_trimmed_away(probability):
    def draw(rng, n):
        events = rng.random(n) < probability
        return 0.05 * rng.standard_t(1.2, (n, 2)) + np.outer(events, [0.25 / probability, 0])

    for seed in range(2):
        result = solve(draw, seed=seed, max_samples=80_000)
        assert not result.success or np.linalg.norm(result.x - [0.25, 0]) <= TOL


def test_a_success_from_trimmed_samples_says_so():
    result = solve(lambda rng, n: 0.05 * rng.standard_cauchy((n, 2)))
    assert result.success and "trimmed" in result.message and rarest(result) >= 1000


def test_the_sign_test_finds_the_one_entry_with_events():
    rng, signs = np.random.default_rng(0), Signs()
    for _ in range(8):
        singles = rng.standard_cauchy((PROBE, 30))
        singles[:, 4] += 1e5 * (rng.random(PROBE) < 1e-3)
        signs.see(singles)
        found = signs.lopsided
    assert np.flatnonzero(found).tolist() == [4]
