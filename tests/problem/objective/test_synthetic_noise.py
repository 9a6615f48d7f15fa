"""Synthetic noise on an exact problem."""

import numpy as np
import pytest

import sqpkit
from sqpkit import Irreducible, Problem, with_noise
from support import core

X = np.array([1.0, 2.0])
EXACT = Problem(core.value, X, jac=core.gradient, hess=lambda x: np.eye(2))
TRUE = core.value(X), core.gradient(X), np.eye(2)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_each_entry_of_a_mean_has_the_stated_spread(order):
    sampler = with_noise(EXACT, scale=0.5).sampler(0)
    errors = sampler.combination(order, [X], None).take(25, 4000) - TRUE[order]
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.007)
    np.testing.assert_allclose(errors.std(axis=0), 0.1, rtol=0.05)
    assert sampler.spent == 100_000


def test_hessian_noise_is_symmetric_and_otherwise_independent():
    samples = with_noise(EXACT).sampler(0).hessians(X).take(1, 4000)
    np.testing.assert_array_equal(samples, samples.swapaxes(1, 2))
    np.testing.assert_allclose(np.corrcoef(samples[:, [0, 0, 1], [0, 1, 1]].T), np.eye(3), atol=0.06)


def test_common_random_numbers_cannot_cancel_it():
    sampler = with_noise(EXACT, scale=1).sampler(0)
    assert sampler.differences(X, X, common=True).take(1, 4000).std() == pytest.approx(2**0.5, rel=0.05)


@pytest.mark.parametrize("per_entry", [True, False])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_irreducible_noise_has_one_sign_an_estimate(order, per_entry):
    levels = Irreducible(0.1, 0.2, 0.3, per_entry=per_entry)
    sampler = with_noise(EXACT, scale=0, irreducible=levels).sampler(0)
    entry = (0.1, 0.2, 0.3)[order] / (1 if per_entry else 2 ** (order / 2))
    signs = set()
    for _ in range(20):
        draws = sampler.combination(order, [X], None)
        errors = np.concatenate([draws.take(10, 3), draws.take(1000)]) - TRUE[order]
        signs.add(sign := np.sign(errors.flat[0]))
        np.testing.assert_allclose(errors, sign * entry)
    assert signs == {-1, 1}
    assert np.linalg.norm(errors[0]) == pytest.approx(levels.norm(order, 2))


def test_noise_on_an_operator_is_diagonal_plus_the_irreducible_part():
    sampler = with_noise(EXACT, scale=1, irreducible=Irreducible(hessian=0.25)).sampler(0)
    errors = np.array([sampler.curvature(X, 100).dense() - np.eye(2) for _ in range(400)])
    np.testing.assert_allclose(np.abs(errors[:, 0, 1]), 0.25)
    assert np.std(errors[:, 0, 0] - errors[:, 0, 1]) == pytest.approx(0.1, rel=0.15)
    assert sampler.spent == 40_000


def test_a_random_objective_takes_no_noise():
    rng = np.random.default_rng(0)
    with pytest.raises(sqpkit.ProblemError, match="random already"):
        with_noise(Problem(lambda x: rng.normal(), X)).sampler(0).values(X)


@pytest.mark.parametrize("level", [-1, np.nan, np.inf, "small"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(sqpkit.ConfigError, match="irreducible gradient noise"):
        Irreducible(gradient=level)
