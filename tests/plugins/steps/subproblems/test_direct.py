"""The direct solver against the global solution of the subproblem."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import sparse

from sqpkit.linalg.geometry import DenseGeometry
from sqpkit.linalg.sparse import large_geometry
from sqpkit.plugin import Curvature, TangentSpace
from sqpkit_plugins.steps.subproblems.direct import Direct
from sqpkit_plugins.steps.subproblems.exact import Exact


@settings(max_examples=60)
@given(
    st.integers(0, 2**32), st.sampled_from([1e-3, 1, 1e4]), st.sampled_from([-1.0, 0.0, 2.5]), st.booleans()
)
def test_it_reaches_nearly_all_of_the_best_decrease(seed, radius, shift, products):
    rng, size = np.random.default_rng(seed), 40
    bands = sparse.diags_array(
        [np.ones(size - 1), np.full(size, shift), np.ones(size - 1)], offsets=[-1, 0, 1]
    )
    barrier, jacobian = 10 ** rng.uniform(-4, 4, size), rng.normal(size=(rng.integers(0, 10), size))
    curvature = (Curvature(bands.dot, size) if products else Curvature(bands)) + Curvature.diagonal(barrier)
    dense = TangentSpace(DenseGeometry(jacobian), Curvature(bands.toarray() + np.diag(barrier)))
    gradient = dense.geometry.project(rng.normal(size=size))
    step = Direct(tolerance=1e-3, patience=0).solve(
        TangentSpace(large_geometry(jacobian), curvature), gradient, radius
    )
    assert norm(step) <= radius * (1 + 1e-9) and norm(jacobian @ step) <= 1e-8 * norm(step)
    # Without the inertia, iterations can settle on a weaker direction of negative curvature.
    share = 0.5 if products and shift < 2 else 0.9
    assert dense.model(gradient, step) <= share * dense.model(
        gradient, Exact().solve(dense, gradient, radius)
    )


def test_a_hessian_too_stiff_for_conjugate_gradients_is_factored():
    size = 5000
    stiffness = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    tangent = TangentSpace(large_geometry(np.zeros((0, size))), Curvature(stiffness))
    nodes = np.arange(1, size + 1)
    np.testing.assert_allclose(Direct().solve(tangent, -np.ones(size), 1e12), nodes * (size + 1 - nodes) / 2)
