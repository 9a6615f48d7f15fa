"""The large-scale geometry against the pseudo-inverse and, at large sizes, against its own equations."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import sparse

from sqpkit.linalg.arrays import densify
from sqpkit.linalg.sparse import large_geometry


def stack(*rows):
    return sparse.vstack([sparse.csr_array(row) for row in rows], format="csr")


def beside(*columns):
    return sparse.hstack([sparse.csr_array(column) for column in columns], format="csr")


def bands(size, *values):
    return sparse.diags_array(values, offsets=range(len(values)), shape=(size, size))


def chain(size):
    return beside(bands(size, 1.3, -1.0), bands(size, -0.25))


def dependent(size, extra=5):
    return stack(chain(size), 3.3 * chain(size)[:extra] + 0.7 * chain(size)[2 : extra + 2])


def tree(size, _):
    """Each row shares a column with its parent in a binary tree, so no ordering gives a narrow band."""
    parents = sparse.coo_array((np.ones(size), (range(size), np.arange(size) // 2)), (size, size))
    return beside(parents + bands(size, 2.0), bands(size, 1.0))


def minimax(size, _):
    slacks = sparse.diags_array(np.repeat([1e-8, 1.0], [size + 1, size - 1]))
    return beside(stack(bands(size, 1.0), bands(size, -1.0)), np.ones((2 * size, 1)), slacks)


def transport(size, _):
    """What leaves the sources reaches the sinks, so one row is redundant."""
    each, total = sparse.eye_array(side := int(size**0.5) + 12), np.ones((1, side))
    return stack(sparse.kron(each, total), sparse.kron(total, each))


INDEPENDENT = {
    "chain": lambda m, rng: chain(m),
    "wider band": lambda m, rng: beside(bands(m, 2.0, -1.0, 0.5), bands(m, 1.0)),
    "shuffled": lambda m, rng: chain(m)[rng.permutation(m)],
    "no band": tree,
    "dense rows": lambda m, rng: stack(chain(m), rng.normal(size=(3, 2 * m))),
    "dense columns": lambda m, rng: beside(chain(m), rng.normal(size=(m, 3))),
    "both": lambda m, rng: stack(beside(chain(m), rng.normal(size=(m, 3))), rng.normal(size=(2, 2 * m + 3))),
    "rank from a dense column": lambda m, rng: beside(dependent(m, 1), rng.normal(size=(m + 1, 3))),
    "second differences": lambda m, rng: beside(bands(m, 1.0, -2.0, 1.0), bands(m, m**-2.0)),
    "tiny slacks": lambda m, rng: beside(dependent(m), sparse.diags_array(10 ** rng.uniform(-8, -5, m + 5))),
    "minimax": minimax,
    "array": lambda m, rng: rng.normal(size=(4, 2 * m)),
    "no rows": lambda m, rng: np.zeros((0, 2 * m)),
}
DEPENDENT = {
    "combined rows": lambda m, rng: dependent(m),
    "in other units": lambda m, rng: sparse.diags_array(10 ** rng.uniform(-2, 2, m + 5)) @ dependent(m),
    "a dense combination": lambda m, rng: stack(chain(m), rng.normal(size=(2, m)) @ chain(m)),
    "with dense columns": lambda m, rng: beside(dependent(m), rng.normal(size=(m + 5, 3))),
    "copies without a band": lambda m, rng: stack(rows := tree(m, rng), rows[:3]),
    "more rows than columns": lambda m, rng: stack(bands(m, 1.3, -1.0), bands(m, 2.0)),
    "dependent array": lambda m, rng: rng.normal(size=(5, 3)) @ rng.normal(size=(3, 2 * m)),
    "a ring network": lambda m, rng: bands(m, 1.0, -1.0) - sparse.eye_array(m, k=1 - m),
    "transport": transport,
    "a zero row": lambda m, rng: stack(np.zeros((1, 2 * m)), chain(m)),
    "zero": lambda m, rng: sparse.csr_array((3, 2 * m)),
}
CASES = INDEPENDENT | DEPENDENT


def case(name, size):
    rng = np.random.default_rng(1)
    jacobian = CASES[name](size, rng)
    return jacobian, rng.normal(size=jacobian.shape[1]), rng.normal(size=jacobian.shape[0])


def assert_matches_pseudo_inverse(jacobian, gradient, values):
    geometry, dense = large_geometry(jacobian), densify(jacobian)
    inverse = np.linalg.pinv(dense, rcond=1e-13)
    projected, shortest = gradient - inverse @ (dense @ gradient), -inverse @ values
    assert norm(geometry.project(gradient) - projected) <= 1e-7 * norm(gradient)
    assert norm(gradient + geometry.multipliers(gradient) @ dense - projected) <= 1e-7 * norm(gradient)
    assert norm(geometry.multipliers(gradient)) <= 100 * norm(gradient @ inverse)
    assert norm(geometry.least_norm(values) - shortest) <= 1e-6 * norm(shortest)
    assert geometry.norm == pytest.approx(np.linalg.svd(dense, compute_uv=False).max(initial=0), rel=0.1)
    assert geometry.full_rank == (round(np.vdot(inverse.T, dense)) == len(dense))
    assert geometry.basis is None


@pytest.mark.parametrize("name", CASES)
def test_it_matches_the_pseudo_inverse(name):
    assert_matches_pseudo_inverse(*case(name, 120))


@given(st.integers(0, 2**32), st.integers(1, 70), st.integers(1, 90), st.sampled_from([0.01, 0.04, 0.3]))
def test_random_patterns_of_any_rank_match_the_pseudo_inverse(seed, rows, columns, density):
    rng = np.random.default_rng(seed)
    jacobian = sparse.coo_array(
        rng.integers(-2, 3, (rows, columns)) * 1.0 * (rng.random((rows, columns)) < density)
    )
    assert_matches_pseudo_inverse(jacobian, rng.normal(size=columns), rng.normal(size=rows))


@pytest.mark.parametrize("name", CASES)
def test_the_equations_hold_at_scale_in_little_memory(name):
    jacobian, gradient, values = case(name, 5000)
    tracemalloc.start()
    geometry = large_geometry(jacobian)
    projected, shortest = geometry.project(gradient), geometry.least_norm(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * gradient.nbytes
    assert geometry.full_rank == (name in INDEPENDENT)
    assert norm(jacobian @ projected) <= 1e-11 * geometry.norm * norm(gradient)
    assert norm(gradient + geometry.multipliers(gradient) @ jacobian - projected) <= 1e-7 * norm(gradient)
    assert norm((values + jacobian @ shortest) @ jacobian) <= 1e-6 * norm(values @ jacobian)
    assert abs(shortest @ projected) <= 1e-7 * norm(shortest) * norm(gradient)


@pytest.mark.parametrize(("name", "accuracy"), [("a ring network", 1e-16), ("transport", 1e-10)])
def test_redundant_balance_rows_need_no_pivoting(name, accuracy, monkeypatch):
    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda _: pytest.fail("pivoting fills the factors"))
    jacobian, gradient, _ = case(name, 200)
    geometry, dense = large_geometry(jacobian, accuracy), jacobian.toarray()
    expected = gradient - np.linalg.pinv(dense, rcond=1e-10) @ (dense @ gradient)
    assert not geometry.full_rank and norm(geometry.project(gradient) - expected) <= 1e-9 * norm(gradient)


def test_the_units_of_the_rows_change_nothing():
    jacobian, gradient, values = case("chain", 120)
    units = np.logspace(-7, 7, 120)
    plain, scaled = large_geometry(jacobian), large_geometry(sparse.diags_array(units) @ jacobian)
    assert scaled.full_rank
    np.testing.assert_allclose(scaled.project(gradient), plain.project(gradient), atol=1e-13)
    np.testing.assert_allclose(scaled.multipliers(gradient) * units, plain.multipliers(gradient), atol=1e-13)
    np.testing.assert_allclose(scaled.least_norm(values * units), plain.least_norm(values), atol=1e-13)


@pytest.mark.parametrize("accuracy", [1e-10, 1e-7])
def test_rows_that_differ_only_by_their_errors_hide_no_gradient(accuracy):
    jacobian, gradient, _ = case("combined rows", 120)
    expected = large_geometry(jacobian).project(gradient)
    jacobian.data *= 1 + accuracy * np.random.default_rng(0).normal(size=jacobian.nnz)
    geometry = large_geometry(jacobian, accuracy)
    assert not geometry.full_rank
    assert norm(geometry.project(gradient) - expected) < 1e-3 * norm(gradient)


def test_a_matrix_is_projected_row_by_row():
    jacobian, gradient, _ = case("dense rows", 120)
    geometry = large_geometry(jacobian)
    np.testing.assert_allclose(
        geometry.project(np.outer([1, -2], gradient)), np.outer([1, -2], geometry.project(gradient))
    )
    assert geometry.project(np.zeros((0, 240))).shape == (0, 240)


def test_repeated_entries_add_up_and_the_input_is_left_alone():
    jacobian, gradient, values = case("chain", 120)
    halves = np.repeat(jacobian.data / 2, 2), np.repeat(jacobian.indices, 2), 2 * jacobian.indptr
    repeated = sparse.csr_array(halves, shape=jacobian.shape)
    assert_matches_pseudo_inverse(repeated, gradient, values)
    assert repeated.nnz == 2 * jacobian.nnz
