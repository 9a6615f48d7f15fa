"""Reading sampled constraints, their samples, and their truth."""

import numpy as np
import pytest
from scipy import optimize, stats

import sqpkit
from sqpkit import ChanceConstraint, Expectation, FiniteSum, ProblemError, SampledConstraint
from sqpkit.problem.sampled import quantile
from support.sampled import draw, limit, load, load_gradient, objective, solve


def test_a_noisy_function_is_refused_as_an_exact_constraint():
    rng = np.random.default_rng(0)
    with pytest.raises(ProblemError, match=r"constraint 0 is noisy.*SampledConstraint"):
        solve({"type": "ineq", "fun": lambda x: 1 - x.sum() + 1e-3 * rng.standard_normal()})
    # An inner solver's last digits are no noise.
    sqpkit.Problem(sum, [0.0], constraints={"type": "eq", "fun": lambda x: x + 1e-10 * rng.random()})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: objective(), "SampledConstraint"),
        (lambda: optimize.NonlinearConstraint(objective(), 0, 1), "SampledConstraint"),
        (lambda: SampledConstraint(objective()), "needs a limit"),
        (lambda: SampledConstraint(3, 0, 1), "must be a function"),
        (lambda: SampledConstraint(objective(), 0, 1, jac=sum), "give grad"),
        (lambda: SampledConstraint(objective(), 2, 1), "no number lies between"),
        (lambda: SampledConstraint(objective(), ub=[1, 2]), "wrong shape"),
        (
            lambda: SampledConstraint(Expectation(load, lambda x, b: b, sampler=draw), ub=1),
            r"derivative.*\(\d+, 2\)",
        ),
        (lambda: SampledConstraint(lambda x: np.nan, ub=1), "at the start.*constraint 0"),
        (lambda: ChanceConstraint(objective(), 95), "below 1"),
        (lambda: ChanceConstraint(Expectation(lambda x, b: b.mean(), sampler=draw), 0.9), "each sample"),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(ProblemError, match=words):
        solve(make())


def test_pseudo_samples_have_the_quantiles_mean_and_variance():
    rng = np.random.default_rng(0)
    pseudo = quantile.pseudo_values(rng.standard_normal(200_000), 0.9)
    deviation = np.sqrt(0.9 * 0.1) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert pseudo.mean() == pytest.approx(stats.norm.ppf(0.9), abs=4 * deviation / 200_000**0.5)
    assert pseudo.std() == pytest.approx(deviation, rel=0.1)


def test_pseudo_gradients_have_the_quantiles_gradient():
    """The quantile of ``a @ x``, for standard normal a, is ``z |x|``."""
    samples, x = np.random.default_rng(0).standard_normal((200_000, 2)), np.array([0.6, 0.8])
    gradient = quantile.pseudo_gradients(samples @ x, samples, 0.9).mean(axis=0)
    assert gradient == pytest.approx(stats.norm.ppf(0.9) * x, abs=0.04)


def test_only_the_truth_knows_sampled_rows():
    exact = sqpkit.Problem(sum, [0.0, 0.0], constraints=optimize.LinearConstraint([1, 1], ub=1))
    problem = sqpkit.Problem(objective(), [0.0, 0.0], constraints=limit(), exact=exact)
    with pytest.raises(ProblemError, match="is sampled"):
        problem.constraints.values(problem.x0)
    assert problem.truth().feasible(np.array([0.5, 0.5]))
    assert not problem.truth().feasible(np.array([0.5, 0.500001]))
    with pytest.raises(ProblemError, match="no true values of its sampled"):
        sqpkit.Problem(
            objective(), [0.0, 0.0], constraints=limit(), exact=sqpkit.Problem(sum, [0.0, 0.0])
        ).truth()


def test_a_finite_sum_is_its_own_truth():
    data = draw(np.random.default_rng(0), 20)
    rows = SampledConstraint(FiniteSum(load, load_gradient, data=data), ub=1)
    truth = sqpkit.Problem(sum, [0.0, 0.0], constraints=rows).truth().constraints
    assert truth.values(np.ones(2)) == pytest.approx([data[:, 2:].mean(axis=0).sum()])
    assert truth.jacobian(np.ones(2))[0] == pytest.approx(data[:, 2:].mean(axis=0))
