"""A study: read, checked, and run until nothing is missing."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sqpkit.assembly.config import coerce
from sqpkit.assembly.local import noting_folders
from sqpkit.errors import ConfigError, MissingExtra
from sqpkit.study.planning.grid import Grid
from sqpkit.study.planning.settings import blaming, find_file, read_settings
from sqpkit.study.results import Results, StudyResults
from sqpkit.study.running import cluster, local, store
from sqpkit.study.running.scoring import FAILURES, MISSING_EXTRA, REFERENCE

_BUDGETS = ("max_iter", "max_samples", "max_time", "timeout")


class Study:
    """Variants x problems x noise x tolerances or budgets x seeds, checked when made.

    ``source`` is a TOML file, a bundled study's name, or a mapping of the same shape. ``quick`` applies its
    quick table. Keywords replace the file's keys. ``str`` shows the grid, and ``len`` counts its runs.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        *,
        quick: bool = False,
        **changes: Any,
    ) -> None:
        origin = source if isinstance(source, Mapping) else {} if source is None else find_file(source)
        settings = read_settings(origin, quick, changes)
        self._file, self._working_folder = origin if isinstance(origin, Path) else None, Path.cwd()
        self._load(settings)

    def _load(self, settings: Mapping[str, Any]) -> None:
        with blaming(self._file), noting_folders() as editions:
            self.grid = Grid(settings, Path() if self._file is None else self._file.parent)
        self._editions = editions

    def _current(self) -> Grid:
        """The grid, loaded again if one of the user's files has changed since it was."""
        if any(folder.refresh() != edition for folder, edition in self._editions.items()):
            with contextlib.chdir(self._working_folder):
                self._load(self.grid.settings)
        return self.grid

    @property
    def name(self) -> str:
        return str(self.grid.settings["name"])

    def __len__(self) -> int:
        return self.grid.size

    def __repr__(self) -> str:
        return f"<Study {self.name}: {len(self):,} runs>"

    def __str__(self) -> str:
        grid, settings = self.grid, self.grid.settings
        budgets = [f"{key} {settings[key]:,}" for key in _BUDGETS if settings[key] is not None]
        tolerant = any(entrant.stop != "budget" for entrant in grid.entrants)
        asked = (
            c.label + f": {', '.join(f'{tol:g}' for tol in c.tolerances)}" * tolerant for c in grid.conditions
        )
        fixed = [f"budgets ({len(grid.budgets)})", *(f"  {budget.label}" for budget in grid.budgets)]
        lines = [
            f"{self.name}: {len(self):,} runs",
            f"variants ({len(grid.entrants)}), and where they stop",
            *(f"  {entrant.title}: {entrant.stop}" for entrant in grid.entrants),
            f"problems ({len(grid.subjects)})",
            f"  {', '.join(subject.name for subject in grid.subjects)}",
            f"noise ({len(grid.conditions)})" + ", and its tolerances" * tolerant,
            *(f"  {line}" for line in asked),
            *(fixed if grid.budgets else ()),
            f"seeds ({settings['seeds']}), from {settings['first_seed']}",
            f"limits: {', '.join(budgets) or 'none'}",
        ]
        return "\n".join(lines)

    def run(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        workers: int | None = None,
        client: Any = None,
        retry_failed: bool = False,
        progress: bool = False,
    ) -> Results:
        """Do the runs that the store in the folder ``output`` lacks; by default ``sqpkit-results/<name>``.

        workers
            How many worker processes; by default one a core. With 0 the runs happen in this process, where
            nothing ends one that hangs.
        client
            A Dask client, or a scheduler's address, to run on instead.
        retry_failed
            Also repeat the runs that raised, timed out or crashed.
        progress
            Show a progress bar.
        """
        workers = coerce(workers, int | None, "workers")
        if workers is not None and (workers < 0 or client is not None):
            fault = "must not be negative" if workers < 0 else "is for local runs; a cluster has its own"
            raise ConfigError(f"workers {fault}")
        grid, timeout = self._current(), self.grid.settings["timeout"]
        path = self.folder(output) / store.FILE_NAME
        parts, cells, every = grid.plan()
        with store.opened(path, write=True) as kept:
            kept.plan(grid.outline(), cells, parts)
            finished = kept.finished(timeout, retry_failed)
            jobs = {key: job for key, job in every.items() if key not in finished}
            if jobs:
                work = local.Work(jobs, {part.digest: part for part in parts}, timeout)
                with (
                    contextlib.closing(_answers(work, workers, client)) as answers,
                    _bar(
                        len(cells), len(cells) - sum(job.stop != REFERENCE for job in jobs.values()), progress
                    ) as advance,
                ):
                    for key, (outcome, versions) in answers:
                        if outcome is not None and outcome.status == MISSING_EXTRA:
                            raise MissingExtra(outcome.message)
                        if outcome is not None:
                            kept.add(key, jobs[key], outcome, versions)
                        if outcome is not None and jobs[key].stop != REFERENCE:
                            advance(outcome.status in FAILURES)
            return StudyResults(path.parent, kept.conclude(grid.outline(), cells))

    def folder(self, output: str | os.PathLike[str] | None) -> Path:
        return store.default_folder(self.name) if output is None else Path(output)

    def missing(self, output: str | os.PathLike[str] | None, retry_failed: bool) -> int:
        """How many runs `run` would do."""
        path, finished = self.folder(output) / store.FILE_NAME, set()
        if path.is_file():
            with store.opened(path, write=False) as kept:
                finished = kept.finished(self.grid.settings["timeout"], retry_failed)
        return len({cell.key for cell in self._current().plan().cells} - finished)


def _answers(work: local.Work, workers: int | None, client: Any) -> local.Answers:
    if client is not None:
        return cluster.run_on_cluster(work, client)
    return local.run_here(work) if workers == 0 else local.run_on_workers(work, workers or local.cores())


@contextlib.contextmanager
def _bar(total: int, done: int, shown: bool) -> Iterator[Callable[[bool], None]]:
    """Gives a function to call after each run, with whether it failed."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "runs, {task.fields[failed]} failed,",
        progress.TimeElapsedColumn(),
        "spent,",
        progress.TimeRemainingColumn(),
        "left",
    )
    # Runs differ in length by orders of magnitude, so the speed is taken over a long period.
    bar = progress.Progress(
        *columns,
        console=Console(stderr=True),
        disable=not shown,
        refresh_per_second=2,
        speed_estimate_period=3600,
    )
    task, failures = bar.add_task("", total=total, completed=done, failed=0), 0

    def advance(failed: bool) -> None:
        nonlocal failures
        failures += failed
        bar.update(task, advance=1, failed=failures)

    with bar if shown else contextlib.nullcontext():
        yield advance
