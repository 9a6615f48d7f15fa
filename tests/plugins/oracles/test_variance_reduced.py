"""SVRG, SAGA and STORM: unbiased, quieter than their batch, and able to solve a real problem."""

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit
from sklearn.datasets import load_diabetes

import sqpkit

FEATURES, PROGRESS = load_diabetes(return_X_y=True)
DATA = FEATURES * np.sqrt(len(FEATURES)), np.where(np.median(PROGRESS) < PROGRESS, 1.0, -1.0)
SPHERE = {"type": "eq", "fun": lambda w: w @ w - 1, "jac": lambda w: 2 * w}
START = np.full(10, 10**-0.5)


def losses(w, batch):
    return np.logaddexp(0, -batch[1] * (batch[0] @ w))


def gradients(w, batch):
    return -(batch[1] * expit(-batch[1] * (batch[0] @ w)))[:, None] * batch[0]


@pytest.mark.parametrize("oracle", ["svrg", "saga", "momentum"])
def test_each_fits_a_classifier_on_the_sphere(oracle):
    best = optimize.minimize(lambda w: losses(w, DATA).mean(), START, constraints=SPHERE, tol=1e-12)
    loss = sqpkit.FiniteSum(losses, gradients, data=DATA)
    method = {"preset": "tr-ssqp", "oracle": oracle, "hessian": "identity", "radius": "ratio"}
    tol = 1e-2 if oracle == "momentum" else 1e-5
    for seed in range(3):
        result = sqpkit.minimize(loss, START, constraints=SPHERE, method=method, tol=tol, seed=seed)
        assert result.success
        assert losses(result.x, DATA).mean() - best.fun <= 30 * tol**2


@pytest.mark.parametrize("oracle", ["svrg", "saga"])
def test_variance_reduction_beats_a_plain_batch_of_the_same_size(oracle):
    problem = sqpkit.Problem(sqpkit.FiniteSum(losses, gradients, data=DATA), START, constraints=SPHERE)
    plain = {"sample_size": {"name": "fixed", "samples": 64}}
    residuals = [
        problem.truth().kkt(
            sqpkit.solve(
                problem, {"preset": "stochastic-sqp", "oracle": each}, tol=1e-9, max_iter=600, seed=0
            ).x
        )
        for each in (oracle, plain)
    ]
    assert residuals[0] < residuals[1] / 10


@pytest.mark.parametrize("oracle", ["svrg", "momentum"])
@pytest.mark.parametrize("name", ["HS7", "HS42", "BT11"])
def test_they_run_on_the_test_sets_under_paired_noise(oracle, name):
    problem = sqpkit.with_noise(sqpkit.load_problem(name), paired=True)
    result = sqpkit.solve(problem, {"oracle": oracle}, tol=1e-2, seed=0)
    assert result.success and problem.truth().kkt(result.x) <= 1e-2


def test_they_are_refused_where_a_batch_cannot_be_held():
    with pytest.raises(sqpkit.ConfigError, match="'svrg' needs 'paired'"):
        sqpkit.solve(sqpkit.with_noise(sqpkit.load_problem("HS7")), {"oracle": "svrg"})
    with pytest.raises(sqpkit.ConfigError, match="'saga' needs 'finite'"):
        sqpkit.solve(sqpkit.with_noise(sqpkit.load_problem("HS7"), paired=True), {"oracle": "saga"})
