"""Everything a plugin needs: the contracts, the values they exchange, and the hook marker."""

from sqpkit.assembly.catalog import Baseline, Claim, NoiseLaw, ProblemSet
from sqpkit.assembly.hooks import discover, hookimpl
from sqpkit.engine.choices import Demand, Estimator, SampleSize, SubproblemSolver
from sqpkit.engine.component import Component, Limits, Run, choice, option
from sqpkit.engine.constraint_check import ConstraintCheck
from sqpkit.engine.contracts import (
    AcceptanceTest,
    HessianStrategy,
    Oracle,
    RadiusPolicy,
    StepComputer,
    StoppingRule,
)
from sqpkit.engine.records import Ending, Estimate, Step, Verdict
from sqpkit.engine.state import State
from sqpkit.engine.uncertainty import Uncertainty
from sqpkit.errors import BudgetSpent, NonFinite, require
from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.linalg.geometry import Geometry
from sqpkit.linalg.tangent import TangentSpace
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.finite_differences import directional_pair, stencil
from sqpkit.problem.objective.batch import Batch
from sqpkit.problem.objective.sampler import Draws, Sampler
from sqpkit.problem.points.point import Point
from sqpkit.problem.sampled.rows import ConstraintEstimate
from sqpkit.problem.sampled.sampler import ConstraintSampler
from sqpkit.problem.sampled.source import SampleSource

__all__ = [
    "AcceptanceTest",
    "Array",
    "Baseline",
    "Batch",
    "Box",
    "BudgetSpent",
    "Claim",
    "Component",
    "ConstraintCheck",
    "ConstraintEstimate",
    "ConstraintSampler",
    "Curvature",
    "Demand",
    "Draws",
    "Ending",
    "Estimate",
    "Estimator",
    "Geometry",
    "HessianStrategy",
    "Limits",
    "NoiseLaw",
    "NonFinite",
    "Oracle",
    "Point",
    "ProblemSet",
    "RadiusPolicy",
    "Run",
    "SampleSize",
    "SampleSource",
    "Sampler",
    "State",
    "Step",
    "StepComputer",
    "StoppingRule",
    "SubproblemSolver",
    "TangentSpace",
    "Uncertainty",
    "Verdict",
    "choice",
    "directional_pair",
    "discover",
    "hookimpl",
    "norm",
    "option",
    "require",
    "stencil",
]
