import math
import sqlite3
from contextlib import closing
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import sqpkit
from sqpkit.plugin import Baseline, Claim, option
from sqpkit.study import Results, Study
from sqpkit.testing import assert_not_worse, assert_outperforms, assert_solves
from support.studies import bowl, stored, write


def centre(size=3, name=None):
    """The mean of unit normals on the plane sum(x) = size: all ones, with C = (size - 1) / 2."""
    return sqpkit.Problem(
        sqpkit.Expectation(
            lambda x, b: x @ x / 2 - b @ x,
            lambda x, b: x - b,
            sampler=lambda rng, n: rng.normal(size=(n, size)),
        ),
        np.zeros(size),
        bounds=[(-5, 5)] * size,
        constraints=LinearConstraint(np.ones(size), size, size),
        exact=sqpkit.Problem(lambda x: x @ x / 2, np.zeros(size), jac=lambda x: x),
        name=name or f"centre-{size}",
    )


@attrs.define
class SampleMean(Baseline):
    """The exact solution on one sample, which attains the floor."""

    name = "sample-mean"
    used: float = option(1.0, "The share of the budget that it draws.")

    def solve(self, problem, tol, seed, limits, callback):
        size = int(self.used * limits.max_samples)
        mean = -problem.sampler(seed).gradients(0 * problem.x0).mean(size)
        return Claim(mean - mean.mean() + 1, False, f"tol {tol:g}", 1, size)


@attrs.define
class Stay(Baseline):
    name = "stay"
    at: tuple[float, ...] = option((0.0, 0.0, 0.0), "The point to return.")

    def solve(self, problem, tol, seed, limits, callback):
        return Claim(np.array(self.at), False, "", 0, 0)


def test_the_sample_mean_attains_the_floor_at_every_budget():
    study = Study(
        variants=SampleMean, problems=centre(21), budgets=50, budgets_per_variable=[100, 10], seeds=40
    )
    runs = study.run(workers=0).runs
    assert len(study) == len(runs) == 120
    by_budget = runs.groupby("budget", observed=True)
    assert by_budget["samples"].first().to_dict() == {"50": 50, "10 a variable": 210, "100 a variable": 2100}
    assert by_budget["ratio"].mean().tolist() == pytest.approx([1, 1, 1], abs=0.2)
    assert runs["floor"].tolist() == pytest.approx((10 / runs["samples"]).tolist(), rel=0.03)


def test_points_are_scored_on_true_values_with_their_violation():
    points = {
        "start": (0, 0, 0),
        "off": (2, 0, 1),
        "over": (2, 2, 2),
        "out": (7, -1, -1),
        "lost": (math.inf, 0, 0),
    }
    variants = {label: Stay(at=at) for label, at in points.items()}
    results = Study(variants=variants, problems=centre(), budgets=10, seeds=1).run(workers=0)
    runs = results.runs
    # The optimum is 1.5 and its multiplier -1, so a sum that is 3 short is charged 6.
    assert runs["gap"].tolist() == pytest.approx([4.5, 1, 4.5, 12, math.inf])
    assert runs["violation"].tolist() == pytest.approx([3, 0, 3, 2, math.inf])
    assert results.summary()["starts"].tolist() == [1, 0, 0, 0, 0]
    assert results.summary()["best"].tolist() == [0, 1, 0, 0, 0]


def test_only_the_budget_ends_a_run_unless_the_study_says_so():
    limited = {"preset": "tr-ssqp", "stopping": ["certified", {"name": "budget", "max_iter": 2}]}
    variants = {"spends": limited, "own": {**limited, "stop": "own"}}
    study = Study(variants=variants, problems=bowl(), noise="normal", tolerances=0.1, budgets=2e6, seeds=1)
    spends, own = study.run(workers=0).runs.itertuples()
    assert (spends.status, own.status) == ("max-samples", "converged")
    assert own.samples < 1.5e6 < spends.samples <= 2e6


def test_a_solver_that_overspends_fails():
    results = Study(variants=SampleMean(used=1.5), problems=centre(), budgets=10, seeds=1).run(workers=0)
    assert results.runs["gap"].item() == math.inf and "its budget was 10" in str(results)


def test_hindsight_chooses_for_each_problem_and_budget():
    """A step of 1 / curvature is the best, and the curvatures differ a hundredfold."""
    problems = [
        sqpkit.Problem(lambda x, h=h: h * x @ x / 2, [1.0], jac=lambda x, h=h: h * x, name=f"h={h}")
        for h in (1, 100)
    ]
    sgd = {"baseline": "sgd", "sweep": {"steps": [4, 6]}, "hindsight": {"step": [0.009, 0.9, 90]}}
    study = Study(variants=[sgd], problems=problems, budgets=100, seeds=1)
    results = study.run(workers=0)
    summary = results.summary(by_problem=True)
    assert summary["variant"].tolist() == 2 * ["sgd (steps=4)", "sgd (steps=6)"]
    assert summary["setting"].tolist() == 2 * ["step=0.9"] + 2 * ["step=0.009"]
    assert (len(results.runs), results.runs["chosen"].sum()) == (12, 4)
    assert "sgd (steps=4) [step=90]: budget" in str(study)


def test_a_reference_is_found_once_and_also_by_workers(tmp_path):
    def optima():
        with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as db:
            return db.execute("SELECT seconds, optimum FROM optima").fetchall()

    settings = {
        "variants": {"baseline": "sgd", "steps": 5},
        "problems": "HS28",
        "noise": "normal",
        "seeds": 1,
    }
    first = Study(settings, budgets=100).run(tmp_path, workers=1).runs
    found, before = optima(), stored(tmp_path)
    second = Study(settings, budgets=[100, 200]).run(tmp_path, workers=0).runs
    assert optima() == found and len(found) == 1 and before < stored(tmp_path)
    assert second["ratio"][0] == first["ratio"].item() > 0


def test_the_report_shows_gaps_and_says_what_is_unknown(tmp_path):
    apart = bowl(name="apart", constraints=LinearConstraint(np.ones((2, 3)), [1, 2], [1, 2]))
    variants = {"<b>": Stay(), "sgd": {"baseline": "sgd", "steps": 9, "hindsight": {"step": [0.1, 1e300]}}}
    (tmp_path / "tables").mkdir()
    stale = write(tmp_path / "tables/growth.csv", "of an earlier grid")
    study = Study(variants=variants, problems=[centre(), bowl(), apart], budgets=[30, 300], seeds=2)
    results = study.run(tmp_path, workers=0)
    page = results.report().read_text(encoding="utf-8")
    for text in ("No floor on bowl-3: the gradient is exact", "No optimum on apart", "no feasible point"):
        assert text in page and text in str(results)
    assert "step=0.1" in page and "&lt;b&gt;" in page and not stale.exists()
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"gaps", "ratios", "violations"}
    assert '"centre-3",1.5' in (tmp_path / "tables/references.csv").read_text().replace("1.49999", "1.5")
    with pytest.raises(sqpkit.ConfigError, match="no stopping times"):
        results.growth()


def test_a_study_cut_short_still_reads(tmp_path):
    Study(variants=SampleMean, problems=centre(), budgets=10, seeds=2).run(tmp_path, workers=0)
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as db:
        db.executescript("DELETE FROM optima; DELETE FROM runs WHERE rowid = 1")
    results = Results(tmp_path)
    assert "1 of 2 runs are not done" in str(results) and "No optimum" in str(results)
    assert results.report().exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budgets": [10, 0]}, "budgets must be from 1"),
        ({"budgets_per_variable": 2.5}, "whole number"),
        ({"budgets": 10, "max_samples": 5}, "max_samples has no meaning"),
        ({"budgets": 10, "stop": "true-kkt"}, 'must be "budget" or "own"'),
        ({"budgets": 10, "stop": "own", "tolerances": [1, 2]}, "one tolerance"),
        ({"stop": "budget"}, "add budgets"),
        ({"variants": {"baseline": "sgd", "hindsight": {"step": [1, 2]}}}, "add budgets"),
        ({"variants": {"baseline": "sgd", "hindsight": {"step": 1}, "sweep": {"step": 2}}}, "in both"),
        ({"budgets": 10, "variants": {"baseline": "sgd", "hindsight": {"stepp": 1}}}, "Did you mean 'step"),
    ],
)
def test_bad_settings_are_explained(changes, message):
    with pytest.raises(sqpkit.ConfigError, match=message):
        Study({"variants": "auto", "problems": "HS6"}, **changes)


def restored(folder, version):
    with closing(sqlite3.connect(folder / "runs.sqlite")) as db:
        db.executescript((Path(__file__).parent / f"running/store-version-{version}.sql").read_text())


def test_a_store_of_version_1_is_read_untouched_and_keeps_its_runs_when_written(tmp_path):
    restored(tmp_path, 1)
    raw, columns = (tmp_path / "runs.sqlite").read_bytes(), "key, seed, status, samples, hits, curve"
    before = stored(tmp_path, columns)
    assert len(Results(tmp_path).runs) == 8 and (tmp_path / "runs.sqlite").read_bytes() == raw
    results = Study(variants=SampleMean, problems=centre(), budgets=10, seeds=1).run(tmp_path, workers=0)
    assert results.runs["ratio"].item() > 0 and before < stored(tmp_path, columns)


def test_a_store_of_version_2_opens_whole(tmp_path):
    restored(tmp_path, 2)
    results = Results(tmp_path)
    assert results.runs["chosen"].tolist() == 2 * [True, False, True]
    assert results.runs["ratio"][:3].tolist() == pytest.approx([581.8938, 7.876982e8, 3.011905e7])
    assert results.summary(by_problem=True)["setting"].tolist() == ["", "step=0.1"]


DUEL = {"problems": [centre(size) for size in range(8, 13)], "budgets_per_variable": 20, "seeds": 3}


@pytest.mark.parametrize("metric", ["gap", "ratio"])
def test_the_assertions_compare_gaps(metric):
    whole, tenth = SampleMean(), SampleMean(used=0.1)
    assert_outperforms(whole, tenth, metric=metric, margin=1, **DUEL)
    with pytest.raises(AssertionError, match=f"(?s)a is worse than b in {metric}.*a {metric} +b {metric}"):
        assert_not_worse(tenth, whole, metric=metric, **DUEL)


def test_the_assertions_compare_violations():
    setting = DUEL | {"problems": [centre(name=name) for name in "abcde"], "metric": "violation"}
    assert_outperforms(SampleMean(), Stay(), **setting)
    with pytest.raises(AssertionError, match="does not outperform"):
        assert_outperforms(SampleMean(), SampleMean(used=0.1), **setting)


def test_assert_solves_takes_limits():
    assert_solves(SampleMean(), ratio=2, violation=1e-9, share=0.5, **DUEL)
    with pytest.raises(AssertionError, match="of the runs have ratio <= 2"):
        assert_solves(SampleMean(used=0.1), ratio=2, share=0.5, **DUEL)
    with pytest.raises(sqpkit.ConfigError, match="bowl-3 has no ratio: the gradient is exact"):
        assert_solves(Stay(), problems=bowl(), budgets=10, ratio=2)
    with pytest.raises(sqpkit.ConfigError, match="go together"):
        assert_solves(SampleMean(), **DUEL)
    with pytest.raises(sqpkit.ConfigError, match="metrics at fixed budgets"):
        assert_outperforms(SampleMean(), Stay(), **DUEL)


def test_sampled_constraints_are_scored_on_their_true_values():
    plane = LinearConstraint(np.ones(3), 3, 3)
    problem = sqpkit.Problem(
        lambda x: x @ x / 2, np.zeros(3), jac=lambda x: x, constraints=plane, name="plane"
    )
    noise = {"name": "normal", "constraints": True}
    study = Study(variants={"stay": {"baseline": Stay}}, problems=problem, noise=noise, budgets=100, seeds=1)
    run = study.run(workers=0).runs.iloc[0]
    # The optimum is 1.5 with a multiplier of 1, and the origin misses the plane by 3.
    assert (run["violation"], run["gap"]) == pytest.approx((3, 0 - 1.5 + 2 * 3))
