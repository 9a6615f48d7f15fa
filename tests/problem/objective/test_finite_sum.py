"""Finite sums: every form of data, at most one pass an estimate, and exact at full size."""

import collections
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sqpkit import FiniteSum, Problem, ProblemError, with_noise
from support import core

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((60, 3)), RNG.standard_normal(60)
X = np.array([1.0, -2.0, 0.5])
Pair = collections.namedtuple("Pair", "features targets")

FORMS = {
    "array": (np.column_stack([A, B]), lambda t: (t[:, :3], t[:, 3])),
    "column order": (np.asfortranarray(np.column_stack([A, B])), lambda t: (t[:, :3], t[:, 3])),
    "list of rows": (np.column_stack([A, B]).tolist(), lambda t: (t[:, :3], t[:, 3])),
    "tuple": ((A, B), lambda t: t),
    "named tuple": (Pair(A, B), lambda t: (t.features, t.targets)),
    "dict": ({"a": A, "b": list(B)}, lambda t: (t["a"], t["b"])),
    "frame": (
        pd.DataFrame(A, index=RNG.permutation(60) + 7).assign(b=B),
        lambda t: (t[[0, 1, 2]].to_numpy(), t["b"]),
    ),
    "frame and series": ((pd.DataFrame(A), pd.Series(B)), lambda t: t),
    "sparse": ((sparse.coo_matrix(A), B), lambda t: t),
}


def least_squares(data, split):
    def value(x, batch):
        a, b = split(batch)
        return (a @ x - b) ** 2 / 2

    def grad(x, batch):
        a, b = split(batch)
        return a.T @ (a @ x - b) / a.shape[0]

    def hessp(x, v, batch):
        a, _ = split(batch)
        return a.T @ (a @ v) / a.shape[0]

    return FiniteSum(value, grad, hessp=hessp, data=data)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_exact_solution(form):
    objective = least_squares(*FORMS[form])
    draws = Problem(objective, X).sampler(0).gradients(X)
    draws.take(7, 3)
    np.testing.assert_allclose(draws.mean(60), A.T @ (A @ X - B) / 60)
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    result = core.minimize(objective, X, constraints=total, method=core.method(hessian="oracle"))
    system = np.block([[A.T @ A / 60, np.ones((3, 1))], [np.ones((1, 3)), 0]])
    expected = np.linalg.solve(system, [*(A.T @ B / 60), 1])
    np.testing.assert_allclose([*result.x, *result.multipliers], expected, atol=1e-6)


@settings(max_examples=50)
@given(
    rows=st.integers(1, 40),
    requests=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 4)), max_size=5),
    mean=st.booleans(),
)
def test_an_estimate_reads_each_row_once_and_ends_exact(rows, requests, mean):
    seen = []

    def value(x, batch):
        seen.extend(batch)
        return (batch**2).mean() if mean else batch**2

    sampler = Problem(FiniteSum(value, data=np.arange(rows)), X).sampler(1)
    draws = sampler.values(X)
    for size, count in requests:
        assert draws.take(size, count).shape == (count,)
        assert draws.remaining == rows - len(seen) == rows - draws.samples
    assert draws.mean(10**9) == pytest.approx((rows - 1) * (2 * rows - 1) / 6)
    assert sorted(seen) == list(range(rows))
    assert sampler.spent == rows


def test_it_counts_as_finite_until_noise_is_added():
    problem = Problem(least_squares(*FORMS["tuple"]), X)
    assert "finite" in problem.traits
    assert "finite" not in with_noise(problem).traits | Problem(core.expectation(), core.START).traits


def test_every_row_is_as_likely():
    sampler = Problem(FiniteSum(lambda x, batch: batch, data=np.arange(10)), X).sampler(0)
    drawn = np.concatenate([sampler.values(X).take(1, 3) for _ in range(1000)])
    np.testing.assert_allclose(np.bincount(drawn.astype(int)), 300, atol=60)


def test_an_exact_answer_is_not_paid_for_twice():
    sampler = Problem(least_squares(*FORMS["tuple"]), X).sampler(0)
    for trial in X + np.arange(1, 40)[:, None]:
        change = sampler.differences(X, trial, common=True).mean(60)
        assert change == pytest.approx(np.mean((A @ trial - B) ** 2 - (A @ X - B) ** 2) / 2)
    assert sampler.spent == 40 * 60


def test_a_remembered_gradient_still_stands_for_all_rows():
    points = core.TARGET + 0.1 * A[:, :2]
    objective = FiniteSum(
        lambda x, b: 5 * np.sum((x - b) ** 2, axis=1), lambda x, b: 10 * (x - b), data=points
    )
    history = core.minimize(objective).history
    assert not history["accepted"].all()
    assert set(history["batch"]) == {60}


@pytest.mark.parametrize("size", [5, 20_000, 10**6])
@pytest.mark.parametrize("kind", ["hess", "hessp"])
def test_curvature_is_the_mean_over_one_set_of_rows(size, kind):
    seen = []

    def second(*arguments):
        seen.extend(arguments[-1])
        return arguments[-1].mean() * (np.eye(3) if kind == "hess" else arguments[1])

    objective = FiniteSum(len, data=np.arange(30_000.0), **{kind: second})
    curvature = Problem(objective, X).sampler(0).curvature(X, size)
    products = curvature @ X, curvature @ X
    assert len(set(seen)) == min(size, 30_000)
    np.testing.assert_allclose(products, [np.mean(seen) * X] * 2)


@pytest.mark.parametrize("form", [np.array, pd.DataFrame, sparse.csr_array])
def test_a_function_that_changes_its_batch_harms_neither_data_nor_estimates(form):
    def value(x, batch):
        if sparse.issparse(batch):
            batch.data -= x[0]
        else:
            batch -= x[0]
        return batch.sum(axis=1)

    data = form(A.copy())
    sampler = Problem(FiniteSum(value, data=data), X).sampler(0)
    # At zero the change cannot be seen.
    for x in np.arange(6)[:, None] * X:
        assert sampler.values(x).mean(60) == pytest.approx(A.sum() / 60 - 3 * x[0])
    np.testing.assert_allclose(sampler.differences(7 * X, 8 * X, common=True).take(2, 4), -3)
    np.testing.assert_array_equal(data.toarray() if sparse.issparse(data) else data, A)


def test_a_small_batch_does_not_copy_data_in_column_order():
    data = np.zeros((200_000, 5), order="F")
    sampler = Problem(FiniteSum(lambda x, batch: batch[:, 0], data=data), X).sampler(0)
    draws = sampler.values(X)
    tracemalloc.start()
    try:
        draws.mean(10)
        assert tracemalloc.get_traced_memory()[1] < data.nbytes / 100
    finally:
        tracemalloc.stop()


def test_sparse_rows_of_many_variables_go_in_large_chunks():
    size = 50_000
    calls = []
    objective = FiniteSum(lambda x, rows: calls.append(1) or rows @ x, data=sparse.eye_array(size))
    x = np.ones(size)
    assert Problem(objective, x).sampler(0).values(x).mean(size) == 1
    assert len(calls) <= 5


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((A, B[:5]), r"same number of rows.*\[60, 5\]"),
        (np.zeros((0, 3)), "at least one"),
        ((), "at least one"),
        ([A, B], "as a tuple"),
        ("table.csv", "must be an array"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(ProblemError, match=message):
        FiniteSum(len, data=data)
