"""Kept orderings against dense algebra."""

import pickle

import numpy as np
import pytest
import qdldl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sqpkit.linalg.ldl import Block, Ordering, Orderings
from sqpkit.linalg.patterns import fills_in


def dominant(rng, size, density):
    half = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), 1)
    return half + half.T + np.diag(rng.choice([-3.0, 3.0], size) * size)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_earlier_matrices_stay_right_while_patterns_and_sizes_change(seed):
    rng, ordering = np.random.default_rng(seed), Ordering()
    dense = [dominant(rng, size, rng.choice([0, 0.1, 0.6])) for size in (9, 9, 9, 1, 9, 9)]
    kept = [ordering.assemble(len(matrix), [Block(sparse.csr_array(matrix))]) for matrix in dense]
    for index in rng.integers(0, len(dense), 12):
        matrix, factored, right = dense[index], kept[index], rng.normal(size=len(dense[index]))
        np.testing.assert_allclose(matrix @ factored.solve(right), right, atol=1e-12)
        np.testing.assert_allclose(
            factored.off_diagonal(right), matrix @ right - matrix.diagonal() * right, atol=1e-12
        )
        assert np.sum(factored.pivots() < 0) == np.sum(np.linalg.eigvalsh(matrix) < 0)


def test_a_pattern_that_comes_and_goes_is_ordered_once(monkeypatch):
    made, solver, ordering = [], qdldl.Solver, Ordering()
    monkeypatch.setattr(qdldl, "Solver", lambda *given, **more: made.append(1) or solver(*given, **more))
    whole = dominant(np.random.default_rng(0), 12, 0.5)
    for matrix in (whole, np.diag(whole.diagonal()), 2 * whole):
        solution = ordering.assemble(12, [Block(sparse.csr_array(matrix))]).solve(np.ones(12))
        np.testing.assert_allclose(matrix @ solution, 1)
    assert len(made) == 1


def test_a_zero_pivot_in_the_first_matrix_is_seen_and_harms_no_later_one():
    singular = Ordering().assemble(2, [Block(sparse.csr_array(np.ones((2, 2))))])
    assert not singular.pivots().all()
    assert singular.with_diagonal(np.array([2.0, 2.0])).solve(np.array([3.0, 3.0])) == pytest.approx([1, 1])


def test_used_orderings_can_be_pickled():
    orderings = Orderings()
    orderings["any"].assemble(1, [Block(sparse.csr_array([[2.0]]))]).solve(np.ones(1))
    assert not pickle.loads(pickle.dumps(orderings))


def test_only_a_pattern_without_structure_fills_in():
    rng, line = np.random.default_rng(0), sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(70, 70))
    order, grid = rng.permutation(4900), sparse.kronsum(line, line, format="csr")
    arrow = sparse.block_array([[grid, np.ones((4900, 1))], [np.ones((1, 4900)), None]], format="csr")
    random = sparse.random_array((4900, 4900), density=1e-3, rng=rng, format="csr")
    assert [fills_in(each) for each in (grid, grid[order][:, order], arrow, random + random.T)] == [
        0,
        0,
        0,
        1,
    ]
