"""The report: one self-contained page, with its figures and tables also as files."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import filelock
import jinja2

from sqpkit.engine.saving import write
from sqpkit.errors import ConfigError
from sqpkit.study.reporting import canvas, figures, gap_figures, gap_tables, gaps, latex, statistics, tables
from sqpkit.study.reporting.run_arrays import Rows
from sqpkit.study.reporting.tables import Cells

if TYPE_CHECKING:
    from pandas import DataFrame

_OWN_FIGURES = re.compile(
    r"(stopping-times|(performance|metric|data)-profiles|convergence|growth|gaps|ratios|violations)(-\d+)?\.(pdf|png)"
)


_OWN_TABLES = re.compile(r"(summary|problems|growth|references)\.(csv|tex)")


class _Contents(NamedTuple):
    """What differs between a study to tolerances and one at fixed budgets."""

    template: str
    tables: dict[str, tuple[DataFrame, Cells]]
    plots: list[canvas.Plot]
    details: dict[str, Any]


def write_report(rows: Rows, runs: DataFrame, folder: Path) -> Path:
    """Write ``report.html``, ``figures/`` and ``tables/`` into a folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Two studies that share a folder must not mix their figures and tables.
        with filelock.FileLock(folder / ".report.lock"):
            return _write(rows, runs, folder)
    except OSError as error:
        raise ConfigError(
            f"cannot write the report to {error.filename or folder}: {error.strerror}"
        ) from None


def _write(rows: Rows, runs: DataFrame, folder: Path) -> Path:
    labels = list(runs["variant"].cat.categories)
    contents = (_at_budgets if "budget" in runs else _to_tolerances)(rows, runs, labels)
    for part, own in (("figures", _OWN_FIGURES), ("tables", _OWN_TABLES)):
        (folder / part).mkdir(parents=True, exist_ok=True)
        # A file of an earlier grid must not pass for one of this.
        for old in (folder / part).iterdir():
            if own.fullmatch(old.name):
                old.unlink()
    tables.write_csv(runs, folder / "tables" / "runs.csv")
    for name, (table, cells) in contents.tables.items():
        tables.write_csv(table, folder / "tables" / f"{name}.csv")
        latex.write_latex(cells, folder / "tables" / f"{name}.tex")
    summary, cells = contents.tables["summary"]
    trials = [len(rows.outline["problems"])] * len(summary) if "budget" in runs else summary["runs"].tolist()
    page = _template(contents.template).render(
        study=rows.outline,
        runs=len(rows.runs["seed"]),
        seconds=rows.runs["seconds"].sum(),
        legend=[(label, canvas.colour(index), canvas.dashes(index)) for index, label in enumerate(labels)],
        setup=list(tables.setup(rows.outline)),
        summaries=list(_by_noise(tables.with_intervals(cells, summary, trials))),
        plots=[(plot, canvas.render(plot, labels, folder / "figures")) for plot in contents.plots],
        **contents.details,
    )
    write(folder / "report.html", page)
    return folder / "report.html"


def _to_tolerances(rows: Rows, runs: DataFrame, labels: list[str]) -> _Contents:
    summary = statistics.summarise(runs, ["noise", "tol", "variant"])
    by_problem = statistics.summarise(runs, ["noise", "tol", "problem", "variant"])
    growth = statistics.growth(summary)
    shown = {
        "summary": (summary, tables.summary_cells(summary)),
        "problems": (by_problem, tables.summary_cells(by_problem)),
        "growth": (growth, tables.growth_cells(growth)),
    }
    details = {
        "warnings": list(tables.warnings(rows)),
        "on_costs": tables.ON_COSTS,
        "growth": shown["growth"][1],
        "problems": list(_problem_tables(by_problem, labels)),
    }
    return _Contents("tolerances.html", shown, figures.plots(rows, runs, summary), details)


def _at_budgets(rows: Rows, runs: DataFrame, labels: list[str]) -> _Contents:
    summary, by_problem, references = gaps.summarise(runs), gaps.by_problem(runs), gaps.references(runs)
    shown = {
        "summary": (summary, gap_tables.summary_cells(summary)),
        "problems": (by_problem, gap_tables.summary_cells(by_problem)),
        "references": (references, gap_tables.reference_cells(references)),
    }
    details = {
        "warnings": list(gap_tables.warnings(rows, runs)),
        "terms": gap_tables.LEGEND,
        "references": shown["references"][1],
        "problems": list(gap_tables.problem_tables(by_problem)),
    }
    return _Contents("budgets.html", shown, gap_figures.plots(runs), details)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sqpkit.study.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["pretty"] = lambda value: json.dumps(value, indent=2, ensure_ascii=False)
    return environment.get_template(name)


def _by_noise(cells: Cells) -> Iterator[tuple[str, Cells]]:
    groups: dict[str, list[list[str]]] = {}
    for noise, *rest in cells.body:
        groups.setdefault(noise, []).append(rest)
    return ((noise, Cells(cells.head[1:], body)) for noise, body in groups.items())


def _problem_tables(by_problem: DataFrame, labels: list[str]) -> Iterator[tuple[str, list[Any]]]:
    """For each noise and tolerance: each problem's name, and for each variant a text and if it is best."""
    for (noise, tol), group in by_problem.groupby(["noise", "tol"], observed=True, sort=False):
        columns = (group[key].tolist() for key in ("iterations", "solved", "runs"))
        entries, body = list(zip(*columns, strict=True)), []
        for position, name in enumerate(group["problem"].tolist()[:: len(labels)]):
            own = entries[position * len(labels) : (position + 1) * len(labels)]
            least = min(median for median, _, _ in own)
            cells = [
                (
                    tables.count(median) + (f" ({round(solved * runs)}/{runs})" if solved < 1 else ""),
                    median == least and solved >= 0.5,
                )
                for median, solved, runs in own
            ]
            body.append((name, cells))
        yield f"{noise}, tolerance {tol:g}", body
