"""Problems by name, and synthetic noise on them."""

from __future__ import annotations

import contextlib
import copy
import math
from pathlib import Path
from typing import Any

import numpy as np

from sqpkit.assembly.catalog import NoiseLaw, ProblemSet
from sqpkit.assembly.config import coerce
from sqpkit.assembly.local import import_local, located
from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from sqpkit.engine.component import name_of
from sqpkit.errors import ConfigError, MissingExtra, PluginError, ProblemError, unknown
from sqpkit.problem.objective.synthetic_noise import Irreducible
from sqpkit.problem.problem import Problem


def load_problem(name: str) -> Problem:
    """A test problem such as "HS6", or a user's own as "file.py:name" or "module:name".

    The user's name is a `Problem`, or a function without arguments that returns one.
    """
    name = coerce(name, str, "a problem's name").strip()
    source, colon, attribute = name.rpartition(":")
    if name.lower().endswith(".py"):
        raise ConfigError(f"say which problem in the file is meant, as in {name}:problem")
    if colon:
        return _local_problem(source, attribute)
    sets: list[ProblemSet] = [
        configure("problems", entry.item) for entry in registry().table("problems").values()
    ]
    unsearched = ""
    for members in sorted(sets, key=lambda members: members.fallback):
        try:
            has_it = name in members
        except MissingExtra as error:
            has_it, unsearched = False, f"{unsearched} To look among more problems, {error}"
        if has_it:
            return _named(members.load(name), name)
    known: list[str] = []
    for members in sets:
        with contextlib.suppress(MissingExtra):
            known += members.names()
    hint = str(unknown("problem", name, known)).partition(" Valid names")[0]
    raise ConfigError(f"{hint} For your own problem, write file.py:name.{unsearched}")


def with_noise(
    problem: Problem,
    law: Any = "normal",
    *,
    scale: float = 0.01,
    irreducible: Irreducible | None = None,
    paired: bool = False,
    constraints: bool = False,
) -> Problem:
    """An exact problem with noise on every entry of each sample of its value, gradient and Hessian.

    ``law`` is a noise law's name or table, or a frozen SciPy distribution. ``irreducible`` adds errors with
    one random sign an estimate. With ``paired`` the noise is a function of a sample, as in an `Expectation`;
    otherwise every evaluation has its own. With ``constraints``, all but the bounds become sampled, with
    independent noise on their values and Jacobians. The exact problem stays behind `Problem.truth`.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"with_noise takes a sqpkit.Problem, but got {problem!r:.80}; for a name use load_problem first"
        )
    if not isinstance(irreducible, Irreducible | None):
        raise ConfigError(f"irreducible must be a sqpkit.Irreducible, but is {irreducible!r}")
    scale = coerce(scale, float, "the noise scale")
    if not 0 <= scale < math.inf:
        raise ConfigError(f"the noise scale must be finite and not negative, but is {scale!r}")
    config = {"name": "scipy", "distribution": law} if hasattr(law, "rvs") else law
    chosen, irreducible = _tried(configure("noise", config)), irreducible or Irreducible()
    biased = irreducible.value or irreducible.gradient or irreducible.hessian
    if coerce(paired, bool, "paired") and (biased or type(chosen).factor is not NoiseLaw.factor):
        raise ConfigError(
            "paired noise is a function of the sample alone, so it can be neither irreducible nor of a law "
            "whose scale varies with x; drop one of the two"
        )
    noisy = problem.noisy(chosen, scale, irreducible, paired=paired)
    return noisy.with_noisy_constraints(chosen, scale) if coerce(constraints, bool, "constraints") else noisy


def _tried(law: NoiseLaw) -> NoiseLaw:
    """One draw now, because in a run a law's fault would pass for the objective's."""
    shape = (2, 3)
    draws = law.draw(np.random.default_rng(0), shape)
    if not (isinstance(draws, np.ndarray) and draws.shape == shape) or np.isnan(draws).any():
        raise PluginError(
            f"noise {name_of(law)!r} returned {draws!r:.80}; expected an array of shape {shape} without NaN"
        )
    return law


def _local_problem(source: str, attribute: str) -> Problem:
    module = import_local(source)
    if not hasattr(module, attribute):
        offered = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        raise unknown(f"problem in {source}:", attribute, offered or (k for k in vars(module) if k[0] != "_"))
    found = getattr(module, attribute)
    try:
        problem = found() if callable(found) else found
    except Exception as error:
        raise ConfigError(f"calling {source}:{attribute} failed: {located(error)}") from error
    if not isinstance(problem, Problem):
        raise ConfigError(
            f"{source}:{attribute} must be a sqpkit.Problem or return one, but gave {problem!r:.80}"
        )
    return _named(problem, f"{Path(source).name}:{attribute}")


def _named(problem: Problem, name: str) -> Problem:
    problem = copy.copy(problem)
    problem.name = problem.name or name
    return problem
