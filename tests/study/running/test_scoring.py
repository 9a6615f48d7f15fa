import os
import sys

import numpy as np
import pytest

import sqpkit
from sqpkit.plugin import Baseline, Claim
from sqpkit.study import Study
from support.studies import bowl, outcomes

IDENTITY = sqpkit.Variant("tr-ssqp", hessian="identity")


class Scripted(Baseline):
    """Walks a given path, at ten samples a step, and claims success at its end."""

    def __init__(self, *path):
        self.path = path

    def solve(self, problem, tol, seed, limits, callback):
        for step, x in enumerate(self.path, 1):
            callback(np.array([x]), 10 * step)
        return Claim(np.array([x]), True, "Done.", step, 10 * step)


# Its residual at x is |x|.
PARABOLA = sqpkit.Problem(lambda x: x @ x / 2, [100.0], jac=lambda x: x, name="parabola")


def run(variants, problems=PARABOLA, **settings):
    return Study({"seeds": 1}, variants=variants, problems=problems, **settings).run(workers=0)


def column(results, key):
    return results.runs[key].tolist()


@pytest.mark.parametrize("method", [IDENTITY, "tr-ssqp2"])
def test_one_run_gives_the_stopping_times_of_separate_runs(method):
    problem = sqpkit.load_problem("HS7")
    runs = run([method], "HS7", noise="t2", tolerances=[1e-1, 1e-2, 1e-3], seeds=2).runs
    for row in runs.itertuples():
        stopped = sqpkit.Variant(method, stopping="true-kkt")
        alone = sqpkit.solve(sqpkit.with_noise(problem, "t2"), stopped, tol=row.tol, seed=row.seed)
        assert (row.solved, row.iterations, row.samples) == (True, alone.nit, alone.history["samples"][-1])
    assert runs["iterations"].nunique() > 1


@pytest.mark.parametrize("stop", ["true-kkt", "own"])
def test_bounds_and_missing_derivatives_are_scored_like_the_rest(stop):
    problems = [bowl(name="bounded", bounds=[(None, 0.5)] * 3), bowl(name="values", jac=None, hess=None)]
    assert run(["auto", "slsqp"], problems, stop=stop).runs["solved"].all()


def test_a_saddle_stops_only_a_first_order_variant():
    first, second = column(run(["tr-ssqp", "tr-ssqp2"], "saddle-4"), "iterations")
    assert first == 0 < second


def test_own_stop_is_a_run_for_each_tolerance():
    runs = run([IDENTITY], bowl(), noise="normal", tolerances=[1e-1, 1e-2], stop="own").runs
    for row in runs.itertuples():
        alone = sqpkit.solve(sqpkit.with_noise(bowl(), "normal"), IDENTITY, tol=row.tol, seed=row.seed)
        assert (row.claimed, row.solved, row.iterations) == (True, True, alone.nit)
        assert row.samples == alone.nfev + alone.njev + alone.nhev
        assert row.residual == pytest.approx(bowl().truth().kkt(alone.x))


def test_a_claim_is_false_where_the_true_residual_is_larger():
    liar = Scripted(5, 0.05, 0.5)
    results = run({"own": {"baseline": liar, "stop": "own"}, "true": liar}, tolerances=[1, 0.1, 0.01])
    assert column(results, "solved") == [True, False, False, True, True, False]
    assert column(results, "false_success") == [False, True, True, False, False, True]
    assert column(results, "samples") == [30, 30, 30, 20, 20, 30]
    assert results.summary()["false_successes"].tolist() == [0, 0, 1, 0, 1, 1]


def test_a_baseline_is_stopped_at_the_true_stopping_time_and_may_diverge():
    results = run({"good": Scripted(5, 0.05, 7), "wild": Scripted(np.nan)}, tolerances=0.1)
    assert column(results, "status") == ["reached", "converged"]
    assert column(results, "residual") == [0.05, np.inf]


def test_the_convergence_metric_takes_its_best_residual_from_runs_without_irreducible_noise():
    walkers = {"a": Scripted(50, 19, 11, 9, 8), "b": Scripted(18, 17.3, 17.1, 12)}
    floors = [{}, {"gradient": 1}]
    results = run(walkers, noise="normal", irreducible=floors, reduction=0.1, tolerances=1e-3)
    # The best is 8, so the metric asks for 8 + 0.1 * (100 - 8) = 17.2.
    assert column(results, "iterations") == [3, 3, 3, 3]
    assert column(results, "residual") == [8, 12, 9, 12]
    # Without such runs the best is 0, so it asks for 10.
    results = run(walkers, noise="normal", irreducible=floors[1], reduction=0.1, tolerances=1e-3)
    assert list(zip(column(results, "solved"), column(results, "iterations"), strict=True)) == [
        (True, 4),
        (False, 4),
    ]


def test_a_long_run_stores_a_short_curve_that_is_at_most_one_percent_late():
    path = 100 / np.arange(2, 3002)
    rows = run([Scripted(*path)])._rows
    marks = np.array([1, 50, 500, 3000])
    assert rows._curves.sizes[0] < 500
    assert np.all(path[marks - 1] <= rows.lows(marks)[0])
    assert np.all(rows.lows(marks)[0] <= path[np.ceil(marks / 1.01).astype(int) - 1])


def test_a_run_that_raises_keeps_what_it_reached_and_the_study_goes_on():
    def gradient(x):
        if abs(x[0]) < 3:
            raise RuntimeError("the rig broke")
        return x

    fragile = sqpkit.Problem(
        lambda x: x @ x / 2, [30.0], jac=gradient, exact=PARABOLA, name="fragile", linear_algebra="sparse"
    )
    results = run(
        [IDENTITY, {"preset": "tr-ssqp", "hessian": "sr1"}], [fragile, bowl()], tolerances=[10, 1e-3]
    )
    assert column(results, "solved") == [True, False, False, False] + [True] * 4
    assert column(results, "status")[:4] == ["evaluation-failed"] * 2 + ["error"] * 2
    assert "RuntimeError: the rig broke (test_scoring.py, line" in str(results)
    assert "needs 'dense'" in str(results)


def test_a_black_box_repeats_and_its_generators_are_left_as_they_were():
    rng = np.random.default_rng(1)
    shaky = sqpkit.Problem(lambda x: x @ x / 2, [3.0], jac=lambda x: x + rng.normal(size=1), exact=PARABOLA)
    study = Study(variants=[{"baseline": "slsqp", "batch_size": 2}], problems=shaky, seeds=3, max_iter=2)
    first = study.run("first", workers=0)
    assert rng.random() == np.random.default_rng(1).random()
    assert outcomes(study.run("second", workers=0)) == outcomes(first)
    assert first.runs["residual"].nunique() == 3


def test_an_interrupted_run_is_not_stored(monkeypatch):
    def gradient(x):
        if abs(x[0]) < 20 and os.environ.get("INTERRUPT"):
            raise KeyboardInterrupt
        return x

    late = sqpkit.Problem(lambda x: x @ x / 2, [30.0], jac=gradient, exact=PARABOLA)
    study = Study(variants=[IDENTITY], problems=[bowl(), late], seeds=1)
    monkeypatch.setenv("INTERRUPT", "1")
    with pytest.raises(KeyboardInterrupt):
        study.run("out", workers=0)
    cut = sqpkit.study.Results("out")
    assert column(cut, "status") == ["reached", "not-run"]
    assert "1 of 2 runs are not done" in str(cut)
    monkeypatch.delenv("INTERRUPT")
    assert column(study.run("out", workers=0), "solved") == [True, True]


def test_a_missing_extra_ends_the_study_and_stores_no_failure(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(sqpkit.MissingExtra, match=r"sqpkit\[ipopt\]"):
        run(["ipopt"])
    assert column(sqpkit.study.Results("sqpkit-results/study"), "status") == ["not-run"]
