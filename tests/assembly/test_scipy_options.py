"""Calls written for SciPy, with only the function or the method swapped."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import sqpkit
from sqpkit import ConfigError, ProblemError

START = [-1.2, 1.0]


def directly(fun, x0, **keywords):
    return sqpkit.minimize(fun, x0, **keywords)


def through_scipy(fun, x0, **keywords):
    return optimize.minimize(fun, x0, method=sqpkit.scipy_method, **keywords)


either_way = pytest.mark.parametrize("minimize", [directly, through_scipy])


def test_args_may_be_positional():
    np.testing.assert_allclose(sqpkit.minimize(lambda x, a: (x - a) @ (x - a), START, (2.0,)).x, 2, atol=1e-3)


@either_way
@pytest.mark.parametrize(
    ("keywords", "tol"),
    [
        ({"options": {"gtol": 1e-5}}, 1e-5),
        ({"options": {"ftol": 1e-10}}, 1e-5),
        ({"options": {"ftol": 1e-4, "gtol": 0}, "tol": 1e-6}, 1e-6),
        ({"options": {"tol": 0.1, "maxiter": None}}, 0.1),
    ],
)
def test_the_tightest_tolerance_holds(minimize, keywords, tol):
    result = minimize(optimize.rosen, START, jac=optimize.rosen_der, **keywords)
    assert result.success
    assert result.tol == pytest.approx(tol)


@either_way
def test_budgets_and_disp(minimize, capsys):
    assert minimize(optimize.rosen, START, options={"maxiter": 3, "disp": False}).nit == 3
    assert not capsys.readouterr().out
    assert minimize(optimize.rosen, START, options={"maxfev": 40, "verbose": 2}).nfev <= 40
    assert "max-samples" in capsys.readouterr().out


@either_way
def test_ignored_options_warn_once_at_the_call(minimize):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        optimize.minimize(optimize.rosen, START, method=sqpkit.scipy_method, options={"maxiter": 1})
        for _ in range(3):
            minimize(optimize.rosen, START, options={"eps": 1e-4, "xtol": 1e-8, "workers": map, "maxiter": 1})
    [warning] = caught
    assert (warning.category, warning.filename) == (optimize.OptimizeWarning, __file__)
    assert str(warning.message).endswith("eps, xtol, workers")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"maxiter": 5}, "max_iter": 6}, "keep one"),
        ({"options": {"ftol": -1}}, "'ftol' must be positive"),
        ({"options": [("maxiter", 5)]}, "options must be a dict"),
    ],
)
def test_bad_options_are_refused(keywords, words):
    with pytest.raises(ConfigError, match=words):
        sqpkit.minimize(optimize.rosen, START, **keywords)


def test_a_callback_of_two_arguments_gets_the_state_and_may_stop_the_run():
    seen = []

    def callback(xk, state):
        seen.append((list(xk) == list(state.x), state.nit))
        return state.nit == 2

    assert through_scipy(optimize.rosen, START, callback=callback).status == "callback"
    assert seen == [(True, 1), (True, 2)]
    assert through_scipy(optimize.rosen, START, callback=lambda xk, extra=None: True).success


@pytest.mark.parametrize("fun", [lambda x, a, b: a * x[0] - b, lambda x, p: p[0] * x[0] - p[1]])
def test_an_array_of_args_in_a_constraint_is_unpacked_or_whole(fun):
    row = {"type": "eq", "fun": fun, "args": np.array([2.0, 1.0])}
    np.testing.assert_allclose(
        sqpkit.minimize(lambda x: x @ x, START, constraints=row).x, [0.5, 0], atol=1e-3
    )


def test_bounds_may_mix_numbers_and_arrays_of_one_element():
    bounds = [(None, np.inf), (np.array([0.5]), np.array([3.0])), (-1, [2])]
    box = sqpkit.Problem(np.sum, np.ones(3), bounds=bounds).bounds
    assert (list(box.lower), list(box.upper)) == ([-np.inf, 0.5, -1], [np.inf, 3, 2])
    with pytest.raises(ProblemError, match="one number or None"):
        sqpkit.Problem(np.sum, START, bounds=[(0, 1), (np.zeros(2), 1)])


def test_a_result_through_scipy_prints():
    result = optimize.minimize(lambda x: x @ x, [1.0, 2.0], method=sqpkit.scipy_method)
    assert "converged" in repr(result)
