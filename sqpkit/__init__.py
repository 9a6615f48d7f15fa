"""Stochastic SQP: minimise an objective that can only be sampled, under exact or sampled constraints.

To write a component see `sqpkit.plugin`; to compare methods, `sqpkit.study` and `sqpkit.testing`.
"""

from sqpkit.assembly.problems import load_problem, with_noise
from sqpkit.assembly.registry import load_plugin
from sqpkit.assembly.scipy_bridge import scipy_method
from sqpkit.assembly.solve import minimize, solve
from sqpkit.assembly.variant import Variant
from sqpkit.engine.history import Iterate
from sqpkit.engine.records import Status
from sqpkit.engine.result import Result
from sqpkit.errors import (
    ConfigError,
    MissingExtra,
    NoiseFloorWarning,
    PluginError,
    PluginWarning,
    ProblemError,
    SqpkitError,
)
from sqpkit.problem.adapters import from_jax, from_torch
from sqpkit.problem.objective.forms import Expectation, FiniteSum
from sqpkit.problem.objective.synthetic_noise import Irreducible
from sqpkit.problem.problem import Problem
from sqpkit.problem.sampled.forms import ChanceConstraint, SampledConstraint

__version__ = "0.1.0"

__all__ = [
    "ChanceConstraint",
    "ConfigError",
    "Expectation",
    "FiniteSum",
    "Irreducible",
    "Iterate",
    "MissingExtra",
    "NoiseFloorWarning",
    "PluginError",
    "PluginWarning",
    "Problem",
    "ProblemError",
    "Result",
    "SampledConstraint",
    "SqpkitError",
    "Status",
    "Variant",
    "from_jax",
    "from_torch",
    "load_plugin",
    "load_problem",
    "minimize",
    "scipy_method",
    "solve",
    "with_noise",
]
