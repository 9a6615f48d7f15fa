"""Measuring how often an oracle is as accurate as Definitions 3.1 to 3.3 of Fang, Lavaei and Na ask."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from sqpkit.assembly.build import assemble
from sqpkit.assembly.config import coerce
from sqpkit.assembly.problems import load_problem, with_noise
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Limits, name_of
from sqpkit.engine.contracts import Oracle
from sqpkit.engine.method import Method
from sqpkit.engine.state import State
from sqpkit.errors import ConfigError, NoiseFloorWarning, NonFinite, ProblemError
from sqpkit.linalg.arrays import Array, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.points.point import Point
from sqpkit.problem.problem import Problem
from sqpkit.problem.truth import Truth

_SIGNIFICANCE = 1e-3
# The paper's settings (section 5.1), for an oracle that has no options of these names.
_PROMISES = {"kappa_f": 0.05, "kappa_g": 0.05, "kappa_h": 0.05, "failure": 0.1}


class AuditRow(NamedTuple):
    """One accuracy event at one radius."""

    estimate: str
    """One of "value", "difference", "gradient" and "hessian"."""
    radius: float
    allowed: float
    """The largest error that the event allows."""
    mean_error: float
    samples: int
    """The median sample size."""
    share: float
    """How often the error was within `allowed`."""
    promised: float
    """The share promised (1 - p)."""
    passed: bool
    """False if an oracle that keeps the promise would fall this short less than once in 1000 audits."""


@attrs.frozen
class Audit:
    """What `audit_oracle` found. Print it for a table."""

    oracle: str
    problem: str
    repeats: int
    rows: tuple[AuditRow, ...]

    @property
    def passed(self) -> bool:
        """Whether no share is clearly under its promise."""
        return all(row.passed for row in self.rows)

    def __str__(self) -> str:
        lines = [
            f"Oracle {self.oracle!r} on {self.problem}, {self.repeats} estimates a row",
            f"{'estimate':<10}{'radius':>9}{'allowed':>10}{'mean error':>12}{'samples':>10}{'met':>8}"
            "  promised",
        ]
        lines += [
            f"{row.estimate:<10}{row.radius:>9.3g}{row.allowed:>10.2e}{row.mean_error:>12.2e}"
            f"{row.samples:>10,}{row.share:>8.1%}{row.promised:>10.1%}{'' if row.passed else '  short'}"
            for row in self.rows
        ]
        return "\n".join(lines)


def audit_oracle(
    oracle: Any = "sample-average",
    problem: Problem | None = None,
    *,
    radii: Iterable[float] = (5.0, 2.0, 1.0, 0.1),
    order: Literal[1, 2] = 1,
    repeats: int = 200,
    seed: int = 0,
) -> Audit:
    """Compare ``repeats`` independent estimates at each radius with the truth, at the problem's start.

    ``oracle`` is a name, a table, a class or an instance. ``problem`` must have true values; the default is
    HS7 under normal noise. ``order`` 2 asks for the accuracy that second-order points need. The oracle's
    options ``kappa_f``, ``kappa_g``, ``kappa_h`` and ``failure`` state its promise; without them it is held
    to the paper's settings.
    """
    radii = [coerce(one, float, "a radius") for one in (radii if isinstance(radii, Iterable) else [radii])]
    if not radii or not all(0 < radius < 1e100 for radius in radii):
        raise ConfigError(f"radii must be one or more positive, finite numbers, but are {radii}")
    if coerce(repeats, int, "repeats") < 1 or order not in (1, 2):
        raise ConfigError(f"repeats must be at least 1 and order 1 or 2, but they are {repeats} and {order}")
    problem = with_noise(load_problem("HS7")) if problem is None else problem
    if not isinstance(problem, Problem):
        raise ProblemError(f"the audit takes a sqpkit.Problem, but got {problem!r:.80}")
    truth = problem.truth()
    curvature = "identity" if order == 1 else "oracle"
    variant = Variant("tr-ssqp", oracle=oracle, hessian=curvature, step={"order": order})
    seeds = np.random.SeedSequence(seed)
    rows = []
    for radius in radii:
        trials = []
        for stream in seeds.spawn(repeats):
            # A new oracle each time: one that pools its samples must not carry them over.
            with warnings.catch_warnings(action="ignore", category=NoiseFloorWarning):
                method = assemble(variant, problem, 1e-3, stream, Limits())
            trials.append(_errors(method, problem.start(), radius, truth))
        for estimate in trials[0]:
            rows.append(_row(method.oracle, estimate, radius, order, [trial[estimate] for trial in trials]))
    return Audit(name_of(method.oracle), problem.name or "a problem without a name", repeats, tuple(rows))


def _errors(method: Method, point: Point, radius: float, truth: Truth) -> dict[str, tuple[float, int]]:
    """The error and the sample size of each kind of estimate, in one iteration from ``point``."""
    oracle, state = method.oracle, State(point)
    state.radius = radius
    method.assess(state)
    there = copy.copy(state)
    there.point, exact_there = _trial(point, method.step.compute(state).vector, truth)
    exact = truth.value(point.x)
    value, value_there, change = (
        oracle.value(state),
        oracle.value(there),
        oracle.difference(state, there.point),
    )
    errors = {
        "value": (max(abs(value.value - exact), abs(value_there.value - exact_there)), value.samples),
        "difference": (abs(change.value - (exact_there - exact)), change.samples),
        "gradient": (norm(state.gradient.value - truth.gradient(point.x)), state.gradient.samples),
    }
    if "oracle:hessian" in oracle.run.features:
        hessian = oracle.hessian(state)
        estimated, true = Curvature.of(hessian.value), truth.hessian(point.x)
        if "problem:dense" in oracle.run.features:
            miss = Curvature(estimated.dense() - true.dense())
        else:
            miss = Curvature(lambda vector: estimated @ vector - true @ vector, true.size)
        errors["hessian"] = miss.norm, hessian.samples
    return errors


def _trial(point: Point, step: Array, truth: Truth) -> tuple[Point, float]:
    """The point that the step leads to, and its value; nearer if the problem is not finite there."""
    while True:
        try:
            trial = point.move(step)
            return trial, truth.value(trial.x)
        except NonFinite:
            if not step.any():
                raise
            step = step / 2


def _row(
    oracle: Oracle, estimate: str, radius: float, order: int, trials: Sequence[tuple[float, int]]
) -> AuditRow:
    from scipy.special import bdtr

    kappa_f, kappa_g, kappa_h, failure = (getattr(oracle, key, usual) for key, usual in _PROMISES.items())
    noise = oracle.irreducible
    value = noise.value + kappa_f * radius ** (order + 1)
    allowed = {
        "value": value,
        "difference": 2 * value,
        "gradient": noise.gradient + kappa_g * radius**order,
        "hessian": noise.hessian + kappa_h * radius,
    }[estimate]
    errors, sizes = np.array(trials, dtype=float).T
    met, count = int(np.count_nonzero(errors <= allowed)), len(trials)
    return AuditRow(
        estimate=estimate,
        radius=radius,
        allowed=allowed,
        mean_error=float(errors.mean()),
        samples=math.ceil(np.median(sizes)),
        share=met / count,
        promised=1 - failure,
        passed=bool(bdtr(met, count, 1 - failure) >= _SIGNIFICANCE),
    )
