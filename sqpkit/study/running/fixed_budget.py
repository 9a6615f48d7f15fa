"""One run at a fixed budget, scored on the true values at the point that it returns."""

from __future__ import annotations

import copy
import math
import time

import numpy as np

from sqpkit.assembly.catalog import Baseline
from sqpkit.assembly.variant import Variant
from sqpkit.errors import NonFinite, PluginError
from sqpkit.linalg.arrays import Array
from sqpkit.problem.problem import Problem
from sqpkit.study.running.scoring import Job, Outcome, run_variant


def run(solver: Variant | Baseline, problem: Problem, job: Job) -> Outcome:
    """Solve and score. Only the study may limit the iterations, so a solver's own limit is lifted."""
    began, budget = time.process_time(), job.limits.max_samples
    assert budget is not None
    limits = job.limits if job.limits.max_iter is not None else job.limits._replace(max_iter=budget)
    if isinstance(solver, Variant):
        x, outcome = run_variant(solver, problem, job._replace(limits=limits), None)
    else:
        claim = copy.deepcopy(solver).solve(problem, job.tolerances[-1], job.seed, limits, lambda x, n: None)
        x, outcome = np.asarray(claim.x, dtype=float), Outcome.of(claim)
    if outcome.samples > budget:
        raise PluginError(f"the solver took {outcome.samples:,} samples, and its budget was {budget:,}")
    return _scored(outcome._replace(seconds=time.process_time() - began), problem, x)


def _scored(outcome: Outcome, problem: Problem, x: Array) -> Outcome:
    """A point outside the bounds has the value of the nearest within them; the distance is a violation."""
    if not np.isfinite(x).all():
        return outcome
    truth = problem.truth()
    rows, box = truth.constraints, problem.bounds
    inside = box.clip(x)
    try:
        value, values, residual = truth.value(inside), rows.values(inside), truth.kkt(x)
    except NonFinite:
        return outcome
    excess = values - np.clip(values, rows.lower, rows.upper)
    return outcome._replace(
        residual=residual if residual < math.inf else math.inf,
        value=value,
        violation=math.hypot(*excess, *(x - inside)),
        excess=excess.astype("<f8").tobytes(),
        at_start=any(np.array_equal(x, start) for start in (problem.x0, box.inside(problem.x0))),
    )
