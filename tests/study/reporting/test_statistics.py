import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sqpkit.study.reporting import statistics


def table(iterations, tol=0.1, variant="a"):
    """Runs on one problem; None is a run that gave up after one iteration."""
    costs = [cost or 1 for cost in iterations]
    solved = [cost is not None for cost in iterations]
    fixed = {"noise": "n", "problem": "p", "status": "any", "claimed": False, "false_success": False}
    varied = {
        "repeat": range(len(costs)),
        "iterations": costs,
        "samples": costs,
        "solved": solved,
        "within": solved,
    }
    return pd.DataFrame({"tol": tol, "variant": variant, **fixed, **varied})


def summary(*tables):
    return statistics.summarise(pd.concat(tables), ["noise", "tol", "variant"])


@pytest.mark.parametrize(
    ("iterations", "median", "solved"),
    [
        ([5, 7, 9], 7, 1),
        ([5, 7, 9, None, None], 9, 0.6),
        ([5, None], 5, 0.5),
        ([5, None, None], np.inf, 1 / 3),
    ],
)
def test_unsolved_runs_push_the_median_up(iterations, median, solved):
    row = summary(table(iterations)).iloc[0]
    assert (row["iterations"], row["solved"], row["runs"]) == (median, solved, len(iterations))


def test_growth_recovers_a_power_law_and_counts_censored_medians():
    square = [table([round(3 / tol**2)], tol) for tol in (1e-1, 1e-2, 1e-3)]
    stuck = [table([4], 1e-1, "b"), table([None], 1e-2, "b")]
    fitted = statistics.growth(summary(*square, table([None], 1e-4), *stuck))
    assert fitted["exponent"].tolist() == pytest.approx([2, np.nan], nan_ok=True)
    assert fitted[["fitted", "censored"]].values.tolist() == [[3, 1], [1, 1]]


def test_profiles_pair_runs_and_keep_the_unsolved_in_the_denominator():
    runs = pd.concat([table([10, 20, None, None], variant="a"), table([30, 10, 5, None], variant="b")])
    ratios = statistics.performance_ratios(statistics.cost_matrix(runs.iloc[::-1], "iterations"))
    assert ratios.tolist() == [[1, 2, np.inf, np.inf], [3, 1, 1, np.inf]]
    assert [part.tolist() for part in statistics.profile(ratios[1])] == [[1, 3], [0.5, 0.75]]


@given(st.lists(st.integers(-3, 3), max_size=8))
def test_the_signed_rank_test_is_the_share_of_sign_patterns_as_extreme(differences):
    kept = np.array([difference for difference in differences if difference], dtype=float)
    ranks = stats.rankdata(np.abs(kept))
    sums = [ranks @ np.array(signs) for signs in itertools.product((0, 1), repeat=len(kept))]
    expected = np.mean(np.array(sums) <= ranks[kept > 0].sum())
    assert statistics.signed_rank_test(np.array(differences, dtype=float)) == pytest.approx(expected)


def test_the_signed_rank_test_agrees_with_scipy():
    differences = np.random.default_rng(0).normal(-0.3, size=35)
    expected = stats.wilcoxon(differences, alternative="less", method="exact").pvalue
    assert statistics.signed_rank_test(differences) == pytest.approx(expected)
