"""Assertions that compare methods, for test suites."""

from __future__ import annotations

import math
import tempfile
from typing import TYPE_CHECKING, Any

import numpy as np

from sqpkit.assembly.config import coerce, match
from sqpkit.errors import ConfigError
from sqpkit.linalg.arrays import Array
from sqpkit.study import Results, Study
from sqpkit.study.reporting import gap_tables, gaps, statistics, tables

if TYPE_CHECKING:
    from pandas import DataFrame

_METRICS = (*statistics.COSTS, "solved", *gaps.METRICS)
_FAULTS = ("error", "timeout", "crashed")
_UNSOLVED_FACTOR = 10
_ROUNDING = 1e-12
"""Violations under this, and gaps under this share of the optimum, count as equal."""


def assert_outperforms(
    a: Any,
    b: Any,
    *,
    problems: Any,
    metric: str = "samples",
    level: float = 0.05,
    margin: float = 0,
    **study: Any,
) -> Results:
    """Assert that ``a`` is significantly better than ``b``, by more than ``margin``.

    ``a`` and ``b`` are presets, variants or baselines. ``metric`` is "samples", "iterations" or "solved";
    with ``budgets`` or ``budgets_per_variable`` it is "gap", "ratio" or "violation".
    Each problem gives one paired difference, whatever the number of seeds, to Wilcoxon's signed-rank test at
    ``level``. ``margin`` is relative for a cost (0.1 is a factor of 1.1) and absolute for the share solved.
    Other keywords are a `sqpkit.study.Study`'s, with ``tol`` for its tolerances, and ``workers`` (here 0).
    """
    __tracebackhide__ = True
    duel = _Duel((a, b), metric, level, margin, {"problems": problems, **study})
    chance = statistics.signed_rank_test(duel.differences + duel.margin)
    if chance > duel.level:
        raise AssertionError(duel.explain("a does not outperform b", chance))
    return duel.results


def assert_not_worse(
    a: Any,
    b: Any,
    *,
    problems: Any,
    metric: str = "samples",
    level: float = 0.05,
    margin: float = 0,
    **study: Any,
) -> Results:
    """Assert that ``a`` is not significantly worse than ``b``; the arguments are `assert_outperforms`'s."""
    __tracebackhide__ = True
    duel = _Duel((a, b), metric, level, margin, {"problems": problems, **study})
    chance = statistics.signed_rank_test(duel.margin - duel.differences)
    if chance <= duel.level:
        raise AssertionError(duel.explain("a is worse than b", chance))
    return duel.results


def assert_solves(
    method: Any,
    *,
    problems: Any,
    share: float = 1.0,
    gap: float | None = None,
    ratio: float | None = None,
    violation: float | None = None,
    **study: Any,
) -> Results:
    """Assert that ``share`` of the runs solve at each noise and tolerance; see `assert_outperforms`.

    At fixed budgets a run solves if it is within the limits given on its ``gap``, its ``ratio`` to the floor
    and its ``violation``, and the share must hold at each noise and budget.
    """
    __tracebackhide__ = True
    share = _fraction(share, "share")
    settings = {"problems": problems, **study}
    workers = settings.pop("workers", 0)
    asked = zip(gaps.METRICS, (gap, ratio, violation), strict=True)
    limits = {key: coerce(limit, float, key) for key, limit in asked if limit is not None}
    planned = _study([method], settings)
    if bool(limits) != bool(planned.grid.budgets):
        raise ConfigError("budgets and limits on gap, ratio or violation go together; give both or neither")
    results = _run(planned, workers)
    if limits:
        _assert_within(results, limits, share)
        return results
    least = results.summary()["solved"].min()
    if least < share:
        by_problem = results.summary(by_problem=True)
        missed = tables.as_text(tables.summary_cells(by_problem[by_problem["solved"] < 1]))
        verdict = f"{least:.1%} of the runs solve, and {share:.1%} must"
        raise AssertionError(f"{verdict}\n\n{results}\n\nProblems with unsolved runs\n{missed}")
    return results


def _assert_within(results: Results, limits: dict[str, float], share: float) -> None:
    __tracebackhide__ = True
    runs = _measured(results, list(limits))
    within = (runs[list(limits)] <= list(limits.values())).all(axis=1)
    least = within.groupby([runs["noise"], runs["budget"]], observed=True).mean().min()
    if least < share:
        table = tables.as_text(gap_tables.summary_cells(results.summary(by_problem=True)))
        wanted = " and ".join(f"{key} <= {limit:g}" for key, limit in limits.items())
        raise AssertionError(f"{least:.1%} of the runs have {wanted}, and {share:.1%} must\n\n{table}")


def _measured(results: Results, metrics: list[str]) -> DataFrame:
    """The runs at fixed budgets that count. A problem that lacks a metric must not pass unseen."""
    runs = results.runs[results.runs["chosen"]]
    for metric in metrics:
        if len(lacking := runs[runs[metric].isna()]):
            first = lacking.iloc[0]
            reason = first["note"] or "the budget covers all rows of its data"
            raise ConfigError(
                f"{first['problem']} has no {metric}: {reason}. Leave it out, or use another metric"
            )
    return runs


def paired_differences(runs: DataFrame, metric: str) -> Array:
    """For each problem, how much worse the first variant does than the second: a mean over its paired runs.

    Costs are compared in logarithms. An unsolved run costs ten times the dearest run on its problem, and so
    does one without a finite gap.
    """
    if metric == "solved":
        scores = 1.0 - runs["solved"]
    elif metric in gaps.METRICS:
        # The two variants share each floor, so their ratios to it compare as their gaps do.
        if metric == "violation":
            costs = runs[metric].clip(lower=_ROUNDING)
        else:
            costs = runs["gap"].clip(lower=_ROUNDING * runs["optimum"].abs() + _ROUNDING**2)
        finite = costs.where(costs < math.inf)
        dearest = finite.groupby(runs["problem"], observed=True).transform("max").fillna(1)
        scores = np.log(finite.fillna(_UNSOLVED_FACTOR * dearest))
    else:
        costs = runs[metric].clip(lower=1)
        dearest = costs.groupby(runs["problem"], observed=True).transform("max")
        scores = np.log(costs.where(runs["solved"], _UNSOLVED_FACTOR * dearest))
    means = scores.groupby([runs["problem"], runs["variant"]], observed=True).mean().unstack().to_numpy()
    # Rounded, so that equal means tie whatever the order of their sums.
    return np.round(means[:, 0] - means[:, 1], 12)


class _Duel:
    def __init__(
        self, pair: tuple[Any, Any], metric: str, level: float, margin: float, settings: dict[str, Any]
    ) -> None:
        __tracebackhide__ = True
        self.metric, self.level = match("metric", metric, _METRICS), _fraction(level, "level")
        margin = coerce(margin, float, "margin")
        if not 0 <= margin < math.inf:
            raise ConfigError(f"margin must be zero or more, but is {margin!r}")
        self.margin = margin if self.metric == "solved" else math.log1p(margin)
        workers = settings.pop("workers", 0)
        study = _study(dict(zip("ab", pair, strict=True)), settings)
        at_budgets = bool(study.grid.budgets)
        if at_budgets != (self.metric in gaps.METRICS):
            raise ConfigError(
                f"the metrics at fixed budgets are {', '.join(gaps.METRICS)}, and no others; metric is "
                f"{self.metric!r}, and there are {'' if at_budgets else 'no '}budgets"
            )
        given, needed = len(study.grid.subjects), math.ceil(-math.log2(self.level))
        if given < needed:
            raise ConfigError(
                f"a test at level {self.level:g} needs at least {needed} problems, but has {given}. Problems "
                "are its independent units, so more seeds do not help"
            )
        self.results = _run(study, workers)
        runs = _measured(self.results, [self.metric]) if at_budgets else self.results.runs
        if not at_budgets and not runs["solved"].any():
            raise AssertionError(
                f"neither a nor b solves any run, so they cannot be compared\n\n{self.results}"
            )
        self.differences = paired_differences(runs, self.metric)

    def explain(self, verdict: str, chance: float) -> str:
        differences, is_share = self.differences, self.metric == "solved"
        by_problem = self.results.summary(by_problem=True)
        shown, write = (
            (self.metric, gap_tables.figure) if self.metric in gaps.METRICS else ("solved", tables.share)
        )
        solved = by_problem.groupby(["problem", "variant"], observed=True)[shown].mean().unstack()
        head = ["problem", f"a {shown}", f"b {shown}", "a - b" if is_share else f"{self.metric}, a / b"]
        body = [
            [
                tables.printable(name),
                *map(write, shares),
                f"{0 - gap:+.0%}" if is_share else f"{math.exp(gap):.3g}",
            ]
            for (name, *shares), gap in zip(solved.itertuples(), differences, strict=True)
        ]
        return (
            f"{verdict} in {self.metric}: p = {chance:.3g} at level {self.level:g}. "
            f"Of {len(differences)} problems, a is better on {(differences < 0).sum()} and worse on "
            f"{(differences > 0).sum()}.\n\n{tables.as_text(tables.Cells(head, body))}\n\n{self.results}"
        )


def _study(variants: Any, settings: dict[str, Any]) -> Study:
    if "tol" in settings:
        settings["tolerances"] = settings.pop("tol")
    return Study(variants=variants, **settings)


def _run(study: Study, workers: int | None) -> Results:
    __tracebackhide__ = True
    with tempfile.TemporaryDirectory() as folder:
        results = study.run(folder, workers=workers)
    results.folder = study.folder(None)
    # A broken rival must not hand over a win.
    if results.runs["status"].isin(_FAULTS).any():
        raise AssertionError(f"some runs failed\n\n{results}")
    return results


def _fraction(value: Any, name: str) -> float:
    number = coerce(value, float, name)
    if not 0 < number <= 1:
        raise ConfigError(f"{name} must be above 0 and at most 1, but is {value!r}")
    return float(number)
