"""Difference formulas are right, and never leave the bounds."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sqpkit.plugin import Box, directional_pair, stencil
from sqpkit.problem.constraints.finite_differences import difference_jacobian

GAPS = st.sampled_from([0.0, 1e-15, 1e-9, 1e-6, 1e-3, 1.0, np.inf])
VARIABLES = st.lists(st.tuples(st.floats(-100, 100), GAPS, GAPS), min_size=1, max_size=4)


def placed(variables):
    x, below, above = np.array(variables).T
    return x, Box(x - below, x + above)


def inside(point, box):
    return bool(np.all((box.lower <= point) & (point <= box.upper)))


@given(VARIABLES, st.sampled_from([1e-6, 1e-2, 10.0]))
def test_a_stencil_stays_inside_and_is_exact_for_parabolas(variables, spacing):
    x, box = placed(variables)
    offsets, weights = stencil(x, spacing, box)
    assert inside(x + offsets.T, box)
    assert np.abs(offsets).max() <= 2 * spacing
    slopes = np.sum(weights[:, 1:] * (3 * offsets + offsets**2), axis=1)
    np.testing.assert_allclose(slopes[box.upper - box.lower > 1e-10], 3, rtol=1e-9)
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-9 * np.abs(weights).max())
    assert not weights[box.lower == box.upper].any()


@given(VARIABLES)
def test_a_differenced_jacobian_matches_the_closed_form(variables):
    x, box = placed(variables)

    def function(point):
        assert inside(point, box)
        return np.sin(point)

    wide = box.upper - box.lower > 1e-7
    jacobian = difference_jacobian(function, x, box, np.finfo(float).eps)
    np.testing.assert_allclose(jacobian[:, wide], np.diag(np.cos(x))[:, wide], atol=1e-6)


@given(VARIABLES, st.integers(0, 100))
def test_a_directional_pair_stays_inside_and_lies_along_the_vector(variables, seed):
    x, box = placed(variables)
    vector = np.random.default_rng(seed).standard_normal(len(x)) * (box.lower < box.upper)
    start, end, length = directional_pair(x, vector, 1e-4, box)
    assert inside(np.array([start, end]), box)
    assert length > 0
    np.testing.assert_allclose(end - start, length * vector, atol=1e-13)
    assert np.linalg.norm(start - x) <= 1.01e-4
