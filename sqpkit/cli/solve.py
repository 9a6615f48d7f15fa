"""``sqpkit solve``."""

from __future__ import annotations

import contextlib
import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import sqpkit
from sqpkit.assembly.config import coerce, match_keys
from sqpkit.assembly.local import located
from sqpkit.cli.arguments import Plugins, load_plugins, parse_settings
from sqpkit.errors import ConfigError

_INTERRUPTED = 130
_PICTURES = (".png", ".pdf", ".svg")


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def solve(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="A name such as HS7, or file.py:name.")],
    method: Annotated[
        str | None, _option("NAME", "A preset or a TOML file. Default: auto.", "--method", "-m")
    ] = None,
    settings: Annotated[
        list[str] | None,
        _option("KEY=VALUE", "Change the method: hessian=sr1, radius.gamma=2. Repeatable.", "--set"),
    ] = None,
    plugins: Plugins = None,
    noise: Annotated[
        str | None, _option("LAW", "Add noise to an exact problem: normal, t2, pareto,shape=1.5, ...")
    ] = None,
    noise_scale: Annotated[float | None, _option("NUMBER", "The noise's scale. Default: 0.01.")] = None,
    irreducible: Annotated[
        str | None, _option("LEVELS", "Noise that sampling cannot remove: value=1e-4,gradient=0.01.")
    ] = None,
    tol: Annotated[
        float | None, _option("NUMBER", "The KKT residual to reach. Default: 1e-3, and a small gap.")
    ] = None,
    rtol: Annotated[
        float | None, _option("NUMBER", "The share of the attainable decrease that may remain.")
    ] = None,
    seed: Annotated[int | None, _option("N", "Repeats a run. Default: a fresh one, printed.")] = None,
    max_iter: Annotated[str | None, _option("N", "The most iterations.")] = None,
    max_samples: Annotated[str | None, _option("N", "The most samples, such as 1e6.")] = None,
    max_time: Annotated[float | None, _option("SECONDS", "The most time.")] = None,
    workers: Annotated[
        str | None, _option("N", "Processes that evaluate samples (-1: every core), or a Dask address.")
    ] = None,
    resume: Annotated[
        Path | None, _option("FILE", "Continue a saved result, by default with its method and tolerances.")
    ] = None,
    save: Annotated[Path | None, _option("FILE", "Save the result as JSON.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw the run: .png, .pdf or .svg.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print only the result, as JSON.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Leave out the iteration log.")] = False,
    no_progress: Annotated[bool, typer.Option("--no-progress", help="Leave out the progress line.")] = False,
) -> None:
    """Solve one problem.

    Exit codes: 0 solved, 1 not solved, 2 bad input, 130 interrupted.
    """
    _check_outputs(save, plot)
    keywords = {
        "max_iter": coerce(max_iter, int | None, "--max-iter"),
        "max_samples": coerce(max_samples, int | None, "--max-samples"),
        "max_time": max_time,
        "workers": workers if workers is None or ":" in workers else coerce(workers, int, "--workers"),
        "progress": False if no_progress else None,
    }
    # What a user's own code prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr if json else sys.stdout):
        load_plugins(plugins)
        earlier = sqpkit.Result.load(resume) if resume else None
        base = method or ({**earlier.variant, "name": "as saved"} if earlier else "auto")
        variant = sqpkit.Variant(sqpkit.Variant(base), **parse_settings(settings))
        loaded = _with_noise(sqpkit.load_problem(problem), noise, noise_scale, irreducible)
        if earlier and tol is None and rtol is None:
            tol, rtol = earlier.tolerances.get("tol"), earlier.tolerances.get("rtol")
        verbose = not (json or quiet)
        if verbose:
            sizes = f"variables {loaded.dimension}, constraints {loaded.constraints.size}"
            print(f"{loaded.name}: {sizes}, method {variant.name}")
        try:
            result = sqpkit.solve(
                loaded, variant, tol=tol, rtol=rtol, seed=seed, verbose=verbose, resume=earlier, **keywords
            )
        except Exception as error:
            if save and isinstance(partial := getattr(error, "result", None), sqpkit.Result):
                partial.save(save)
                print(f"The run so far is saved in {save}.", file=sys.stderr)
            raise
    if save:
        result.save(save)
    print(result.to_json() if json else _summary(result, save, logged=verbose), flush=True)
    if result.error is not None:
        print(f"A function of the problem raised {located(result.error)}", file=sys.stderr)
    if plot:
        plot.parent.mkdir(parents=True, exist_ok=True)
        result.plot(plot)
    if not result.success:
        raise typer.Exit(_INTERRUPTED if result.status is sqpkit.Status.INTERRUPTED else 1)


def _check_outputs(save: Path | None, plot: Path | None) -> None:
    """Refuse now what would otherwise fail after the run."""
    if plot and plot.suffix.lower() not in _PICTURES:
        raise ConfigError(f"--plot must end in one of {', '.join(_PICTURES)}, but is {str(plot)!r}")
    for path in filter(None, (save, plot)):
        folder = next(parent for parent in (*path.absolute().parents, Path(os.sep)) if parent.exists())
        if path.is_dir():
            raise ConfigError(f"cannot write {path}: it is a folder; name a file")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ConfigError(f"cannot write {path}: {folder} is not a folder that you may write to")


def _with_noise(
    problem: sqpkit.Problem, law: str | None, scale: float | None, irreducible: str | None
) -> sqpkit.Problem:
    if law is None and scale is None and irreducible is None:
        return problem
    name, *options = (law or "normal").split(",")
    given = parse_settings(irreducible.split(",") if irreducible else ())
    levels = match_keys("key of --irreducible:", given, ("value", "gradient", "hessian", "per_entry"))
    floor = {key: coerce(v, bool if key == "per_entry" else float, key) for key, v in levels.items()}
    return sqpkit.with_noise(
        problem,
        {**parse_settings(options), "name": name},
        scale=0.01 if scale is None else scale,
        irreducible=sqpkit.Irreducible(**floor),
    )


def _summary(result: sqpkit.Result, save: Path | None, *, logged: bool) -> str:
    lines = repr(result).splitlines()
    if logged:
        # The log's last line has said these.
        lines = ["", *(line for line in lines if not line.lstrip().startswith(("status:", "message:")))]
    if "resume=result" in result.message:
        how = f"add --resume {shlex.quote(str(save))}" if save else "use --save FILE and then --resume FILE"
        lines += ["", f"To continue a run from the command line, {how}."]
    return "\n".join(lines)
