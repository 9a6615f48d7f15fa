"""The commands, and what becomes of their errors."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import sqpkit
from sqpkit.assembly.local import located
from sqpkit.cli.check import check
from sqpkit.cli.listing import list_
from sqpkit.cli.scaffold import new_plugin
from sqpkit.cli.solve import solve
from sqpkit.cli.study import compare, demo, report
from sqpkit.problem.inputs import raised_by_user

_BAD_INPUT = 2

# Plain help is quicker than rich's, and nothing that a user typed can be taken for markup.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    add_completion=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (demo, solve, compare, report, list_, check, new_plugin):
    _summary = (_command.__doc__ or "").strip().splitlines()[0]
    app.command(_command.__name__.strip("_").replace("_", "-"), short_help=_summary)(_command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"sqpkit {sqpkit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Stochastic SQP: minimise a sampled objective under constraints.

    Exit codes: 0 success, 1 the run or check failed, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot encode must not cost a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(None if arguments is None else list(arguments), prog_name="sqpkit")
        except SystemExit as done:
            return done.code if isinstance(done.code, int) else 1
        except sqpkit.SqpkitError as error:
            return _refuse(str(error))
        except Exception as error:
            if raised_by_user(error):
                return _refuse(f"a function of the problem raised {located(error)}")
            if isinstance(error, OSError) and error.filename:
                return _refuse(f"{error.filename}: {error.strerror}")
            # A bug in a component: its author needs the traceback.
            raise
    return 0


def _refuse(message: str) -> int:
    sys.stdout.flush()
    print(f"Error: {message}", file=sys.stderr)
    return _BAD_INPUT


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
