"""One run, scored on the true residual."""

from __future__ import annotations

import contextlib
import copy
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpkit.assembly.catalog import Baseline, Claim
from sqpkit.assembly.compatibility import features
from sqpkit.assembly.local import located
from sqpkit.assembly.solve import solve
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Limits
from sqpkit.engine.journal import Iterate
from sqpkit.engine.records import Status
from sqpkit.errors import MissingExtra, NonFinite
from sqpkit.linalg.arrays import Array
from sqpkit.problem.points.point import Point
from sqpkit.problem.problem import Problem

FAILURES = ("error", "evaluation-failed", "timeout", "crashed")
"""The statuses of runs that ended by a fault."""
MISSING_EXTRA = "missing-extra"
"""No outcome of the run: it ends the study, and is not stored."""
BUDGET, REFERENCE = "budget", "reference"
"""The `Job.stop` of a run at a fixed budget, and of the search for a problem's optimum and floor."""

_CURVE_SPACING = 1.01


class Job(NamedTuple):
    """All that decides a run's outcome. The first three are digests of parts."""

    entrant: str
    subject: str
    noise: str
    seed: int
    stop: str
    tolerances: tuple[float, ...]
    reduction: float | None
    """Also stop once the residual is this share of the first."""
    limits: Limits


class Outcome(NamedTuple):
    """A finished run, as stored."""

    status: str
    message: str
    claimed: bool = False
    """Whether the solver itself reported success."""
    iterations: int = 0
    samples: int = 0
    seconds: float = 0.0
    residual: float = math.inf
    """The true residual of the point returned."""
    hits: bytes = b""
    """Doubles: the iteration and the samples at which each tolerance was first met, loosest first."""
    curve: bytes = b""
    """Doubles: iteration, samples and true residual, from the start, wherever the residual is a new low."""
    value: float | None = None
    """The true objective at the point returned. This and what follows is of runs at a fixed budget only."""
    violation: float | None = None
    """The 2-norm of what the constraints and bounds are missed by."""
    excess: bytes | None = None
    """Doubles: how far each constraint is above its upper limit, or (negative) below its lower."""
    at_start: bool | None = None

    @staticmethod
    def of(claim: Claim) -> Outcome:
        """What a baseline says, not yet scored."""
        status = "converged" if claim.success else "gave-up"
        return Outcome(status, claim.message, bool(claim.success), int(claim.nit), int(claim.samples))


class _Scorer:
    """Follows the iterates. In a run to the true stopping time it raises StopIteration there."""

    def __init__(self, problem: Problem, job: Job, second_order: bool) -> None:
        self._truth, self._job, self._second_order = problem.truth(), job, second_order
        self._last: object = None
        self._low, self._enough, self._next_row = math.inf, -math.inf, 0.0
        self.hits: list[tuple[int, int]] = []
        self.curve: list[tuple[int, int, float]] = []
        self.iterations = self.samples = 0
        self.reached: float | None = None
        """The residual at the true stopping time."""

    def residual(self, at: Point | Array) -> float:
        try:
            residual = self._truth.kkt(at) if isinstance(at, Point) or np.isfinite(at).all() else math.inf
        except NonFinite:
            return math.inf
        return residual if residual < math.inf else math.inf

    def final_residual(self, x: Array, *, claimed: bool) -> float:
        """A claimed success that breaks a sampled inequality is false, however small its residual."""
        residual = self.residual(x)
        return math.inf if claimed and residual < math.inf and not self._truth.feasible(x) else residual

    def see(self, at: Point | Array, iteration: int, samples: int) -> None:
        self.iterations, self.samples = iteration, samples
        if at is self._last and isinstance(at, Point):
            return
        self._last = at
        job, residual = self._job, self.residual(at)
        if not self.curve and job.reduction and residual < math.inf:
            self._enough = job.reduction * residual
        if residual < self._low or not self.curve:
            self._low = residual
            # Lows within 1% in iterations share a row, so a long run stores a short curve.
            if iteration < self._next_row:
                self.curve.pop()
            else:
                self._next_row = iteration * _CURVE_SPACING
            self.curve.append((iteration, samples, residual))
        if job.stop == "own":
            return
        waiting = job.tolerances[len(self.hits) :]
        if residual <= waiting[0] and self._truth.feasible(at):
            measure = max(residual, self._truth.negative_curvature(at)) if self._second_order else residual
            self.hits += [(iteration, samples) for tol in waiting if measure <= tol]
        if len(self.hits) == len(job.tolerances) or residual <= self._enough:
            self.reached = residual
            raise StopIteration


def run(solver: Variant | Baseline, problem: Problem, job: Job) -> Outcome:
    """Solve and score. An exception becomes the status "error"; what was reached before it stands."""
    began = time.process_time()
    second_order = isinstance(solver, Variant) and "step:second-order" in features(
        solver.parts, problem.traits
    )
    scorer = _Scorer(problem, job, second_order)
    try:
        with contextlib.suppress(StopIteration):
            scorer.see(problem.start(), 0, 0)
            if isinstance(solver, Variant):
                x, outcome = run_variant(
                    solver, problem, job, lambda at: scorer.see(at.point, at.nit, at.samples)
                )
            else:
                x, outcome = _run_baseline(solver, problem, job, scorer)
            outcome = outcome._replace(residual=scorer.final_residual(x, claimed=outcome.claimed))
        if scorer.reached is not None:
            message = "The true stopping time is reached."
            outcome = Outcome("reached", message, False, scorer.iterations, scorer.samples, 0, scorer.reached)
    except Exception as error:
        outcome = failure(error)._replace(iterations=scorer.iterations, samples=scorer.samples)
    if outcome.claimed and job.stop == "own" and outcome.residual <= job.tolerances[-1]:
        scorer.hits.append((outcome.iterations, outcome.samples))
    return outcome._replace(
        seconds=time.process_time() - began,
        hits=np.array(scorer.hits, dtype="<f8").tobytes(),
        curve=np.array(scorer.curve, dtype="<f8").tobytes(),
    )


def failure(error: BaseException) -> Outcome:
    if isinstance(error, MissingExtra):
        return Outcome(MISSING_EXTRA, str(error))
    return Outcome("error", located(error))


def run_variant(
    variant: Variant, problem: Problem, job: Job, callback: Callable[[Iterate], None] | None
) -> tuple[Array, Outcome]:
    """The point returned, and the outcome, not yet scored."""
    result = solve(
        problem,
        variant,
        tol=job.tolerances[-1],
        seed=job.seed,
        callback=callback,
        progress=False,
        **job.limits._asdict(),
    )
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    message = result.message if result.error is None else failure(result.error).message
    samples = result.nfev + result.njev + result.nhev
    return result.x, Outcome(str(result.status), message, result.success, result.nit, samples)


def _run_baseline(baseline: Baseline, problem: Problem, job: Job, scorer: _Scorer) -> tuple[Array, Outcome]:
    def callback(x: Array, samples: int) -> None:
        if scorer.reached is not None:
            raise StopIteration
        scorer.see(x, scorer.iterations + 1, samples)

    claim = copy.deepcopy(baseline).solve(problem, job.tolerances[-1], job.seed, job.limits, callback)
    outcome = Outcome.of(claim)
    if scorer.reached is None:
        scorer.see(claim.x, max(outcome.iterations, scorer.iterations), outcome.samples)
    return claim.x, outcome
