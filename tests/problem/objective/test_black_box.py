"""Plain callables: one call is one sample, and a deterministic one is called once a point."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from sqpkit import Problem, ProblemError
from support import core
from support.core import Counted

X = np.array([1.0, 2.0])
MOST_REPEATS = 5
"""Two calls more at the start, and one after 2, 8 and 32 points."""


def test_a_deterministic_function_costs_one_call_a_point():
    fun, jac, hess = Counted(core.value), Counted(core.gradient), Counted(lambda x: np.eye(2))
    result = core.minimize(fun, jac=jac, hess=hess, method=core.method(hessian="averaged"), tol=1e-7)
    assert result.success
    assert result.nit > 10
    assert (result.nfev, result.njev, result.nhev) == (fun.samples, jac.samples, hess.samples)
    for counted in (fun, jac, hess):
        assert len(counted.points) <= len(set(counted.points)) + MOST_REPEATS


def test_jac_true_takes_both_from_one_call():
    both = Counted(lambda x: (core.value(x), core.gradient(x)))
    result = core.minimize(both, jac=True)
    np.testing.assert_array_equal(result.x, core.minimize().x)
    assert result.nfev + result.njev == both.samples <= len(set(both.points)) + 2 * MOST_REPEATS


def test_jac_true_needs_a_pair():
    with pytest.raises(ProblemError, match=r"jac=True, fun must return \(value, gradient\)"):
        core.minimize(jac=True)


@pytest.mark.parametrize("together", [False, True])
def test_a_noisy_function_is_averaged_over_calls(together):
    rng = np.random.default_rng(0)
    fun = Counted(lambda x: (rng.normal(5), rng.normal(x)) if together else rng.normal(5))
    jac = Counted(lambda x: rng.normal(x))
    sampler = Problem(fun, X, jac=together or jac).sampler()
    values, gradients = sampler.values(X).take(4, 200), sampler.gradients(X).take(4, 200)
    assert (values.mean(), values.std()) == pytest.approx((5, 0.5), abs=0.12)
    assert (*gradients.mean(axis=0), *gradients.std(axis=0)) == pytest.approx((1, 2, 0.5, 0.5), abs=0.12)
    assert sampler.spent == fun.samples + jac.samples <= 1600 + 6


@pytest.mark.parametrize("order", [0, 1])
def test_noise_that_vanishes_at_the_start_is_found_on_the_way(order):
    rng = np.random.default_rng(0)
    sampler = Problem(lambda x: x @ rng.normal(size=2), X, jac=lambda x: x * rng.normal()).sampler()
    remaining = []
    for x in np.arange(4)[:, None] * X:
        draws = sampler.combination(order, [x], None)
        draws.mean(1)
        remaining.append(draws.remaining)
    assert remaining == [0, 0, math.inf, math.inf]


def test_recheck_finds_noise_at_once_and_passes_an_exact_function():
    rng = np.random.default_rng(0)
    for scale, exact in ((0, True), (1, False)):
        sampler = Problem(core.value, X, jac=lambda x, s=scale: s * x * rng.normal()).sampler()
        assert sampler.gradients(0 * X).remaining == 0
        assert sampler.recheck(X) is exact
        assert (sampler.gradients(X).remaining == 0) is exact


def test_rounding_that_varies_is_not_noise():
    rng = np.random.default_rng(0)
    terms = rng.random(1000)
    assert Problem(lambda x: rng.permutation(terms).sum(), X).sampler().values(X).remaining == 0


def test_single_precision_is_noticed():
    sampler = Problem(lambda x: np.float32(x @ x), X).sampler()
    sampler.values(X).mean(1)
    assert sampler.precision == np.finfo(np.float32).eps


MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.mark.parametrize(
    "second",
    [
        {"hess": lambda x, a: a * MATRIX},
        {"hess": lambda x, a: sparse.csr_matrix(a * MATRIX)},
        {"hess": lambda x, a: aslinearoperator(a * MATRIX)},
        {"hessp": lambda x, v, a: a * MATRIX @ v},
    ],
    ids=["dense", "sparse", "operator", "products"],
)
def test_every_form_of_hessian_gets_args(second):
    sampler = Problem(lambda x, a: 0.0, X, args=2.0, **second).sampler()
    np.testing.assert_allclose(sampler.hessians(X).mean(1), 2 * MATRIX)
    np.testing.assert_allclose(sampler.curvature(X, 1) @ X, 2 * MATRIX @ X)
