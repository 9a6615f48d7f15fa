"""The arguments of `minimize`, `solve` and `scipy_method`, and what is refused before the first sample."""

import numpy as np
import pytest
from scipy import optimize

import sqpkit
from sqpkit import ConfigError
from sqpkit.plugin import StoppingRule

CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 2}


class Misspelt(StoppingRule):
    needs = ("problem:gradients",)

    def check(self, state):
        return None


@pytest.fixture
def problem():
    exact = sqpkit.Problem(np.sum, [-2.0, 0.5], jac=np.ones_like, constraints=CIRCLE)
    return sqpkit.with_noise(exact)


@pytest.mark.parametrize("seed", [None, np.int64(3), np.random.default_rng(1), np.random.SeedSequence(1)])
def test_the_seed_in_a_result_repeats_it(problem, seed):
    first = sqpkit.solve(problem, seed=seed, max_iter=3)
    assert sqpkit.solve(problem, seed=first.seed, max_iter=3.0).to_json() == first.to_json()
    assert sqpkit.solve(problem, seed=first.seed + 1, max_iter=3).x.tolist() != first.x.tolist()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"tol": "small"}, "tol must be a number"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"rtol": 1}, "rtol must be positive and under 1"),
        ({"rtol": np.nan}, "rtol must be a number"),
        ({"max_iter": -1}, "max_iter must not be negative"),
        ({"max_samples": 0.5}, "max_samples must be a whole number"),
        ({"method": "SLSQP"}, "Leave method out"),
        ({"method": "L-BFGS-B"}, "Leave method out"),
        ({"method": {"stopping": Misspelt}}, "Did you mean 'gradient'"),
        ({"seed": -1}, "seed must be"),
        ({"resume": "run.json"}, "resume must be a Result"),
        ({"method": "tr-ssqp", "jac": None}, "oracle 'sample-average' needs 'gradient' from the problem"),
        ({"method": "step-search", "jac": None}, "oracle 'sample-average' needs 'gradient' from the problem"),
        ({"method": "step-search", "bounds": [(0, 1)]}, "bounds or inequalities.*'newton'"),
    ],
)
def test_refusals_come_before_any_call(keywords, words):
    def never(x):
        raise AssertionError

    with pytest.raises(ConfigError, match=words):
        sqpkit.minimize(never, [1.0], **{"jac": never, **keywords})


def test_solve_takes_only_a_problem():
    with pytest.raises(sqpkit.ProblemError, match="use minimize"):
        sqpkit.solve(np.sum)


def test_only_a_component_that_needs_the_truth_gets_it(problem):
    seen = {}

    class Nosy(StoppingRule):
        def check(self, state):
            seen[bool(self.needs)] = self.run.truth

    rules = [Nosy, type("Declared", (Nosy,), {"needs": ("problem:truth",)})]
    sqpkit.solve(problem, {"stopping": rules}, max_iter=0, max_time=np.inf)
    assert seen[False] is None
    assert seen[True].value(problem.x0) == -1.5


@pytest.mark.parametrize(
    ("given", "seen"),
    [({}, (1e-3, False, None)), ({"tol": 1e-3}, (1e-3, True, None)), ({"rtol": 0.1}, (1e-3, False, 0.1))],
)
def test_components_learn_which_tolerances_were_given(given, seen):
    runs = []

    class Nosy(StoppingRule):
        def check(self, state):
            runs.append((self.run.tol, self.run.tol_given, self.run.rtol))

    options = {"method": {"stopping": Nosy}, "max_iter": 0, **given}
    sqpkit.minimize(np.sum, [1.0], **options)
    optimize.minimize(np.sum, [1.0], method=sqpkit.scipy_method, options=options)
    assert runs == [seen, seen]


def test_as_a_method_of_scipy():
    points, results = [], []

    def run(callback, **options):
        return optimize.minimize(
            lambda x, a: (a * x.sum(), a * np.ones(2)),
            [-2.0, 0.5],
            args=(3,),
            jac=True,
            constraints=CIRCLE,
            tol=1e-8,
            method=sqpkit.scipy_method,
            callback=callback,
            options=options,
        )

    result = run(points.append)
    assert isinstance(result, optimize.OptimizeResult) and result.success
    np.testing.assert_allclose([result.x, points[-1]], -1, atol=1e-7)
    assert (
        run(lambda intermediate_result: results.append(intermediate_result), maxiter=2).status == "max-iter"
    )
    assert [entry.nit for entry in results] == [1, 2]
    with pytest.raises(ConfigError, match="Did you mean 'maxiter'"):
        run(None, maxitr=1)


def test_scipy_takes_a_callback_without_a_signature():
    result = optimize.minimize(
        np.sum, [-2.0, 0.5], jac=np.ones_like, constraints=CIRCLE, method=sqpkit.scipy_method, callback=max
    )
    np.testing.assert_allclose(result.x, -1, atol=1e-2)


def test_none_stands_for_the_defaults(problem):
    given = sqpkit.solve(problem, None, tol=None, seed=0, max_iter=2)
    assert given.to_json() == sqpkit.solve(problem, seed=0, max_iter=2).to_json()


def test_a_refusal_on_the_large_scale_path_does_not_ask_for_a_hessian():
    large = sqpkit.Problem(np.sum, [1.0, 2.0], linear_algebra="sparse")
    with pytest.raises(ConfigError, match="linear_algebra='dense'") as caught:
        sqpkit.solve(large, {"preset": "tr-ssqp", "oracle": "finite-difference"})
    assert "hessp" not in str(caught.value)
