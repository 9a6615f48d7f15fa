"""However a run ends, the result so far survives, within its budgets."""

import itertools
import time
import types

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqpkit
from sqpkit import Result, Status
from sqpkit.plugin import Ending, StoppingRule, hookimpl
from support import core
from support.core import Counted, failing

NEVER = 1e-30
"""A tolerance that no noisy run reaches."""
SMALL_BATCHES = {"name": "sample-average", "sample_size": {"name": "paper", "most": 50}}


def noisy(objective=None, stopping=("budget",), **options):
    method = core.method(hessian="averaged", oracle=SMALL_BATCHES, stopping=list(stopping))
    return core.minimize(objective or core.expectation(), **{"method": method, "tol": NEVER, **options})


def residual(x):
    tangent = np.array([-x[1], x[0]]) / np.linalg.norm(x)
    return np.hypot(tangent @ core.gradient(x), x @ x - 1)


def assert_consistent(result):
    """The result describes one point that the run visited."""
    assert not result.success
    assert result.kkt == pytest.approx(residual(result.x))
    assert result.fun == pytest.approx(core.value(result.x))
    assert result.constr_violation == pytest.approx(abs(result.x @ result.x - 1))
    assert list(result.history["nit"]) == list(range(result.nit + 1))


def with_failure(where, error, at_call):
    functions = {"fun": core.value, "jac": core.gradient, "c": core.CIRCLE["fun"], "G": core.CIRCLE["jac"]}
    functions[where] = failing(functions[where], error, at_call)
    circle = {"type": "eq", "fun": functions["c"], "jac": functions["G"]}
    return core.minimize(functions["fun"], jac=functions["jac"], constraints=circle)


@pytest.mark.parametrize("where", ["fun", "jac", "c", "G"])
@pytest.mark.parametrize("at_call", [4, 5, 6])
def test_ctrl_c_returns_the_run_so_far(where, at_call):
    result = with_failure(where, KeyboardInterrupt(), at_call)
    assert (result.status, result.error) == (Status.INTERRUPTED, None)
    assert_consistent(result)
    assert core.minimize(resume=result).success


@pytest.mark.parametrize("where", ["fun", "jac", "c", "G"])
def test_an_exception_in_a_function_is_kept_in_the_result(where):
    error = OSError("the simulator crashed")
    result = with_failure(where, error, 6)
    assert (result.status, result.error) == (Status.EVALUATION_FAILED, error)
    assert "OSError: the simulator crashed" in result.message
    assert_consistent(result)


def test_an_exception_in_the_sampler_is_kept_in_the_result():
    objective, error = core.expectation(), MemoryError()
    objective.sampler = failing(objective.sampler, error, 20)
    assert noisy(objective).error is error


@pytest.mark.parametrize("where", ["fun", "jac", "c", "G"])
def test_an_exception_at_the_start_is_raised(where):
    with pytest.raises(ZeroDivisionError):
        with_failure(where, ZeroDivisionError(), 1)


def test_ctrl_c_in_the_first_estimate_returns_the_start():
    result = with_failure("jac", KeyboardInterrupt(), 1)
    assert (result.status, result.nit, list(result.x)) == (Status.INTERRUPTED, 0, core.START)
    assert np.isnan([result.kkt, result.fun, *result.multipliers]).all()
    assert list(result.history["step"]) == ["start"]
    assert core.minimize(resume=result).success


def test_an_exception_in_the_callback_is_raised_and_carries_the_result():
    with pytest.raises(KeyError) as caught:
        core.minimize(callback=failing(lambda state: None, KeyError("typo"), 3))
    assert (caught.value.result.nit, caught.value.result.error) == (3, caught.value)
    assert "'result'" in caught.value.__notes__[0]
    assert_consistent(caught.value.result)


@pytest.mark.parametrize("when", ["check", "conclude"])
def test_an_exception_in_a_plugin_is_raised_and_carries_the_result(when):
    class Faulty(StoppingRule):
        def check(self, state):
            return 1 / 0 if when == "check" and state.iteration == 3 else None

        def conclude(self, state, ending):
            return 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        core.minimize(method=core.method(stopping=[Faulty, "budget"]), max_iter=3)
    assert caught.value.result.nit == 3
    assert_consistent(caught.value.result)


@pytest.mark.parametrize("error", [OSError("gone"), KeyboardInterrupt()])
def test_a_failure_in_the_last_estimate_leaves_the_result_standing(error):
    whole, objective = noisy(counted := core.expectation(Counted), max_iter=3), core.expectation()
    objective.value = failing(objective.value, error, len(counted.value.sizes))
    result = noisy(objective, max_iter=3)
    assert (result.status, list(result.x)) == (Status.MAX_ITER, list(whole.x))
    assert (result.error is error and "gone" in result.message) == isinstance(error, OSError)


def test_the_callback_sees_every_iteration_and_may_keep_what_it_sees():
    seen = []
    result = core.minimize(callback=lambda state: (seen.append(state), state.x.fill(np.nan)))
    assert not all(state.accepted for state in seen)
    for column, values in result.history.items():
        assert [getattr(state, column) for state in seen] == list(values[1:])
    for before, state in itertools.pairwise(seen):
        assert np.array_equal(state.x, before.x) != state.accepted
        assert (state.fun, state.kkt) == pytest.approx((core.value(state.x), residual(state.x)))
    np.testing.assert_array_equal(seen[-1].x, result.x)


def test_stop_iteration_ends_the_run_at_the_point_the_callback_saw():
    seen = []

    def callback(state):
        seen.append(state.x)
        if state.nit == 4:
            raise StopIteration

    result = core.minimize(callback=callback)
    assert (result.status, result.nit, list(result.x)) == (Status.CALLBACK, 4, list(seen[-1]))
    assert_consistent(result)


@settings(max_examples=60)
@given(st.one_of(st.integers(0, 160), st.integers(0, 3000)))
def test_the_sample_budget_is_never_overrun(budget):
    class Thorough(StoppingRule):
        def check(self, state):
            return None

        def conclude(self, state, ending):
            assert state.curvature.size == 2
            self.run.sampler.gradients(state.x).mean(40)
            return ending

    objective = core.expectation(Counted)
    result = noisy(objective, stopping=[Thorough, "budget"], max_samples=budget)
    spent = objective.value.samples + objective.grad.samples + objective.hess.samples
    assert result.status == Status.MAX_SAMPLES
    assert 0.95 * budget - 50 <= result.nfev + result.njev + result.nhev == spent <= budget
    assert len(result.history["nit"]) == result.nit + 1


def test_one_rule_out_of_samples_does_not_silence_the_next():
    class Greedy(StoppingRule):
        def check(self, state):
            return None

        def conclude(self, state, ending):
            return self.run.sampler.gradients(state.x).mean(10**9)

    problem = sqpkit.with_noise(
        sqpkit.Problem(core.value, core.START, jac=core.gradient, constraints=core.CIRCLE)
    )
    method = core.method(stopping=[Greedy, "true-kkt", "budget"])
    result = sqpkit.solve(problem, method, seed=0, max_iter=2, max_samples=10**6)
    assert result.kkt_bound == pytest.approx(residual(result.x))


@pytest.mark.parametrize("budget", [0, 1, 7])
def test_the_iteration_budget_is_met_exactly(budget):
    result = noisy(max_iter=budget)
    assert (result.status, result.nit) == (Status.MAX_ITER, budget)


@pytest.mark.parametrize("budget", [0.5, 120, 2000])
def test_the_time_budget_holds_inside_an_estimate(monkeypatch, budget):
    """Each call takes one second of a pretended clock; an estimate takes thousands."""
    rng = np.random.default_rng(0)
    jac = Counted(lambda x: core.gradient(x) + rng.normal(size=2))
    monkeypatch.setattr(time, "monotonic", lambda: jac.samples)
    result = core.minimize(jac=jac, max_time=budget)
    assert result.status == Status.MAX_TIME
    assert budget <= jac.samples <= 1.05 * budget + 2


def test_the_time_budget_holds_when_nothing_is_sampled(monkeypatch):
    seen = []
    monkeypatch.setattr(time, "monotonic", lambda: len(seen))
    method = core.method(stopping=["budget"])
    result = core.minimize(x0=core.TARGET, constraints=(), method=method, max_time=5.5, callback=seen.append)
    assert (result.status, result.nit) == (Status.MAX_TIME, 6)


def test_an_unfinished_run_returns_its_best_point():
    seen = []
    result = noisy(core.expectation(scale=1), max_iter=60, callback=seen.append)
    assert not np.array_equal(result.x, seen[-1].x)
    last_at_each_point = {state.x.tobytes(): state.kkt for state in seen}
    assert result.kkt == last_at_each_point[result.x.tobytes()] < np.median(list(last_at_each_point.values()))


def test_a_clearly_lower_point_is_better_than_a_stationary_start():
    result = core.minimize(
        lambda x: x[0] ** 4 / 400 - x[0] ** 2,
        [0.0],
        jac=lambda x: x**3 / 100 - 2 * x,
        hess=lambda x: 0.03 * x**2 - 2,
        constraints=(),
        method={"preset": "tr-ssqp2", "stopping": ["budget"]},
        max_iter=1,
    )
    assert abs(result.x[0]) == pytest.approx(5)


@pytest.mark.parametrize(("bound", "stays"), [(1e3, False), (1e-9, True)])
def test_a_bound_is_reported_only_for_the_point_it_was_measured_at(bound, stays):
    class GiveUp(StoppingRule):
        def check(self, state):
            return Ending("stalled", "Stalled.", bound, np.zeros(2)) if state.iteration == 60 else None

    seen = []
    result = noisy(core.expectation(scale=1), stopping=[GiveUp, "budget"], callback=seen.append)
    assert np.array_equal(result.x, seen[-1].x) == stays
    assert (result.kkt_bound, result.success) == (bound if stays else np.inf, False)
    assert (result.multipliers[0] == 0) == stays


def test_success_needs_a_bound_within_tol():
    class Boastful(StoppingRule):
        def check(self, state):
            return Ending("converged", "Trust me.")

    assert not core.minimize(method=core.method(stopping=[Boastful])).success


def test_a_resumed_run_carries_on_counts_history_and_radius(tmp_path):
    objective, seen = core.expectation(Counted), []
    first = noisy(objective, max_iter=6, seed=5)
    first.save(tmp_path / "first.json")
    second = noisy(objective, max_iter=4, seed=None, resume=first, callback=seen.append)
    assert (second.nit, second.seed, [state.nit for state in seen]) == (10, 5, [7, 8, 9, 10])
    assert (second.nfev, second.njev) == (objective.value.samples, objective.grad.samples)
    for column, values in first.history.items():
        np.testing.assert_array_equal(second.history[column][:7], values)
    assert second.history["samples"][-1] == second.nfev + second.njev + second.nhev - 50
    assert round(seen[0].radius / first.history["radius"][-1], 3) in (1.5, 0.667)
    again = noisy(max_iter=4, seed=None, resume=Result.load(tmp_path / "first.json"))
    assert again.to_json() == second.to_json()


def test_a_resumed_run_draws_fresh_samples():
    first = noisy(max_iter=0)
    assert noisy(max_iter=0, resume=first).kkt != first.kkt


@pytest.mark.parametrize("leg", [2, 3, 5])
def test_a_run_in_short_legs_converges(leg):
    result = None
    for _ in range(60 // leg):
        result = core.minimize(max_iter=leg, resume=result, tol=1e-3)
    assert result.success


@pytest.mark.parametrize("change", [{"status": "stalled"}, {"variant": {}}])
def test_another_method_or_a_dead_end_starts_with_a_fresh_radius(change):
    seen = []
    noisy(max_iter=1, resume=attrs.evolve(noisy(max_iter=20), **change), callback=seen.append)
    assert seen[0].radius >= 5 / 1.5


def listener(**hooks):
    module = types.ModuleType("listener")
    vars(module).update({f"sqpkit_{name}": hookimpl(hook) for name, hook in hooks.items()})
    sqpkit.load_plugin(module)


def test_observers_hear_the_start_each_iteration_and_the_end():
    heard = []
    listener(
        start=lambda state: heard.append((state.step, state.nit)),
        iteration=lambda state: heard.append(state.nit),
        end=lambda result: heard.append(result),
    )
    result = noisy(max_iter=3)
    assert heard == [("start", 0), 1, 2, 3, result]


def test_an_exception_in_the_last_observer_carries_the_result():
    listener(end=lambda result: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        core.minimize()
    assert caught.value.result.success
