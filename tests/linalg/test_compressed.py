"""Operations on compressed rows against dense algebra."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sqpkit.linalg.compressed import some_columns, summed, with_entries

DENSITIES = st.sampled_from([0, 0.3, 1])


@settings(max_examples=40)
@given(st.integers(0, 10**6), DENSITIES, DENSITIES, st.booleans())
def test_a_sum_keeps_stored_zeros(seed, first, second, zeroed):
    rng = np.random.default_rng(seed)
    one, other = (sparse.random_array((5, 6), density=d, format="csr", rng=rng) for d in (first, second))
    places = (one + other).nnz
    other = with_entries(other, 0 * other.data) if zeroed else other
    total = summed(one.tocoo(), other)
    assert total.nnz == places
    np.testing.assert_array_equal(total.toarray(), one.toarray() + other.toarray())


@settings(max_examples=30)
@given(st.integers(0, 10**6), DENSITIES, DENSITIES)
def test_some_columns_are_those_of_the_dense_matrix(seed, density, share):
    rng = np.random.default_rng(seed)
    rows, kept = sparse.random_array((5, 6), density=density, format="csr", rng=rng), rng.random(6) < share
    np.testing.assert_array_equal(some_columns(rows, kept).toarray(), rows.toarray()[:, kept])
