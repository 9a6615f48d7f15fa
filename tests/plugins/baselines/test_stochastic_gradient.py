import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits
from sqpkit_plugins.baselines.projection import Projection

CENTRE = np.array([2.0, 1.0, -3.0])
PLANE = LinearConstraint(np.ones((1, 3)), 1, 1)


def solve(name, problem, limits, callback=lambda x, samples: None, **options):
    return configure("baseline", {"name": name, **options}).solve(problem, 1e-30, 0, limits, callback)


def distance(spread=(0.1, 0.1, 0.1), batches=None, **limits):
    def gradient(x, batch):
        if batches is not None:
            batches.append(batch)
        return x - batch

    objective = sqpkit.Expectation(
        lambda x, batch: ((x - batch) ** 2).sum(axis=1) / 2,
        gradient,
        sampler=lambda rng, n: rng.normal(CENTRE, spread, size=(n, 3)),
    )
    return sqpkit.Problem(objective, [0.1, 0.1, 0.1], **limits)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_projection_is_the_nearest_feasible_point(seed, large):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(4, 6)), rng.uniform(-0.5, 0.5, 6)
    at, weights = matrix @ inside, 10 ** rng.uniform(-1, 1, 6)
    lower, upper = at - [0, 0.3, np.inf, 0.1], at + np.array([0, 0.2, 0.1, np.inf])
    rows = LinearConstraint(sparse.csr_array(matrix) if large else matrix, lower, upper)
    path = "sparse" if large else "dense"
    projection = Projection(
        sqpkit.Problem(np.sum, inside, bounds=Bounds(-1, 1), constraints=rows, linear_algebra=path)
    )
    for target in rng.normal(0, 3, (2, 6)):
        with pytest.warns(optimize.OptimizeWarning, match="constraints"):
            nearest = optimize.minimize(
                lambda x, target=target: (
                    (x - target) ** 2 @ (0.005 / weights),
                    0.01 * (x - target) / weights,
                ),
                inside,
                jac=True,
                method="SLSQP",
                bounds=Bounds(-1, 1),
                constraints=LinearConstraint(matrix, lower, upper),
                options={"ftol": 1e-15, "maxiter": 500},
            )
        assert projection.step(inside, target, weights) == pytest.approx(nearest.x, abs=1e-5)


@pytest.mark.parametrize("name", ["sgd", "adam"])
@pytest.mark.parametrize(
    ("limits", "solution"),
    [
        ({}, CENTRE),
        ({"constraints": PLANE}, CENTRE + 1 / 3),
        ({"constraints": [PLANE, PLANE], "bounds": [(None, 0.8), (0, None), (0, 5)]}, [0.8, 0.2, 0]),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}, CENTRE / 14**0.5),
    ],
    ids=["free", "plane", "bounds and a row twice", "ball"],
)
def test_it_reaches_the_solution_feasibly_on_exactly_its_budget(name, limits, solution):
    # Unequal noise gives Adam unequal weights, which a Euclidean projection would turn into a bias.
    problem = distance((0.05, 0.5, 0.1), **limits)
    claim = solve(name, problem, Limits(max_samples=30_001), step=0.1, steps=200)
    assert claim.x == pytest.approx(solution, abs=0.015)
    assert (claim.samples, claim.nit, claim.success) == (30_001, 200, False)
    rows = problem.constraints
    assert np.all(np.abs(rows.values(claim.x) - np.clip(rows.values(claim.x), rows.lower, rows.upper)) < 1e-9)


@pytest.mark.parametrize(("options", "first"), [({}, 5), ({"averaged": 0.9}, 1), ({"averaged": 1e-9}, 9)])
def test_sgd_returns_the_mean_of_its_last_iterates(options, first):
    """With a step of 1, each iterate is its batch's mean."""
    batches = []
    claim = solve("sgd", distance(batches=batches), Limits(max_samples=50), step=1, steps=10, **options)
    assert claim.x == pytest.approx(np.concatenate(batches[first:]).mean(axis=0))


def test_adam_moves_by_its_step_whatever_the_gradient_s_size():
    slope = 1e-12 * np.array([1.0, -2, 3])
    problem = sqpkit.Problem(lambda x: slope @ x, np.zeros(3), jac=lambda x: slope)
    claim = solve("adam", problem, Limits(max_iter=4), step=1)
    assert claim.x == pytest.approx(-np.sign(slope) * (1 + 0.75 + 0.5 + 0.25), rel=0.03)


def test_other_endings():
    def stop(x, samples):
        raise StopIteration

    assert solve("sgd", distance(), Limits(), stop).nit == 1
    assert solve("sgd", distance(), Limits(max_time=0)).nit == 1
    assert solve("sgd", distance(), Limits(max_samples=0)).samples == 0
    assert solve("sgd", distance(), Limits(), step=1e6).message == "The steps diverged."
    with pytest.raises(sqpkit.ProblemError, match="needs gradients"):
        solve("adam", sqpkit.Problem(np.sum, [1.0]), Limits())


def test_slsqp_shares_its_budget_among_evaluations_of_one_sample():
    batches = []
    problem = distance(batches=batches, constraints=PLANE)
    claim = solve("slsqp", problem, Limits(max_samples=1000), batches="fixed", evaluations=10)
    mean = batches[0].mean(axis=0)
    assert len(batches[0]) == 100 and claim.samples <= 1000
    assert claim.x == pytest.approx(mean - mean.mean() + 1 / 3)
    with pytest.raises(sqpkit.ConfigError, match="divides a budget"):
        solve("slsqp", problem, Limits(), evaluations=10)


def test_slsqp_cut_short_returns_no_rejected_trial():
    steep = sqpkit.Expectation(
        lambda x, batch: 50 * x @ x, lambda x, batch: 100 * x, sampler=lambda rng, n: np.zeros(n)
    )
    for evaluations in range(2, 7):
        limits = Limits(max_samples=10 * evaluations)
        claim = solve("slsqp", sqpkit.Problem(steep, [1.0, 1.0]), limits, evaluations=evaluations)
        assert claim.x @ claim.x <= 2
