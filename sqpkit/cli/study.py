"""The commands that run studies and report on them."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sqpkit.assembly.config import match_keys
from sqpkit.cli import bakery
from sqpkit.cli.arguments import Plugins, load_plugins, parse_settings
from sqpkit.study import Results, Study
from sqpkit.study.planning.settings import KEYS, read_settings
from sqpkit.study.reporting.run_arrays import NOT_RUN
from sqpkit.study.running import store
from sqpkit.study.running.scoring import FAILURES

_INTERRUPTED = 130

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="FOLDER", help="For the store and the report; sqpkit-results/NAME."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Worker processes; by default one a core. 0 runs in this process."),
]


def compare(
    study: Annotated[str, typer.Argument(help="A TOML file, or a bundled study (see: sqpkit list).")],
    *,
    quick: Annotated[bool, typer.Option("--quick", help="Apply the study's quick table.")] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Replace a key, as in seeds=2. Repeatable."),
    ] = None,
    plugins: Plugins = None,
    output: Output = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Repeat the runs that raised, timed out or crashed.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the grid; run and write nothing.")] = False,
) -> None:
    """Run a study and write its report.

    Runs already in the store are not repeated, so the same command continues a study that was cut short.
    """
    load_plugins(plugins)
    chosen = Study(study, quick=quick, **match_keys("key of a study:", parse_settings(settings), KEYS))
    if dry_run:
        print(f"{chosen}\nto do: {chosen.missing(output, retry_failed):,} runs")
    else:
        _run(chosen, output, workers=workers, client=scheduler, retry_failed=retry_failed)


def report(
    results: Annotated[
        str, typer.Argument(help="A study's output folder or store, or its name or TOML file.")
    ],
    *,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Where to write; by default beside the store."),
    ] = None,
) -> None:
    """Summarise a study's results and write its report.

    It also works on a study that is still running; missing runs count as unsolved.
    """
    path = Path(results)
    if path.suffix.lower() == ".toml":
        path = store.default_folder(read_settings(path, False, {})["name"])
    elif not path.exists() and path.name == results:
        path = store.default_folder(results)
    _show(Results(path), output)


def demo(*, output: Output = None, workers: Workers = None) -> None:
    """Solve a problem in its own units, then run a small study: sqpkit beside SciPy under noise."""
    bakery.show()
    _run(Study("demo"), output, workers=workers)


def _run(study: Study, output: Path | None, **how: Any) -> None:
    print(f"{study.name}: {len(study):,} runs. {study.grid.settings['description']}".strip(), flush=True)
    try:
        results = study.run(output, progress=True, **how)
    except KeyboardInterrupt:
        print("Interrupted. Finished runs are kept; the same command does the rest.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    _show(results, None)
    runs = results.runs
    if (runs["status"] == NOT_RUN).any() or runs["status"].isin(FAILURES).all():
        raise typer.Exit(1)


def _show(results: Results, output: Path | None) -> None:
    print(f"\n{results}\n", flush=True)
    print(f"Report: {results.report(output)}")
