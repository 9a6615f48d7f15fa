"""A problem with a sampled constraint and a known answer.

Minimise half the squared distance to a normal sample around (1, 1), while the mean of ``x @ (1 + noise)``
is at most 1. The solution is (0.5, 0.5), with the multiplier 0.5.
"""

import numpy as np

import sqpkit

NOISE = 0.1


def draw(rng, n):
    return 1 + NOISE * rng.standard_normal((n, 4))


def loss(x, batch):
    return 0.5 * np.sum((x - batch[:, :2]) ** 2, axis=1)


def loss_gradient(x, batch):
    return x - batch[:, :2]


def load(x, batch):
    return batch[:, 2:] @ x


def load_gradient(x, batch):
    return batch[:, 2:]


def objective(sampler=draw):
    return sqpkit.Expectation(loss, loss_gradient, sampler=sampler)


def limit(lb=None, ub=1.0, sampler=draw):
    return sqpkit.SampledConstraint(sqpkit.Expectation(load, load_gradient, sampler=sampler), lb, ub)


def solve(constraints=None, fun=None, **keywords):
    constraints = limit() if constraints is None else constraints
    keywords = {"tol": 0.02, "seed": 0} | keywords
    return sqpkit.minimize(fun or objective(), [0.0, 0.0], constraints=constraints, **keywords)


def residual(x):
    """The KKT residual in closed form: the least of ``|x - 1 + y|**2 + (y * room)**2`` over y >= 0."""
    room = 1 - x.sum()
    y = max(0.0, (2 - x.sum()) / (2 + room**2))
    return np.linalg.norm([*(x - 1 + y), y * room, min(room, 0.0)])


def assert_solved(result, tol=0.02):
    assert result.success, result.message
    assert result.feasible
    assert result.x.sum() <= 1
    assert residual(result.x) <= tol
