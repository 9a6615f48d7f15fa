"""SciPy's forms of equality constraints, with derivatives given or differenced."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from sqpkit import Problem, ProblemError
from support import core


def square(x):
    return x @ x


def twice(x):
    return 2 * x


CIRCLES = {
    "dict": core.CIRCLE,
    "dict without jac": {"type": "EQ", "fun": lambda x: x @ x - 1},
    "dict with args": {"type": "eq", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": (1,)},
    "dict with a bare arg": {"type": "eq", "fun": lambda x, r: [x @ x - r], "args": 1},
    "list": [core.CIRCLE],
    "tuple with an empty one": (core.CIRCLE, {"type": "eq", "fun": lambda x: []}),
    "nonlinear": NonlinearConstraint(square, 1, 1),
    "schemes": NonlinearConstraint(square, [1], [1], jac="3-point", hess=BFGS()),
    "hess": NonlinearConstraint(square, 1, 1, twice, lambda x, v: 2 * v[0] * np.eye(2)),
    "sparse": NonlinearConstraint(
        square, 1, 1, lambda x: sparse.csr_matrix(2 * x), lambda x, v: 2 * v[0] * sparse.eye(2)
    ),
    "operator": NonlinearConstraint(square, 1, 1, twice, lambda x, v: aslinearoperator(2 * v[0] * np.eye(2))),
    "column": NonlinearConstraint(lambda x: [[x @ x]], 1, 1, lambda x: 2 * x[:, None]),
}


@pytest.mark.parametrize("form", CIRCLES)
def test_every_form_gives_the_same_solution_and_multiplier(form):
    result = core.minimize(
        hess=lambda x: np.eye(2), constraints=CIRCLES[form], method=core.method(hessian="oracle")
    )
    assert result.success
    np.testing.assert_allclose([*result.x, *result.multipliers], [*core.SOLUTION, core.MULTIPLIER], atol=1e-5)


@pytest.mark.parametrize("form", [list, np.array, sparse.csr_array, sparse.coo_matrix])
def test_linear_constraints(form):
    result = core.minimize(constraints=LinearConstraint(form([[1, 1]]), 1, 1))
    np.testing.assert_allclose([*result.x, *result.multipliers], [0, 1, 3], atol=1e-6)


@pytest.mark.parametrize("nothing", [None, (), []])
def test_no_constraints(nothing):
    result = core.minimize(constraints=nothing)
    np.testing.assert_allclose(result.x, core.TARGET, atol=1e-6)
    assert result.multipliers.shape == (0,)


def test_multipliers_keep_the_order_given():
    target = np.array([3.0, 4.0, 7.0])
    constraints = [LinearConstraint([0, 0, 1], 2, 2), {"type": "eq", "fun": lambda x: x[:2] @ x[:2] - 1}]
    result = core.minimize(
        lambda x: np.sum((x - target) ** 2) / 2, [1, 0, 0], jac=lambda x: x - target, constraints=constraints
    )
    np.testing.assert_allclose(result.multipliers, [5, core.MULTIPLIER], atol=1e-5)


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("bounds", [None, [(0.5, 2), (-1, 1.5)]])
def test_differenced_derivatives_match_closed_forms(path, given, bounds):
    def jac(x):
        return np.array([[np.exp(x[0]) * x[1], np.exp(x[0])], [0, 3 * x[1] ** 2]])

    rows = NonlinearConstraint(lambda x: [np.exp(x[0]) * x[1], x[1] ** 3], 0, 0, jac if given else "2-point")
    x, e, vector = np.array([0.5, 1.5]), np.exp(0.5), np.array([-1.0, 2.0])
    constraints = Problem(core.value, x, constraints=rows, bounds=bounds, linear_algebra=path).constraints
    np.testing.assert_allclose(constraints.jacobian(x), jac(x), atol=1e-8)
    hessian = 2 * np.array([[1.5 * e, e], [e, 0]]) - np.array([[0, 0], [0, 9]])
    np.testing.assert_allclose(
        constraints.curvature(x, np.array([2, -1.0])) @ vector, hessian @ vector, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "eq", "fun": square, "jacc": twice}, "Did you mean 'jac'"),
        ({"fun": square}, "'type' must be 'eq' or 'ineq'"),
        ({"type": "eq"}, "'fun' of constraint 0 must be a function"),
        ({"type": "eq", "fun": square, "jac": np.ones(2)}, "'jac' of constraint 0 must be a function"),
        ([core.CIRCLE, square], "constraint 1 must be a dict"),
        (Bounds(0, 1), "constraint 0 must be a dict"),
        ({"type": "eq", "fun": lambda x: None}, r"value \(fun\) of constraint 0 must be real numbers"),
        (LinearConstraint([[1, 1, 1]], 0, 0), r"expected \(1, 2\), received \(1, 3\)"),
        (LinearConstraint(sparse.csr_array([[1, 1, 1]]), 0, 0), r"expected \(1, 2\), received \(1, 3\)"),
        (LinearConstraint(sparse.csr_array([[1, np.nan]]), 0, 0), "matrix of constraint 0 is NaN"),
        (NonlinearConstraint(twice, [0, 0, 0], 1), r"expected \(2,\), received \(3,\)"),
        (NonlinearConstraint(twice, 0, 0, twice), r"Jacobian .* expected \(2, 2\), received \(2,\)"),
    ],
)
def test_a_bad_constraint_is_named(constraint, message):
    with pytest.raises(ProblemError, match=message):
        core.minimize(constraints=constraint)
