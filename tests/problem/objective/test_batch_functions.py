"""Batch functions: what they may return, how batches are cut, and how samples are counted."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import sqpkit
from sqpkit import Expectation, FiniteSum, Problem, ProblemError
from sqpkit.plugin import NonFinite
from support import core
from support.core import Counted

X = np.array([1.0, 2.0])


def counting_sampler():
    """Draws 0, 1, 2, ..., so that every mean has a closed form."""
    drawn = [0]

    def sampler(rng, n):
        drawn[0] += n
        return np.arange(drawn[0] - n, drawn[0], dtype=float)

    return sampler


def scaled(reduce=lambda results: results, hessp=False):
    """F(x, s) = s |x|^2 / 2."""
    second = (
        {"hessp": lambda x, v, s: reduce(np.multiply.outer(s, v))}
        if hessp
        else {"hess": lambda x, s: reduce(np.multiply.outer(s, np.eye(len(x))))}
    )
    return Expectation(
        lambda x, s: reduce(s * (x @ x) / 2),
        lambda x, s: reduce(np.multiply.outer(s, x)),
        **second,
        sampler=counting_sampler(),
    )


def normal(rng, n):
    return rng.standard_normal(n)


@settings(max_examples=60)
@given(
    size=st.sampled_from([1, 2, 3, 300, 20_000]),
    count=st.integers(1, 4),
    dimension=st.integers(1, 3),
    order=st.integers(0, 2),
    mean=st.booleans(),
    hessp=st.booleans(),
)
def test_group_means_match_the_closed_form(size, count, dimension, order, mean, hessp):
    x = np.arange(1.0, dimension + 1)
    objective = scaled((lambda r: r.mean(axis=0)) if mean else (lambda r: r), hessp)
    sampler = Problem(objective, x).sampler(0)
    draws = sampler.combination(order, [x], None)
    groups = np.concatenate([draws.take(size, count), draws.take(size, count)])
    centres = size * np.arange(2 * count) + (size - 1) / 2
    np.testing.assert_allclose(groups, np.multiply.outer(centres, (x @ x / 2, x, np.eye(dimension))[order]))
    assert draws.samples == 2 * size * count
    assert sampler.spent == draws.samples * (dimension if order == 2 and hessp else 1)


@pytest.mark.parametrize("order", [0, 1])
def test_single_samples_are_evaluated_together(order):
    functions = Counted(lambda x, s: s), Counted(lambda x, s: np.outer(s, x))
    Problem(Expectation(*functions, sampler=normal), X).sampler(0).combination(order, [X], None).take(1, 5000)
    assert functions[order].sizes == [1, 4999]


@pytest.mark.parametrize(
    "grad",
    [
        lambda x, s: s,
        lambda x, s: s[:, None],
        lambda x, s: s.mean(),
        lambda x, s: [s.mean()],
        lambda x, s: [[s.mean()]],
    ],
)
@pytest.mark.parametrize("size", [1, 3])
def test_one_variable_may_leave_out_its_axis(grad, size):
    sampler = Problem(Expectation(lambda x, s: s, grad, sampler=counting_sampler()), 0.0).sampler(0)
    groups = sampler.gradients(np.zeros(1)).take(size, 4)
    np.testing.assert_allclose(groups, size * np.arange(4)[:, None] + (size - 1) / 2)


@pytest.mark.parametrize(
    ("dimension", "width", "ask"),
    [
        (10, 1, lambda sampler, x: sampler.gradients(x).mean(2 * 10**6)),
        (2, 1000, lambda sampler, x: sampler.values(x).mean(20_000)),
        (100, 1, lambda sampler, x: sampler.hessians(x).mean(2000)),
        (100, 1, lambda sampler, x: sampler.curvature(x, 2000) @ x),
    ],
    ids=["gradients", "large samples", "hessians", "curvature"],
)
def test_memory_does_not_grow_with_the_sample_size(dimension, width, ask):
    """Each estimate would take 160 MB at once."""
    objective = Expectation(
        lambda x, s: s[:, 0],
        lambda x, s: s * x,
        lambda x, s: s[:, :, None] * np.eye(dimension),
        sampler=lambda rng, n: np.ones((n, width)),
    )
    x = np.ones(dimension)
    sampler = Problem(objective, x).sampler(0)
    tracemalloc.start()
    try:
        answer = ask(sampler, x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.max(answer) == pytest.approx(1)
    assert peak < 40e6


@pytest.mark.parametrize("size", [7, 40_000])
def test_products_share_one_batch_and_each_costs_it(size):
    hessp = Counted(lambda x, v, s: np.outer(s, v))
    sampler = Problem(Expectation(lambda x, s: s, hessp=hessp, sampler=normal), X).sampler(0)
    curvature = sampler.curvature(X, size)
    first = curvature @ X
    sampler.values(X).mean(5)
    np.testing.assert_allclose(curvature @ (3 * X), 3 * first, rtol=1e-10)
    assert hessp.samples == sampler.spent - 5 == 2 * size


def test_products_survive_a_sampler_that_reuses_its_array():
    buffer = np.empty(7)
    objective = Expectation(
        lambda x, s: s, hessp=lambda x, v, s: np.outer(s, v), sampler=lambda rng, n: rng.random(out=buffer)
    )
    sampler = Problem(objective, X).sampler(0)
    curvature = sampler.curvature(X, 7)
    first = curvature @ X
    sampler.values(X).mean(7)
    np.testing.assert_array_equal(curvature @ X, first)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_mean_hessian_may_be_dense_sparse_or_an_operator(form):
    def sampler():
        objective = Expectation(
            lambda x, s: s, hess=lambda x, s: form(s.mean() * np.eye(2)), sampler=counting_sampler()
        )
        return Problem(objective, X).sampler(0)

    np.testing.assert_allclose(sampler().curvature(X, 40_001) @ X, 20_000 * X)
    np.testing.assert_allclose(sampler().hessians(X).mean(40_001), 20_000 * np.eye(2))


def test_common_random_numbers_cancel_additive_noise():
    sampler = Problem(Expectation(lambda x, s: x.sum() + s, sampler=normal), X).sampler(0)
    np.testing.assert_allclose(sampler.differences(X, 2 * X, common=True).take(1, 50), 3)
    assert sampler.differences(X, 2 * X).take(1, 500).std() == pytest.approx(2**0.5, rel=0.15)
    assert sampler.spent == 2 * 550


def test_combinations_take_a_row_of_weights_each():
    sampler = Problem(scaled(), X).sampler(0)
    weights = np.array([[1.0, 1.0], [-1.0, 1.0], [0.0, 2.0]])
    values = sampler.combination(0, [X, 2 * X], weights, common=True).take(1, 2)
    np.testing.assert_allclose(values, np.outer([0, 1], [12.5, 7.5, 20]))
    gradients = sampler.combination(1, [X, 2 * X], weights, common=True).take(1, 2)
    np.testing.assert_allclose(gradients, np.multiply.outer(np.outer([2, 3], [3, 1, 4]), X))
    np.testing.assert_allclose(sampler.combination(1, [X, 2 * X], weights[0], common=True).mean(1), 12 * X)


def test_an_empty_request_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        Problem(scaled(), X).sampler(0).values(X).take(0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked])
def test_a_few_bad_rows_are_counted_and_never_averaged(bad):
    def grad(x, s):
        results = np.ma.array(np.outer(s, x)) if bad is np.ma.masked else np.outer(s, x)
        results[np.isin(s, [3, 5]), 0] = bad
        return results

    sampler = Problem(FiniteSum(lambda x, s: s, grad, data=np.arange(100.0)), X).sampler(0)
    with pytest.raises(NonFinite, match="grad is NaN or infinite for 2 of 100 samples"):
        sampler.gradients(X).mean(100)


def test_a_wrong_shape_gives_both_expected_shapes():
    sampler = Problem(Expectation(lambda x, s: s, lambda x, s: np.outer(x, s), sampler=normal), X).sampler(0)
    with pytest.raises(ProblemError, match=r"grad .* \(9, 2\) for 9 samples or \(2,\) .* received \(2, 9\)"):
        sampler.gradients(X).mean(9)


def test_switching_to_means_is_refused():
    sampler = Problem(Expectation(lambda x, s: s if len(s) < 4 else s.mean(), sampler=normal), X).sampler(0)
    with pytest.raises(ProblemError, match="keep to one"):
        sampler.values(X).take(2, 10)


@pytest.mark.parametrize("preset", ["tr-ssqp", "tr-ssqp2"])
def test_a_run_counts_exactly_the_samples_evaluated(preset):
    objective = core.expectation(Counted)
    result = core.minimize(objective, method=preset, tol=1e-2)
    counted = objective.value.samples, objective.grad.samples, objective.hess.samples
    assert (result.nfev, result.njev, result.nhev) == counted
    assert result.success
    np.testing.assert_allclose(result.x, core.SOLUTION, atol=1e-2)


def test_args_follow_the_batch_and_leave_the_objective_as_it_was():
    objective = Expectation(
        lambda x, s, centre, weight: weight * np.sum((x - centre) ** 2) + 0 * s,
        lambda x, s, centre, weight: 2 * weight * (x - centre),
        sampler=normal,
    )
    for sign in (1, -1):
        result = core.minimize(objective, args=(sign * core.TARGET, 0.5))
        np.testing.assert_allclose(result.x, sign * core.SOLUTION, atol=1e-6)
    with pytest.raises(TypeError, match="centre"):
        core.minimize(objective)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Expectation(None, sampler=normal), "value must be a function"),
        (lambda: Expectation(len, grad=True, sampler=normal), "grad must be a function"),
        (lambda: Expectation(len, sampler=[1, 2]), "sampler must be a function"),
        (lambda: sqpkit.minimize(scaled(), X, jac=len), "give derivatives to Expectation"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
