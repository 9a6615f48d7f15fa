"""`minimize` and `solve`."""

from __future__ import annotations

import contextlib
import math
import os
import secrets
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from sqpkit.assembly.build import assemble
from sqpkit.assembly.config import coerce
from sqpkit.assembly.registry import registry
from sqpkit.assembly.scipy_options import with_options
from sqpkit.assembly.variant import Variant
from sqpkit.engine import log
from sqpkit.engine.component import Limits
from sqpkit.engine.driver import Driver, Observers
from sqpkit.engine.history import Iterate
from sqpkit.engine.progress import Progress, line_for
from sqpkit.engine.result import Result
from sqpkit.errors import ConfigError, ProblemError
from sqpkit.problem.inputs import check_callable
from sqpkit.problem.objective.source import Hire, Objective
from sqpkit.problem.problem import Problem

MethodLike: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any]"
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


def minimize(
    fun: Objective | Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    method: MethodLike | None = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    seed: Seed = None,
    max_iter: int | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    verbose: bool = False,
    resume: Result | None = None,
    workers: Any = None,
    progress: bool | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise an objective that may be noisy, under exact or sampled constraints.

    ``fun`` is an `Expectation`, a `FiniteSum`, or a plain callable of which one call is one sample.
    ``args``, ``jac``, ``hess``, ``hessp``, ``bounds``, ``constraints`` and ``options`` are as in
    ``scipy.optimize.minimize``; missing derivatives are differenced. ``constraints`` also takes
    `SampledConstraint` and `ChanceConstraint`. See `solve` for the rest.
    """
    problem = Problem(
        fun, x0, args=args, jac=jac, hess=hess, hessp=hessp, bounds=bounds, constraints=constraints
    )
    keywords: dict[str, Any] = {
        "method": method,
        "tol": tol,
        "rtol": rtol,
        "seed": seed,
        "max_iter": max_iter,
        "max_samples": max_samples,
        "max_time": max_time,
        "callback": callback,
        "verbose": verbose,
        "resume": resume,
        "workers": workers,
        "progress": progress,
    }
    return solve(problem, **(keywords if options is None else with_options(keywords, options)))


def solve(
    problem: Problem,
    method: MethodLike | None = "auto",
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seed: Seed = None,
    max_iter: int | None = None,
    max_samples: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    verbose: bool = False,
    resume: Result | None = None,
    workers: Any = None,
    progress: bool | None = None,
) -> Result:
    """Solve a `Problem`.

    method
        A preset's name, a TOML file, a mapping of the same shape, or a `Variant`.
    tol
        The bound on the 2-norm of the KKT residual that ``success`` vouches for.
    rtol
        A tolerance without units: the share of the attainable decrease that may remain. With neither, tol
        is 1e-3; `auto` also asks for a small rtol, and settles for that where tol is out of reach.
    seed
        The same seed gives the same run, bit for bit, if the objective uses only the generator it is given.
    max_iter, max_samples, max_time
        Budgets for this call, in iterations, samples evaluated and seconds; by default the variant's.
    callback
        Called with an `Iterate` after every iteration. Raising StopIteration ends the run.
    verbose
        Print an iteration log.
    resume
        An earlier result to continue from, on fresh samples. Its counts, history and estimates carry on.
    workers
        Evaluate samples side by side: on so many processes (-1 for every core), on a ``concurrent.futures``
        executor, or on a Dask client or scheduler's address.
    progress
        Whether a solve of more than a few seconds shows how it is going; by default, on a terminal or in a
        notebook.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"solve takes a sqpkit.Problem, but got {problem!r:.80}; for a function use minimize"
        )
    check_callable(callback, "callback", optional=True)
    # None is what wrappers around SciPy pass on for its defaults.
    variant = Variant.of("auto" if method is None else method)
    tol = _tolerance(tol, "tol", math.inf, "finite")
    rtol = _tolerance(rtol, "rtol", 1, "under 1")
    limits = Limits(_limit(max_iter, int, "max_iter"), _limit(max_samples, int, "max_samples"))
    limits = limits._replace(max_time=_limit(max_time, float, "max_time"))
    if resume is not None and not (isinstance(resume, Result) and resume.x.shape == problem.x0.shape):
        raise ConfigError(f"resume must be a Result of a problem with {problem.dimension} variables")
    entropy = _entropy(resume.seed if resume and seed is None else seed)
    # A continued run must not meet the samples that chose its start.
    leg = (resume.nit, resume.nfev + resume.njev + resume.nhev) if resume else ()
    streams = np.random.SeedSequence(entropy, spawn_key=leg)
    line = line_for(None if progress is None else coerce(progress, bool, "progress"))
    with contextlib.ExitStack() as run:
        hire = None if workers is None else run.enter_context(_hiring(workers, streams))
        assembled = assemble(variant, problem, tol, streams, limits, rtol=rtol, hire=hire, earlier=resume)
        observers = _observers(callback, verbose)
        if line is not None:
            display = Progress(line, assembled.tally, assembled.oracle.run.tol, limits.max_samples)
            _add(run.enter_context(display), observers)
        driver = Driver(assembled, observers, {"variant": variant, "seed": entropy}, resume)
        return driver.run(problem.start(resume.x if resume else None))


def _hiring(workers: Any, streams: np.random.SeedSequence) -> contextlib.AbstractContextManager[Hire | None]:
    from sqpkit.problem.workers.crew import hiring

    return hiring(workers, int(streams.generate_state(1, np.uint64)[0]))


def _add(display: Progress, observers: Observers) -> None:
    observers.start.append(display.observe)
    observers.iteration.append(display.observe)
    observers.end.insert(0, display.erase)


def _tolerance(value: Any, name: str, below: float, in_words: str) -> float | None:
    if value is None:
        return None
    tolerance = float(coerce(value, float, name))
    if not 0 < tolerance < below:
        raise ConfigError(f"{name} must be positive and {in_words}, but is {tolerance!r}")
    return tolerance


def _limit(value: Any, kind: type, name: str) -> Any:
    if value is None or (isinstance(value, float) and value == math.inf):
        return value
    limit = coerce(value, kind, name)
    if limit < 0:
        raise ConfigError(f"{name} must not be negative, but is {value!r}")
    return limit


def _entropy(seed: Seed) -> int:
    if seed is None:
        return secrets.randbits(48)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**48))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ConfigError(f"seed must be a whole number >= 0, a NumPy Generator or None, but is {seed!r}")
    return int(seed)


def _observers(callback: Callable[[Iterate], Any] | None, verbose: bool) -> Observers:
    listeners = registry().listeners
    return Observers(
        start=[log.start] * bool(verbose) + listeners("sqpkit_start", "state"),
        iteration=[log.iteration] * bool(verbose)
        + listeners("sqpkit_iteration", "state")
        + ([] if callback is None else [callback]),
        end=[log.end] * bool(verbose) + listeners("sqpkit_end", "result"),
    )
