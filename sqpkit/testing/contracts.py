"""Does a component keep its contract?"""

from __future__ import annotations

import functools
import itertools
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sqpkit.assembly.compatibility import Parts, check_problem
from sqpkit.assembly.config import canonical, match
from sqpkit.assembly.hooks import KINDS, kind_of
from sqpkit.assembly.local import located
from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from sqpkit.assembly.solve import MethodLike, solve
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Component, name_of
from sqpkit.errors import ConfigError, MissingExtra
from sqpkit.problem.problem import Problem
from sqpkit.testing.answers import CHECKS, FINITE, SHAPES
from sqpkit.testing.direct import CASES, STANDALONE
from sqpkit.testing.findings import Finding, Findings
from sqpkit.testing.partners import Partners
from sqpkit.testing.probes import EXACT, probes
from sqpkit.testing.watch import UNTOUCHED, Breach, Watched

RUNS, SEED, STATE = "runs without error", "same seed, same result", "no state across runs"

_ITERATIONS = 5
_EXACT_ITERATIONS = 12
"""Without noise iterations are cheap, and a run should get as far as converging."""
_SAMPLES = 100_000
_MOST_HOSTS = 6

Trial = Callable[[], list[Any]]
"""Exercises the component and returns its answers."""


def check_component(component: Any, *, kind: str | None = None, method: MethodLike | None = None) -> Findings:
    """Assert that a component keeps its contract, and return the table of checks.

    ``component`` is a name, a class, an instance, or a table of options with one of those under "name".
    ``kind`` is needed only for a name that several kinds share. The component runs on small problems of every
    form it fits, among installed partners that meet its needs; ``method`` is a variant to run it in instead.
    """
    __tracebackhide__ = True
    return examine(*resolve(component, kind), method).asserted()


def resolve(config: Any, kind: str | None) -> tuple[str, Component]:
    """The kind and the configured component."""
    chosen = config.get("name") if isinstance(config, Mapping) else config
    if kind is not None:
        kind = match("kind", kind, KINDS)
    elif not isinstance(chosen, str):
        kind = kind_of(chosen)
    else:
        kinds = [kind for kind in KINDS if canonical(chosen) in registry().table(kind)]
        if not kinds:
            raise registry().missing("component", chosen, (n for k in KINDS for n in registry().table(k)))
        if len(kinds) > 1:
            raise ConfigError(f"{chosen!r} is a name of several kinds; give the kind: {' or '.join(kinds)}")
        kind = kinds[0]
    return kind, configure(kind, config)


def examine(kind: str, component: Component, method: MethodLike | None = None) -> Findings:
    """Run the trials, then one for each problem again in reverse order, so that state left behind shows."""
    host = None if method is None else Variant.of(method)
    faults: dict[str, str] = {}
    shared, generators = _shared_state(component), _global_generators()
    try:
        trials = list(_trials(kind, component, host))
        for where, trial, answers in {entry[0]: entry for entry in reversed(trials)}.values():
            if _attempt(where, trial) != answers:
                faults = _unrepeatable(where, component, shared, generators)
        done = (
            f"on {'; '.join(dict.fromkeys(where for where, _, _ in trials))}"
            if kind not in STANDALONE
            else ""
        )
        complete = True
    except Breach as breach:
        faults, done, complete = {breach.check: str(breach)}, "", False
    checks = (RUNS, SHAPES, FINITE, UNTOUCHED, *CHECKS.get(kind, ()), SEED, STATE)
    rows = [
        Finding(check, "FAILED", faults[check])
        if check in faults
        else Finding(check, "ok", done if check == RUNS else "")
        for check in checks
        # A breach ends the trials, so nothing can be said of the other checks.
        if complete or check in faults
    ]
    return Findings(f"{kind} {name_of(component)!r}", tuple(rows))


def _trials(kind: str, component: Component, host: Variant | None) -> Iterator[tuple[str, Trial, list[Any]]]:
    """Each trial that calls the component, with where it ran and what it answered."""
    if kind in STANDALONE:
        trial: Trial = lambda: list(STANDALONE[kind](component))  # noqa: E731
        yield "direct calls", trial, _attempt("direct calls", trial)
        return
    partners, ran, refusals = Partners(kind, component, host), False, []
    for problem in probes():
        # Each host calls a component in its own way, so the first problem that fits meets them all.
        enough = 1 if ran else _MOST_HOSTS
        for parts in itertools.islice(partners.hosts(problem.traits), 2 if ran else _MOST_HOSTS):
            trial = functools.partial(_run, parts, kind, type(component), problem)
            try:
                answers = _attempt(problem.name, trial)
            except ConfigError as refusal:
                refusals.append(str(refusal))
                continue
            if answers:
                yield problem.name, trial, answers
                ran, enough = True, enough - 1
            if not enough:
                break
    if not ran:
        for parts, _, _ in itertools.islice(partners.placements(), 1):
            try:
                check_problem(parts, probes()[0].traits)
            except ConfigError as refusal:
                refusals.append(str(refusal))
        cause = refusals[0] if refusals else "No component in it takes one of this kind and calls it."
        raise Breach(RUNS, f"no variant was found that runs it. {cause} Give one as the method.")


def _run(parts: Parts, kind: str, cls: type[Component], problem: Problem) -> list[Any]:
    variant = Watched(parts, kind, cls, problem)
    iterations = _EXACT_ITERATIONS if problem.name == EXACT else _ITERATIONS
    result = solve(
        problem, variant, tol=1e-2, seed=0, max_iter=iterations, max_samples=_SAMPLES, progress=False
    )
    if result.error is not None:
        raise result.error
    if variant.latest and kind in CASES:
        component, arguments = variant.latest
        component.run.sampler.tally.limit = np.inf
        CASES[kind](component, arguments)
    variant.finish()
    return variant.transcript


def _attempt(where: str, trial: Trial) -> list[Any]:
    try:
        return trial()
    except Breach as breach:
        raise Breach(breach.check, f"{breach} (on {where})") from None
    except MissingExtra:
        raise
    except Exception as error:
        # A refusal at assembly comes before any run, so it has no result.
        if isinstance(error, ConfigError) and where != "direct calls" and not hasattr(error, "result"):
            raise
        raise Breach(RUNS, f"{located(error)} (on {where})") from error


def _unrepeatable(
    where: str, component: Component, shared: dict[str, str], generators: str
) -> dict[str, str]:
    """The likeliest cause of answers that differ."""
    differs = f"a second run with the same seed gave other answers (on {where})"
    changed = [name for name, text in _shared_state(component).items() if text != shared.get(name)]
    if changed and generators == _global_generators():
        return {STATE: f"{differs}, and {changed[0]} outlives a run. Set run state on self, in start"}
    return {SEED: f"{differs}. Draw from the generator that it is given (self.run.rng), and from no other"}


def _shared_state(component: Component) -> dict[str, str]:
    """The plain data on the component's classes and in its module."""
    owners: list[Any] = [*type(component).__mro__, sys.modules.get(type(component).__module__)]
    return {
        f"{owner.__name__}.{name}": repr(value)
        for owner in filter(None, owners)
        for name, value in vars(owner).items()
        if not name.startswith("__") and isinstance(value, int | float | list | dict | set | np.ndarray)
    }


def _global_generators() -> str:
    legacy: Any = np.random.get_state()  # noqa: NPY002
    return repr((random.getstate(), legacy[1].tobytes(), legacy[2]))
