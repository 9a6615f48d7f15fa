"""Tables as text, CSV and LaTeX. A name that a user typed stays text in each."""

from __future__ import annotations

import collections
import csv
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sqpkit.study.reporting.run_arrays import NOT_RUN, Rows
from sqpkit.study.reporting.statistics import wilson_interval
from sqpkit.study.running.scoring import FAILURES

if TYPE_CHECKING:
    from pandas import DataFrame

NAMES = ("noise", "problem", "variant", "budget", "setting", "note")
CENSORED = "-"
ON_COSTS = f"Iterations and samples are medians over all runs; {CENSORED} where under half solved."
ON_CLAIMS = "within: truly within tol. claimed: reported success. false: claimed, but not within."


class Cells(NamedTuple):
    """A table of text."""

    head: list[str]
    body: list[list[str]]


def count(number: float) -> str:
    if not math.isfinite(number):
        return CENSORED
    return f"{number:.0f}" if number < 1e5 else f"{number:.1e}".replace("e+0", "e").replace("e+", "e")


def share(fraction: float) -> str:
    """In whole percent; only all or none is 100% or 0%."""
    return f"{min(max(fraction, 0.01), 0.99) if 0 < fraction < 1 else fraction:.0%}"


def with_intervals(cells: Cells, summary: DataFrame, trials: Sequence[int]) -> Cells:
    """A summary's cells, each share followed by its interval. ``trials`` are the shares' denominators."""
    body = [list(row) for row in cells.body]
    for key in {"solved", "within", "best"}.intersection(cells.head):
        for row, fraction, size in zip(body, summary[key].tolist(), trials, strict=True):
            low, high = (share(end).removesuffix("%") for end in wilson_interval(fraction, size))
            row[cells.head.index(key)] += f" ({low}\N{EN DASH}{high})"
    return Cells(cells.head, body)


def setup(outline: Mapping[str, Any]) -> Iterator[str]:
    """What the figures cannot be read without: the size of the noise, and of the baselines' batches."""
    if scales := dict.fromkeys(f"{noise['scale']:g}" for noise in outline["noise"] if noise.get("law")):
        yield f"Noise scale: {', '.join(scales)}, on each entry of each sample."
    shared = bool(outline.get("budgets") or outline["max_samples"])
    labels: dict[str, list[str]] = collections.defaultdict(list)
    for label, settings in itertools.groupby(outline["variants"], key=lambda variant: variant["label"]):
        options = [variant["baseline"] for variant in settings if isinstance(variant.get("baseline"), dict)]
        if batches := _batches(options, shared):
            labels[batches].append(printable(label))
    for batches, names in labels.items():
        yield f"Batches of {', '.join(names)}: {batches}."


def _batches(settings: list[Mapping[str, Any]], shared: bool) -> str:
    """A baseline's batches over the settings that hindsight chooses from. ``shared``: there is a budget."""
    sizes: dict[str, list[str]] = collections.defaultdict(list)
    for options in settings:
        kind = f" ({options['batches']})" if "batches" in options else ""
        if parts := shared and options.get("evaluations", options.get("steps")):
            sizes[f"of the budget{kind}"].append(f"1/{parts}")
        elif "batch_size" in options:
            sizes[f"samples{kind}"].append(str(options["batch_size"]))
    return ", or ".join(f"{' or '.join(dict.fromkeys(some))} {unit}" for unit, some in sizes.items())


def printable(name: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(name))


def summary_cells(summary: DataFrame) -> Cells:
    """A summary, without the columns that say nothing in this study."""
    formats: dict[str, Callable[[Any], str]] = {
        **{key: printable if key in NAMES else "{:g}".format for key in summary if key in (*NAMES, "tol")},
        "runs": str,
        "solved": share,
        "iterations": count,
        "samples": count,
    }
    if summary["claimed"].any() or (summary["within"] > summary["solved"]).any():
        formats |= {"within": share, "claimed": str, "false_successes": str}
    if summary["failed"].any():
        formats["failed"] = str
    return cells_of(summary, formats)


def cells_of(table: DataFrame, formats: Mapping[str, Callable[[Any], str]]) -> Cells:
    """The columns that have a format, as it writes them."""
    columns = [map(write, table[key].tolist()) for key, write in formats.items()]
    head = ["false" if key == "false_successes" else key for key in formats]
    return Cells(head, [list(row) for row in zip(*columns, strict=True)])


def growth_cells(growth: DataFrame) -> Cells:
    """Noise by variant. A star marks a fit that left out censored medians."""
    rows: dict[str, list[str]] = collections.defaultdict(list)
    for noise, _, exponent, fitted, censored in growth.itertuples(index=False):
        if fitted + censored > 1:
            rows[noise].append(CENSORED if fitted < 2 else f"{exponent + 1e-9:.2f}" + "*" * bool(censored))
    head = ["noise", *map(printable, growth["variant"].unique())]
    return Cells(head, [[printable(noise), *cells] for noise, cells in rows.items()])


def warnings(rows: Rows) -> Iterator[str]:
    """The runs that are missing or failed."""
    status, messages = rows.runs["status"], rows.runs["message"]
    if missing := int((status == NOT_RUN).sum()):
        yield f"{missing:,} of {len(status):,} runs are not done and count as unsolved. Run the study again."
    faults = collections.Counter(pair for pair in zip(status, messages, strict=True) if pair[0] in FAILURES)
    for (kind, message), runs in faults.most_common(5):
        yield f"Failed ({kind}), {runs:,} of the runs: {printable(message)[:400]}"
    if len(faults) > 5:
        yield f"There are {len(faults) - 5:,} more kinds of failure; the table of runs has them all."


def as_text(cells: Cells) -> str:
    """Aligned columns. A leading noise column becomes headings, to fit a terminal."""
    grouped = cells.head[0] == "noise"
    rows = [row[grouped:] for row in (cells.head, *cells.body)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = ["<" if key in (*NAMES, "tol") else ">" for key in rows[0]]
    lines = ["  ".join(map("{:{}{}}".format, row, aligns, widths)) for row in rows]
    text, heading = [] if grouped else lines[:1], None
    for row, line in zip(cells.body, lines[1:], strict=True):
        if grouped and row[0] != heading:
            heading = row[0]
            text += [f"noise: {heading}", lines[0]] if not text else ["", f"noise: {heading}", lines[0]]
        text.append(line)
    return "\n".join(text)


def write_csv(table: DataFrame, path: Path) -> None:
    """Text is quoted, and what a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = []
    for key in table:
        column = table[key]
        columns.append((column.map(_inert) if key in (*NAMES, "message") else column).tolist())
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(table.columns)
        writer.writerows(zip(*columns, strict=True))


def _inert(text: str) -> str:
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
