"""The paper's methods on an objective with gradients alone."""

import numpy as np
import pytest

import sqpkit
from sqpkit.plugin import HessianStrategy

MATRIX = np.array([[2.0, 0.5], [0.5, 30.0]])


class Spy(HessianStrategy):
    needs = ("oracle:hessian",)

    def update(self, state):
        estimate = self.run.oracle.hessian(state, 400).value
        raise LookupError(np.array([estimate @ unit for unit in np.eye(2)]))


def measured(problem):
    with pytest.raises(LookupError) as caught:
        sqpkit.solve(problem, {"preset": "tr-ssqp", "hessian": Spy}, seed=0)
    return caught.value.args[0]


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize("bounds", [None, [(1 - 1e-3, 1 + 1e-9), (0, 5)]])
def test_one_batch_cancels_additive_noise(path, bounds):
    def gradients(x, batch):
        assert bounds is None or bounds[0][0] <= x[0] <= bounds[0][1]
        return MATRIX @ x + batch

    objective = sqpkit.Expectation(
        lambda x, b: x @ MATRIX @ x / 2 + b @ x, gradients, sampler=lambda rng, n: rng.normal(size=(n, 2))
    )
    problem = sqpkit.Problem(objective, [1.0, 2.0], bounds=bounds, linear_algebra=path)
    np.testing.assert_allclose(measured(problem), MATRIX, atol=1e-4)


def test_independent_noise_is_differenced_widely_and_only_when_dense():
    def noisy(path):
        exact = sqpkit.Problem(lambda x: x @ MATRIX @ x / 2, [1.0, 2.0], jac=MATRIX.dot, linear_algebra=path)
        return sqpkit.with_noise(exact)

    np.testing.assert_allclose(measured(noisy("dense")), MATRIX, atol=0.02)
    with pytest.raises(sqpkit.ConfigError, match="l-sr1"):
        sqpkit.solve(noisy("sparse"), "tr-ssqp")


@pytest.mark.parametrize("method", ["tr-ssqp", "tr-ssqp2"])
def test_the_presets_find_the_nearest_point_of_a_circle(method):
    distance = sqpkit.Expectation(
        lambda x, b: ((x - b) ** 2).sum(axis=1),
        lambda x, b: 2 * (x - b),
        sampler=lambda rng, n: [3, 4] + 0.1 * rng.normal(size=(n, 2)),
    )
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = sqpkit.minimize(distance, [1, 0], constraints=circle, method=method, tol=3e-2, seed=0)
    assert result.success and result.nhev == 0
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-2)
