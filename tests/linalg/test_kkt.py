"""The factored KKT matrix against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import linalg, sparse

from sqpkit.linalg.sparse import large_geometry
from sqpkit.plugin import Curvature, TangentSpace

SIZE = 30
SEEDS = st.integers(0, 2**32)


def case(seed, shift, rank=0):
    """A sparse Hessian with empty lines, plus a diagonal and low rank; and rows in very different units."""
    rng = np.random.default_rng(seed)
    half = sparse.random_array((SIZE, SIZE), density=0.03, rng=rng)
    vectors, signs = rng.normal(size=(rank, SIZE)) / 4, rng.choice([-1.0, 1.0], rank)
    diagonal = shift * rng.uniform(1, 2, SIZE)
    curvature = Curvature(half + half.T) + Curvature.diagonal(diagonal, *((vectors, signs) if rank else ()))
    dense = (half + half.T).toarray() + np.diag(diagonal) + vectors.T * signs @ vectors
    rows = rng.integers(0, 15)
    jacobian = np.eye(rows, SIZE) + rng.normal(size=(rows, SIZE)) * (rng.random((rows, SIZE)) < 0.1) / 4
    units = 10 ** rng.uniform(-3, 3, rows)
    return curvature, dense, jacobian * units[:, None], rng.normal(size=SIZE), rng.normal(size=rows) * units


def newton(hessian, jacobian, gradient, values):
    whole = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(values),) * 2)]])
    return np.linalg.solve(whole, -np.concatenate([gradient, values]))[:SIZE]


def least_curvature(hessian, jacobian):
    basis = linalg.null_space(jacobian) if len(jacobian) else np.eye(SIZE)
    return np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([0, 0.5, 3]), st.sampled_from([0, 3]))
def test_the_shift_is_there_only_if_needed_and_the_step_is_newtons(seed, shift, rank):
    curvature, dense, jacobian, gradient, values = case(seed, shift, rank)
    tangent = TangentSpace(large_geometry(sparse.csr_array(jacobian)), curvature)
    factors, least = tangent.factor(), least_curvature(dense, jacobian)
    assert factors.exact and factors.shift + least > 0
    assert factors.shift == 0 if least > 0 else factors.shift <= -8.01 * least
    expected = newton(dense + factors.shift * np.eye(SIZE), jacobian, gradient, values)
    assert norm(factors.solve(gradient, values, 1e-10) - expected) <= 1e-7 * norm(expected)
    value, vector = tangent.lowest
    assert value == pytest.approx(vector @ dense @ vector) and value >= least - 1e-9
    assert value > 0 if least > 0 else value <= 0.8 * least


@settings(max_examples=25)
@given(SEEDS)
def test_products_with_a_known_diagonal_take_few_iterations_however_wide_it_is(seed):
    curvature, dense, jacobian, gradient, values = case(seed, 4)
    barrier, products = 10 ** np.random.default_rng(seed).uniform(-3, 6, SIZE), []
    hidden = Curvature(lambda vector: products.append(1) or curvature @ vector, SIZE)
    factors = TangentSpace(large_geometry(jacobian), hidden + Curvature.diagonal(barrier)).factor()
    expected = newton(dense + np.diag(barrier), jacobian, gradient, values)
    assert not factors.exact
    assert norm(factors.solve(gradient, values, 1e-8) - expected) <= 1e-4 * norm(expected)
    assert len(products) <= 20


def test_duplicated_and_zero_rows_change_nothing():
    curvature, dense, jacobian, gradient, values = case(3, 3)
    rows, wanted = np.vstack([jacobian, jacobian[:1], np.zeros(SIZE)]), np.append(values, [values[0], 0])
    step = TangentSpace(large_geometry(sparse.csr_array(rows)), curvature).factor().solve(gradient, wanted)
    np.testing.assert_allclose(step, newton(dense, jacobian, gradient, values), atol=1e-6)


@pytest.mark.parametrize("kind", ["array", "sparse", "sum"])
def test_a_curvature_in_other_units_keeps_its_entries(kind):
    curvature, dense, jacobian, gradient, values = case(5, 3, 2)
    curvature = {"array": Curvature(dense), "sparse": Curvature(sparse.coo_array(dense)), "sum": curvature}[
        kind
    ]
    units = np.logspace(-1, 1, SIZE)
    scaled, expected = curvature.scaled(units), dense * units * units[:, None]
    np.testing.assert_allclose(scaled.dense(), expected, atol=1e-12)
    factors = TangentSpace(large_geometry(jacobian), scaled).factor()
    assert factors.exact
    np.testing.assert_allclose(
        factors.solve(gradient, values, 1e-10), newton(expected, jacobian, gradient, values), atol=1e-7
    )
