"""Assembling a variant into a method for one run."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from sqpkit.assembly.compatibility import check_problem, needs
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Limits, Run, name_of, with_inner
from sqpkit.engine.method import CheckedOracle, Method
from sqpkit.engine.result import Result
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.source import Hire, Tally
from sqpkit.problem.problem import Problem
from sqpkit.problem.sampled.sampler import ConstraintSampler, SampledFunctions

_TOL = 1e-3


def assemble(
    variant: Variant,
    problem: Problem,
    tol: float | None,
    seed: np.random.SeedSequence,
    limits: Limits,
    *,
    rtol: float | None = None,
    hire: Hire | None = None,
    earlier: Result | None = None,
) -> Method:
    """Fresh components, checked against the problem and started. Each hook point has its own generator."""
    parts: dict[str, Any] = variant.fresh()
    features, needed, tally = check_problem(parts, problem.traits), needs(parts), Tally()
    source = problem.objective.source(problem.dimension, tally)
    if hire is not None:
        source.spread(hire)
    rows = problem.sampled
    functions = SampledFunctions(rows, problem.objective, tally, hire) if rows else None
    oracle = CheckedOracle(parts["oracle"][0])
    same_oracle = earlier and earlier.variant.get("oracle", {}).get("name") == name_of(parts["oracle"][0])
    memory = earlier.memory if earlier and same_oracle else {}
    outers = [outer for part in parts.values() for outer in part]
    for outer, stream in zip(outers, seed.spawn(len(outers)), strict=True):
        rng = np.random.default_rng(stream)
        sampler = Sampler(source, rng)
        run = Run(
            dimension=problem.dimension,
            tol=_TOL if tol is None else tol,
            bounds=problem.bounds,
            irreducible=problem.irreducible,
            limits=limits,
            features=features,
            needs=needed,
            rng=rng,
            sampler=sampler,
            constraint_sampler=ConstraintSampler(functions, sampler, rng) if functions else None,
            oracle=oracle,
            rtol=rtol,
            x0=problem.x0,
            memory=memory,
            tol_given=tol is not None,
        )
        for component in with_inner(outer):
            component.run = (
                attrs.evolve(run, truth=problem.truth()) if "problem:truth" in component.needs else run
            )
            component.start()
    stopping = parts.pop("stopping")
    singles = {slot: part[0] for slot, part in parts.items()}
    return Method(**singles, stopping=stopping, tally=tally, sampled=problem.sampled)
