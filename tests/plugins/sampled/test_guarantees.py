"""What a result claims of sampled constraints is true, and a run that cannot succeed says so."""

import attrs
import numpy as np
import pytest
from scipy import optimize, stats

import sqpkit
from sqpkit import ChanceConstraint, Expectation, SampledConstraint, Status
from sqpkit.plugin import Baseline, Claim, ConstraintEstimate, Ending, Estimate, Limits, Oracle, StoppingRule
from sqpkit.study.running import scoring
from sqpkit_plugins.stopping.sampled.reading import Rows
from support.sampled import NOISE, assert_solved, draw, limit, load, objective, residual, solve


class Plain(Oracle):
    """A researcher's oracle: growing batches, and no memory."""

    gives = ("error", "sampled-constraints")

    def _size(self, state):
        return min(8 * 2**state.iteration, 1000)

    def constraints(self, state):
        rows, size = self.run.constraint_sampler, self._size(state)
        values = rows.values([state.x], size, 16)[0]
        error = values.std(axis=0, ddof=1) / 4
        jacobian = rows.jacobians(state.x, 16 * size)[0]
        return ConstraintEstimate(values.mean(axis=0), jacobian, error, 6 * error + 1e-4)

    def gradient(self, state):
        groups = self.run.sampler.gradients(state.x).take(self._size(state), 16)
        return Estimate(groups.mean(axis=0), np.linalg.norm(groups.std(axis=0)) / 4, 16 * self._size(state))

    def difference(self, state, trial):
        groups = self.run.sampler.differences(state.x, trial.x, common=True).take(self._size(state), 16)
        return Estimate(groups.mean(), groups.std() / 4)


class Biased(Plain):
    def constraints(self, state):
        rows = super().constraints(state)
        return attrs.evolve(rows, value=rows.value - rows.margin - 0.03)


def test_a_researchers_oracle_gets_the_certificate():
    assert_solved(solve(method={"preset": "auto", "oracle": Plain}, max_iter=60))


def test_an_oracle_that_understates_a_row_gains_no_success():
    """Its points are within tol of the solution, but on the wrong side of the limit."""
    seen = []
    result = solve(method={"preset": "auto", "oracle": Biased}, tol=0.06, max_iter=12, callback=seen.append)
    assert seen[-1].x.sum() > 1
    assert residual(seen[-1].x) < 0.06
    assert not result.success
    assert not result.feasible or result.x.sum() <= 1


def test_a_rule_that_ignores_the_rows_gains_no_success():
    @attrs.define
    class Trusting(StoppingRule):
        def check(self, state):
            return Ending(Status.CONVERGED, "Small.", state.kkt) if state.kkt < 0.02 else None

    result = solve(method={"preset": "auto", "stopping": [Trusting]})
    assert result.status is Status.CONVERGED
    assert not result.success


def test_runs_on_a_budget_end_feasible_and_their_error_bars_are_the_right_size():
    results = [solve(tol=1e-4, max_samples=4000, seed=seed) for seed in range(8)]
    rooms = np.array([1 - result.x.sum() for result in results])
    errors = np.array([result.constr_error[0] for result in results])
    assert all(result.status is Status.MAX_SAMPLES for result in results)
    assert sum(result.feasible for result in results) >= 7
    assert np.count_nonzero(rooms < 0) <= 2
    assert np.median(rooms / errors) < 6
    # Along (1, 1) only the row's noise moves x.
    across = np.sqrt([result.covariance().sum() for result in results])
    assert across == pytest.approx(errors, rel=0.5)
    # One sample has the deviation NOISE * |x|, and at least a ninth of the budget should test it.
    assert 1 < np.median(errors) / (NOISE * 0.5**0.5 / 4000**0.5) < 3


@pytest.mark.parametrize("budget", [{"max_iter": 12}, {"max_samples": 6000}])
def test_a_budget_leaves_enough_for_the_binomial_test(budget):
    rows = ChanceConstraint(Expectation(lambda x, b: load(x, b) - 1, sampler=draw), 0.8)
    result = solve(rows, tol=1e-4, **budget)
    assert result.feasible
    assert not result.success
    assert stats.norm.cdf((1 - result.x.sum()) / (NOISE * np.linalg.norm(result.x))) >= 0.8


@pytest.mark.parametrize("events", range(935, 945))
def test_the_binomial_test_is_clopper_and_pearsons(events):
    sampler = type(
        "Rows", (), {"lower": np.array([-np.inf]), "upper": np.zeros(1), "probability": np.array([0.925])}
    )
    rows = Rows(*np.array([[1.0], [0], [0], [events], [1000]]))
    least = stats.binomtest(events, 1000, alternative="greater").proportion_ci(0.95).low
    assert rows.hold(sampler, 0.05, 0.0)[0] == (least >= 0.925)


def test_a_limit_under_the_least_mean_is_infeasible():
    spread = Expectation(
        lambda x, b: np.sum((x - b[:, :2]) ** 2, axis=1) + 1, lambda x, b: 2 * (x - b[:, :2]), sampler=draw
    )
    result = solve(SampledConstraint(spread, ub=0.5), lambda x: x @ x)
    assert result.status is Status.INFEASIBLE
    assert result.feasible is False
    assert result.constr_violation == pytest.approx(0.5 + 2 * NOISE**2, abs=0.03)


def test_a_limit_beyond_the_bounds_is_infeasible():
    assert solve(limit(lb=3, ub=None), bounds=optimize.Bounds(-1, 1)).status is Status.INFEASIBLE


def test_a_narrow_range_is_not_taken_for_infeasible():
    result = solve(limit(lb=0.995, ub=1))
    assert_solved(result)
    assert result.x.sum() >= 0.995


def test_a_saved_run_resumes(tmp_path):
    first = solve(max_samples=1500)
    first.save(tmp_path / "run.json")
    loaded = sqpkit.Result.load(tmp_path / "run.json")
    assert (loaded.feasible, loaded.constr, loaded.constr_error) == (
        first.feasible,
        first.constr,
        first.constr_error,
    )
    assert_solved(solve(resume=loaded))


def test_a_resumed_run_does_not_vouch_for_a_changed_constraint():
    first = solve(tol=1e-4, max_samples=50_000)
    heavier = SampledConstraint(Expectation(lambda x, b: load(x, b) + 0.01, sampler=draw), ub=1)
    result = solve(heavier, tol=1e-4, max_samples=3000, resume=first)
    assert not result.feasible or result.x.sum() + 0.01 <= 1


@pytest.mark.parametrize("budget", [0, 1, 10, 60, 300])
def test_a_tiny_budget_is_kept(budget):
    result = solve(max_samples=budget)
    assert result.status is Status.MAX_SAMPLES
    assert result.nfev + result.njev <= max(budget, 1)


@pytest.mark.parametrize("method", ["tr-ssqp", "step-search", "stochastic-sqp"])
def test_other_variants_refuse(method):
    with pytest.raises(sqpkit.ConfigError, match="sampled constraints"):
        solve(limit(1, 1), method=method)


def test_an_exception_in_a_row_ends_the_run_with_its_result():
    def fragile(x, batch):
        if x.sum() > 0.5:
            raise RuntimeError("the simulator fell over")
        return load(x, batch)

    result = solve(SampledConstraint(Expectation(fragile, sampler=draw), ub=1), objective())
    assert result.status is Status.EVALUATION_FAILED
    assert isinstance(result.error, RuntimeError)


@pytest.mark.parametrize(("name", "law"), [("HS7", "normal"), ("HS39", "t2")])
def test_noise_on_a_test_problems_constraints(name, law):
    problem = sqpkit.with_noise(sqpkit.load_problem(name), law, constraints=True)
    result = sqpkit.solve(problem, tol=1e-2, seed=0)
    assert result.success
    assert (result.constr_error > 0).all()
    assert problem.truth().kkt(result.x) <= 1e-2


def test_a_share_of_events_is_not_left_for_the_plateau_where_all_fail():
    """Demand over x happens never at the start, and always at the bound, where the cost is least."""
    short = Expectation(lambda x, demand: demand > x[0], sampler=lambda rng, n: rng.normal(100, 10, n))
    rows = SampledConstraint(short, ub=0.1)
    result = sqpkit.minimize(
        np.sum, [300.0], bounds=[(0, None)], constraints=rows, max_samples=20_000, seed=0
    )
    assert result.feasible
    assert stats.norm.ppf(0.9, 100, 10) <= result.x[0] <= 120


def test_without_a_tolerance_the_noise_sets_one():
    rng = np.random.default_rng(0)
    rows = SampledConstraint(Expectation(load, sampler=lambda _, n: 1 + rng.standard_normal((n, 4))), ub=1)
    result = solve(rows, tol=None)
    assert 1e-3 < result.tol < 0.2
    assert_solved(result, result.tol)


def test_a_study_scores_true_feasibility():
    """The claimed point is within tol of the solution, on the wrong side of the limit."""
    exact = sqpkit.Problem(sum, [2.0], jac=np.ones_like, constraints=optimize.LinearConstraint([1], lb=1))
    problem = sqpkit.with_noise(exact, constraints=True)

    @attrs.define
    class Claiming(Baseline):
        x: float

        def solve(self, problem, tol, seed, limits, callback):
            return Claim(np.array([self.x]), True, "", 1, 1)

    job = scoring.Job("", "", "", 0, "own", (1e-2,), None, Limits())
    assert scoring.run(Claiming(1.001), problem, job).hits
    assert not scoring.run(Claiming(0.999), problem, job).hits
