"""What a study found."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

from sqpkit.errors import ConfigError
from sqpkit.study.reporting import gap_tables, gaps, statistics, tables
from sqpkit.study.reporting.run_arrays import Rows
from sqpkit.study.running import store

if TYPE_CHECKING:
    from pandas import DataFrame


class Results:
    """The latest grid in a store, read from the store's folder or file. ``str`` gives the summary table.

    It needs neither the study's file nor its plugins.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        file = Path(path) if Path(path).is_file() else Path(path, store.FILE_NAME)
        with store.opened(file, write=False) as kept:
            self._hold(file.parent, kept.read())

    def _hold(self, folder: Path, snapshot: store.Snapshot) -> None:
        self.folder = folder
        self._rows, self._references = Rows(snapshot.outline, snapshot.rows), snapshot.references
        self._at_budgets = bool(snapshot.outline.get("budgets"))

    def __repr__(self) -> str:
        return f"<Results of {self._rows.outline['name']}: {len(self._rows.runs['seed']):,} runs>"

    def __str__(self) -> str:
        setup = tables.setup(self._rows.outline)
        if self._at_budgets:
            notes = [*gap_tables.LEGEND.values(), *setup, *gap_tables.warnings(self._rows, self.runs)]
            return "\n".join([tables.as_text(gap_tables.summary_cells(self.summary())), "", *notes])
        cells = tables.summary_cells(self.summary())
        claims = [tables.ON_CLAIMS] if "claimed" in cells.head else []
        return "\n".join(
            [tables.as_text(cells), "", tables.ON_COSTS, *claims, *setup, *tables.warnings(self._rows)]
        )

    @functools.cached_property
    def runs(self) -> DataFrame:
        """A row for each run and tolerance. Where ``solved`` is false, the costs say where the run ended.

        At fixed budgets, a row for each run, with its ``gap``, ``violation`` and ``ratio`` to the floor.
        """
        if self._at_budgets:
            return gaps.by_run(self._rows, self._references)
        return self._rows.by_tolerance(self._rows.outline["reduction"])

    def summary(self, *, by_problem: bool = False) -> DataFrame:
        """By noise, tolerance and variant: shares solved, and medians with unsolved runs as infinite.

        At fixed budgets, by noise, budget and variant: medians of the gap and of its ratio to the floor.
        """
        if self._at_budgets:
            return gaps.by_problem(self.runs) if by_problem else gaps.summarise(self.runs)
        return statistics.summarise(self.runs, ["noise", "tol", *["problem"] * by_problem, "variant"])

    def growth(self) -> DataFrame:
        """For each noise and variant, the fitted exponent of the median stopping time in 1 / tolerance."""
        if self._at_budgets:
            raise ConfigError("a study at fixed budgets has no stopping times, so no growth; see summary()")
        return statistics.growth(self.summary())

    def report(self, output: str | os.PathLike[str] | None = None) -> Path:
        """Write the page, the figures and the tables, by default beside the store; return the page's path."""
        from sqpkit.study.reporting.report import write_report

        return write_report(self._rows, self.runs, self.folder if output is None else Path(output))


class StudyResults(Results):
    """Those of the grid that a study has just run. By now its store may show another study's."""

    def __init__(self, folder: Path, snapshot: store.Snapshot) -> None:
        self._hold(folder, snapshot)
