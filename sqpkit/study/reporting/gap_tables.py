"""The tables of a study at fixed budgets, as text."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from sqpkit.study.reporting import gaps, tables
from sqpkit.study.reporting.run_arrays import Rows
from sqpkit.study.reporting.tables import Cells, printable

if TYPE_CHECKING:
    from pandas import DataFrame

LEGEND = {
    "gap": "gap: the true objective less the optimum, with violations charged; the median over problems.",
    "ratio": "ratio: the gap over the statistical floor; the median over the problems that have one.",
    "floor": "floor: the least mean gap that any method can have with so many samples, as they grow.",
    "worst": "worst: the largest of those ratios. Each problem counts by its median over the seeds.",
    "best": "best: the share of problems on which no variant has a smaller gap.",
    "violation": "violation: the largest of any run.",
    "starts": "starts: the runs that returned the start.",
}


def figure(number: float) -> str:
    """To two or three digits."""
    if math.isnan(number):
        return tables.CENSORED
    if 100 <= abs(number) < 1e5:
        return f"{number:.0f}"
    if 0.1 <= abs(number) < 100 or number == 0 or math.isinf(number):
        return f"{number:.3g}"
    mantissa, exponent = f"{number:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def summary_cells(summary: DataFrame) -> Cells:
    """A summary, pooled or by problem, without the columns that say nothing in this study."""
    formats: dict[str, Callable[[Any], str]] = {
        **dict.fromkeys(("noise", "budget", "problem", "variant", "setting"), printable),
        "runs": str,
        **dict.fromkeys(("gap", "ratio", "worst"), figure),
        "best": tables.share,
        "violation": figure,
        "starts": str,
        "failed": str,
    }
    optional = ("setting", "failed")
    keys = [key for key in formats if key in summary and (key not in optional or any(summary[key]))]
    return tables.cells_of(summary, {key: formats[key] for key in keys})


def reference_cells(references: DataFrame) -> Cells:
    def optimum(value: float) -> str:
        return tables.CENSORED if math.isnan(value) else f"{value:.8g}"

    formats = {
        "noise": printable,
        "problem": printable,
        "optimum": optimum,
        "constant": figure,
        "note": printable,
    }
    return tables.cells_of(references, formats)


def problem_tables(by_problem: DataFrame) -> Iterator[tuple[str, list[Any]]]:
    """For each noise and budget: each problem's name, and for each variant a text and if it is best."""
    for (noise, budget), group in by_problem.groupby(["noise", "budget"], observed=True):
        body = [
            (name, [(_entry(row), row.gap == own["gap"].min() < math.inf) for row in own.itertuples()])
            for name, own in group.groupby("problem", observed=True)
        ]
        yield f"Added noise {noise}, budget {budget}", body


def _entry(row: Any) -> str:
    ratio = "" if math.isnan(row.ratio) else f" ({figure(row.ratio)})"
    return f"{figure(row.gap)}{ratio} {row.setting}".strip()


def warnings(rows: Rows, runs: DataFrame) -> Iterator[str]:
    """The runs that are missing or failed, and the problems on which gaps or ratios need care."""
    yield from tables.warnings(rows)
    references = gaps.references(runs)
    for (no_optimum, note), group in references.groupby(
        [references["optimum"].isna(), "note"], observed=True
    ):
        if note:
            yield f"No {'optimum' if no_optimum else 'floor'} on {_some(group)}: {printable(note)[:400]}."
    if len(covered := runs[runs["floor"].isna() & runs["constant"].notna()]):
        yield f"No floor on {_some(covered)} where the budget covers all rows of the data."
    if len(below := runs[runs["gap"] < -1e-6 * (runs["optimum"].abs() + runs["floor"].fillna(0))]):
        yield f"Some gaps are negative on {_some(below)}: the optimum is a local one."


def _some(table: DataFrame) -> str:
    names = list(map(printable, table["problem"].unique()))
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
