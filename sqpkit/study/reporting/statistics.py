"""Statistics of a table of runs. An unsolved run is censored: it costs more than any that solved."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.study.running.scoring import FAILURES

if TYPE_CHECKING:
    from pandas import DataFrame

COSTS = ("iterations", "samples")
_Z_95 = 1.959964


def summarise(runs: DataFrame, by: list[str]) -> DataFrame:
    """Shares, counts and medians for each group. A median is infinite if under half of the runs solved."""
    table = runs.assign(
        **{cost: runs[cost].where(runs["solved"], math.inf) for cost in COSTS},
        failed=runs["status"].isin(FAILURES) & ~runs["solved"],
        tol=-runs["tol"],
    )
    groups = table.groupby(by, observed=True)
    summary = groups.size().to_frame("runs")
    summary["solved"] = groups["solved"].mean()
    summary[list(COSTS)] = groups[list(COSTS)].quantile(0.5, interpolation="lower")
    summary["within"] = groups["within"].mean()
    summary[["claimed", "false_successes", "failed"]] = groups[["claimed", "false_success", "failed"]].sum()
    summary = summary.reset_index()
    return summary.assign(tol=-summary["tol"])


def wilson_interval(fraction: float, trials: int) -> tuple[float, float]:
    """Wilson's 95% score interval for a share."""
    weight = _Z_95**2 / trials
    centre, half = fraction + weight / 2, math.sqrt(weight * fraction * (1 - fraction) + weight**2 / 4)
    low, high = (centre - half) / (1 + weight), (centre + half) / (1 + weight)
    return low if fraction > 0 else 0.0, high if fraction < 1 else 1.0


def growth(summary: DataFrame) -> DataFrame:
    """The p of ``median iterations = C / tol**p``, by least squares in logarithms over the finite medians."""
    import pandas as pd

    rows = []
    for (noise, variant), group in summary.groupby(["noise", "variant"], observed=True):
        known = group[np.isfinite(group["iterations"])]
        decades, logs = -np.log10(known["tol"]), np.log10(known["iterations"].clip(lower=1))
        exponent = float(np.polyfit(decades, logs, 1)[0]) if len(known) > 1 else math.nan
        rows.append((noise, variant, exponent, len(known), len(group) - len(known)))
    return pd.DataFrame(rows, columns=["noise", "variant", "exponent", "fitted", "censored"])


def cost_matrix(runs: DataFrame, cost: str) -> Array:
    """For runs of one noise and tolerance: a row for each variant, a column for each problem and repeat."""
    ordered = runs.sort_values(["variant", "problem", "repeat"])
    costs = np.where(ordered["solved"], ordered[cost].clip(lower=1), np.inf)
    return costs.reshape(ordered["variant"].nunique(), -1)


def performance_ratios(costs: Array) -> Array:
    """Each cost over the least in its column (Dolan and Moré); infinite where unsolved."""
    least = costs.min(axis=0)
    return costs / np.where(np.isfinite(least), least, 1)


def profile(values: Array) -> tuple[Array, Array]:
    """The distinct finite values, and the share of all values up to each."""
    steps, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return steps, np.cumsum(counts) / len(values)


def signed_rank_test(differences: Array) -> float:
    """The exact one-sided p-value of Wilcoxon's test that differences lie below zero; zeros are left out."""
    differences = differences[differences != 0]
    sizes = np.sort(np.abs(differences))
    # Twice the mid-ranks, which are whole numbers also with ties.
    ranks = sum(np.searchsorted(sizes, np.abs(differences), side) for side in ("left", "right")) + 1
    chances = np.zeros(int(np.sum(ranks, where=differences > 0)) + 1)
    chances[0] = 1
    for rank in np.asarray(ranks):
        chances[rank:] = chances[rank:] + chances[:-rank]
        chances /= 2
    return min(1.0, float(chances.sum()))
