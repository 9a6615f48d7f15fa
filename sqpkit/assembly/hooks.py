"""The pluggy hooks. A plugin is a module that implements any of them, marked with `hookimpl`."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeVar

import pluggy

from sqpkit.assembly.catalog import Baseline, NoiseLaw, ProblemSet
from sqpkit.engine.choices import Estimator, SampleSize, SubproblemSolver
from sqpkit.engine.component import Component
from sqpkit.engine.contracts import (
    AcceptanceTest,
    HessianStrategy,
    Oracle,
    RadiusPolicy,
    StepComputer,
    StoppingRule,
)
from sqpkit.engine.history import Iterate
from sqpkit.engine.result import Result
from sqpkit.errors import ConfigError

hookimpl = pluggy.HookimplMarker("sqpkit")
hookspec = pluggy.HookspecMarker("sqpkit")

C = TypeVar("C", bound=Component)


class Kind(NamedTuple):
    """A kind of component: the hook that offers them and the contract they keep."""

    hook: str
    contract: type[Component]


KINDS = {
    "oracle": Kind("sqpkit_oracles", Oracle),
    "hessian": Kind("sqpkit_hessians", HessianStrategy),
    "step": Kind("sqpkit_steps", StepComputer),
    "acceptance": Kind("sqpkit_acceptance_tests", AcceptanceTest),
    "radius": Kind("sqpkit_radius_policies", RadiusPolicy),
    "stopping": Kind("sqpkit_stopping_rules", StoppingRule),
    "estimator": Kind("sqpkit_estimators", Estimator),
    "sample-size": Kind("sqpkit_sample_sizes", SampleSize),
    "subproblem": Kind("sqpkit_subproblem_solvers", SubproblemSolver),
    "noise": Kind("sqpkit_noise_laws", NoiseLaw),
    "problems": Kind("sqpkit_problem_sets", ProblemSet),
    "baseline": Kind("sqpkit_baselines", Baseline),
}
SLOTS = tuple(KINDS)[:6]
"""The hook points of the engine."""


class Specs:
    """Each component hook is called once, on first use, and returns classes that have a ``name``."""

    @hookspec
    def sqpkit_oracles(self) -> Iterable[type[Oracle]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_hessians(self) -> Iterable[type[HessianStrategy]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_steps(self) -> Iterable[type[StepComputer]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_acceptance_tests(self) -> Iterable[type[AcceptanceTest]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_radius_policies(self) -> Iterable[type[RadiusPolicy]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_stopping_rules(self) -> Iterable[type[StoppingRule]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_estimators(self) -> Iterable[type[Estimator]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_sample_sizes(self) -> Iterable[type[SampleSize]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_subproblem_solvers(self) -> Iterable[type[SubproblemSolver]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_noise_laws(self) -> Iterable[type[NoiseLaw]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_problem_sets(self) -> Iterable[type[ProblemSet]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_baselines(self) -> Iterable[type[Baseline]]:
        raise NotImplementedError

    @hookspec
    def sqpkit_presets(self) -> Iterable[Path]:
        """TOML files of variants, each known by its file's stem."""
        raise NotImplementedError

    @hookspec
    def sqpkit_studies(self) -> Iterable[Path]:
        """TOML files of studies, each known by its file's stem."""
        raise NotImplementedError

    @hookspec
    def sqpkit_start(self, state: Iterate) -> None:
        """Called at the start of every run, once the first estimates are made."""

    @hookspec
    def sqpkit_iteration(self, state: Iterate) -> None:
        """Called after every iteration, accepted or not."""

    @hookspec
    def sqpkit_end(self, result: Result) -> None:
        """Called with the result of every run."""


def discover(where: ModuleType | str, contract: type[C]) -> list[type[C]]:
    """The concrete, named subclasses of ``contract`` defined in a module, or anywhere in a package."""
    return [cls for cls in named_classes(where, contract) if not inspect.isabstract(cls)]


def named_classes(where: ModuleType | str, contract: type[C]) -> list[type[C]]:
    """Like `discover`, but with incomplete classes too, so that using one says what it lacks."""
    root = importlib.import_module(where) if isinstance(where, str) else where
    inner = pkgutil.walk_packages(getattr(root, "__path__", []), f"{root.__name__}.")
    modules = [root, *(importlib.import_module(entry.name) for entry in inner)]
    found = (
        cls
        for module in modules
        for cls in vars(module).values()
        if isinstance(cls, type) and cls.__module__ == module.__name__ and issubclass(cls, contract)
    )
    return [cls for cls in dict.fromkeys(found) if "name" in vars(cls)]


def kind_of(component: object) -> str:
    """The kind whose contract a class or an instance keeps."""
    cls = component if isinstance(component, type) else type(component)
    for kind, (_, contract) in KINDS.items():
        if issubclass(cls, contract):
            return kind
    contracts = ", ".join(contract.__name__ for _, contract in KINDS.values())
    raise ConfigError(f"{component!r:.80} is not a component: it must derive from one of {contracts}")
