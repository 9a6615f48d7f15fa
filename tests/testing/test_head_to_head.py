import itertools

import numpy as np
import pytest

import sqpkit
from sqpkit.study import Study
from sqpkit.study.reporting.statistics import signed_rank_test
from sqpkit.testing import assert_not_worse, assert_outperforms, assert_solves
from sqpkit.testing.head_to_head import paired_differences
from support.studies import bowl

NEWTON = sqpkit.Variant("tr-ssqp", hessian="estimated")
IDENTITY = {"preset": "tr-ssqp", "hessian": "identity"}
SETTINGS = {"problems": [bowl(size) for size in range(3, 9)], "noise": "normal", "seeds": 1, "tol": 1e-2}


def test_curvature_outperforms_none_and_a_failure_prints_the_table():
    results = assert_outperforms(NEWTON, IDENTITY, metric="iterations", **SETTINGS)
    assert results.summary()["iterations"].is_monotonic_increasing
    assert_not_worse(NEWTON, IDENTITY, **SETTINGS)
    with pytest.raises(AssertionError, match="a does not outperform b in samples: p = 1 ") as caught:
        assert_outperforms(IDENTITY, NEWTON, **SETTINGS)
    assert "better on 0 and worse on 6" in str(caught.value)
    assert all(f"\nbowl-{size} " in str(caught.value) for size in range(3, 9))
    with pytest.raises(AssertionError, match=r"a is worse than b in samples: p = 0\.0156"):
        assert_not_worse(IDENTITY, NEWTON, **SETTINGS)


def test_a_margin_makes_winning_harder_and_losing_too():
    assert_not_worse(IDENTITY, NEWTON, metric="iterations", margin=100, **SETTINGS)
    with pytest.raises(AssertionError, match="does not outperform"):
        assert_outperforms(NEWTON, IDENTITY, metric="iterations", margin=100, **SETTINGS)


def test_a_variant_ties_with_itself():
    assert_not_worse(NEWTON, NEWTON, **SETTINGS)
    with pytest.raises(AssertionError, match="better on 0 and worse on 0"):
        assert_outperforms(NEWTON, NEWTON, **SETTINGS)


@pytest.mark.parametrize("metric", ["solved", "iterations", "samples"])
def test_giving_up_early_is_no_win(metric):
    quitter = sqpkit.Variant(NEWTON, stopping={"budget": {"max_iter": 1}})
    with pytest.raises(AssertionError, match="a is worse than b"):
        assert_not_worse(quitter, NEWTON, metric=metric, **SETTINGS)


def test_a_reseeded_copy_wins_no_more_often_than_the_level(tmp_path):
    problems = [bowl(2, f"copy {index}") for index in range(10)]
    study = Study(
        variants=[NEWTON], problems=problems, noise="t2", scale=0.5, tolerances=0.02, seeds=20, max_iter=12
    )
    runs = study.run(tmp_path, workers=0).runs
    chances = []
    for pair in itertools.combinations(range(20), 2):
        duel = runs[runs["repeat"].isin(pair)].assign(variant=lambda table: table["repeat"])
        chances.append(signed_rank_test(paired_differences(duel, "samples")))
    # 190 duels that share runs: at twice the level a test would be plainly broken.
    assert np.mean(np.array(chances) <= 0.05) <= 0.1
    assert 0.3 < np.median(chances) < 0.7


def test_seeds_cannot_stand_in_for_problems():
    with pytest.raises(sqpkit.ConfigError, match="needs at least 5 problems, but has 4"):
        assert_not_worse(NEWTON, IDENTITY, problems=SETTINGS["problems"][:4], seeds=1000)


def test_a_broken_or_useless_pair_passes_nothing():
    values_only = SETTINGS | {"problems": [bowl(n, jac=None, hess=None) for n in range(2, 7)], "max_iter": 1}
    with pytest.raises(AssertionError, match=r"(?s)some runs failed.*needs 'gradient'"):
        assert_outperforms(IDENTITY, NEWTON, **values_only)
    with pytest.raises(AssertionError, match="neither a nor b solves"):
        assert_not_worse(IDENTITY, NEWTON, max_iter=0, **SETTINGS)


@pytest.mark.parametrize("bad", [{"metric": "speed"}, {"level": 0}, {"margin": -1}, {"seedz": 1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(sqpkit.ConfigError, match=next(iter(bad))):
        assert_outperforms(NEWTON, IDENTITY, **SETTINGS, **bad)


def test_assert_solves_lists_the_problems_missed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_solves("tr-ssqp", **SETTINGS)
    settings = {"problems": [bowl(2), bowl(30)], "max_iter": 20, "seeds": 1, "tolerances": 0.1}
    assert_solves(IDENTITY, share=0.5, **settings)
    with pytest.raises(AssertionError, match=r"50\.0% of the runs solve, and 100\.0% must") as caught:
        assert_solves(IDENTITY, **settings)
    assert "bowl-30" in str(caught.value)
    assert "bowl-2" not in str(caught.value)
    assert not list(tmp_path.iterdir())
