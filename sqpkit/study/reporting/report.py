"""The report: one self-contained page, with its figures and tables also as files."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from sqpkit.engine.saving import write
from sqpkit.errors import ConfigError
from sqpkit.study.reporting import canvas, figures, statistics, tables
from sqpkit.study.reporting.run_arrays import Rows
from sqpkit.study.reporting.tables import Cells

if TYPE_CHECKING:
    from pandas import DataFrame

_OWN_FIGURES = re.compile(
    r"(stopping-times|(performance|metric|data)-profiles|convergence|growth)(-\d+)?\.(pdf|png)"
)


def write_report(rows: Rows, runs: DataFrame, folder: Path) -> Path:
    """Write ``report.html``, ``figures/`` and ``tables/`` into a folder."""
    try:
        return _write(rows, runs, folder)
    except OSError as error:
        raise ConfigError(
            f"cannot write the report to {error.filename or folder}: {error.strerror}"
        ) from None


def _write(rows: Rows, runs: DataFrame, folder: Path) -> Path:
    for part in ("figures", "tables"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    summary = statistics.summarise(runs, ["noise", "tol", "variant"])
    by_problem = statistics.summarise(runs, ["noise", "tol", "problem", "variant"])
    growth = statistics.growth(summary)
    shown = {
        "summary": (summary, tables.summary_cells(summary)),
        "problems": (by_problem, tables.summary_cells(by_problem)),
        "growth": (growth, tables.growth_cells(growth)),
    }
    tables.write_csv(runs, folder / "tables" / "runs.csv")
    for name, (table, cells) in shown.items():
        tables.write_csv(table, folder / "tables" / f"{name}.csv")
        tables.write_latex(cells, folder / "tables" / f"{name}.tex")
    # A figure of an earlier grid must not pass for one of this.
    for old in (folder / "figures").iterdir():
        if _OWN_FIGURES.fullmatch(old.name):
            old.unlink()
    labels = [variant["label"] for variant in rows.outline["variants"]]
    drawn = [
        (plot, canvas.render(plot, labels, folder / "figures")) for plot in figures.plots(rows, runs, summary)
    ]
    page = _template().render(
        study=rows.outline,
        runs=len(rows.runs["seed"]),
        seconds=rows.runs["seconds"].sum(),
        warnings=list(tables.warnings(rows)),
        on_costs=tables.ON_COSTS,
        legend=[(label, canvas.colour(index), canvas.dashes(index)) for index, label in enumerate(labels)],
        summaries=list(_by_noise(shown["summary"][1])),
        growth=shown["growth"][1],
        plots=drawn,
        problems=list(_problem_tables(by_problem, labels)),
    )
    write(folder / "report.html", page)
    return folder / "report.html"


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sqpkit.study.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["pretty"] = lambda value: json.dumps(value, indent=2, ensure_ascii=False)
    return environment.get_template("report.html")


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
