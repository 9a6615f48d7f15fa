"""The values that components hand to the engine and to each other."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import Any

import attrs

from sqpkit.engine.uncertainty import Uncertainty
from sqpkit.errors import unknown
from sqpkit.linalg.arrays import Array


@attrs.define(eq=False)
class Estimate:
    """An oracle's answer."""

    value: Any
    """A float, a vector, a matrix or a `Curvature`."""
    error: float = math.nan
    """The standard error (for an array, the root of the summed variances); NaN if it was not measured."""
    samples: int = 0
    """The sample size behind it."""
    cumulative: bool = False
    """Whether it includes what earlier estimates knew. A run then returns its last iterate, as the best."""
    uncertainty: Callable[[], Uncertainty] | None = None
    """For a gradient: gives its error's covariance, for the result's error bars. Called only if needed."""


@attrs.define(eq=False)
class Step:
    """A trial step, in working coordinates."""

    vector: Array
    kind: str = "step"
    """One word for the log."""
    normal: Array | None = None
    """The part that reduces the constraint violation (w); the rest of `vector` is tangential."""
    violation_change: float | None = None
    """``|c + G @ vector| - |c|``, where it is known more exactly than that difference."""
    negative_curvature: float = 0.0
    """The negative curvature that the step reckoned with (tau-plus)."""
    correction: Array | None = None
    """Added to `vector` to reach the trial point, but not part of the predicted decrease."""


@attrs.define(eq=False)
class Verdict:
    """An acceptance test's answer."""

    accepted: bool
    ratio: float = math.nan
    """Actual over predicted decrease of the merit function; NaN if there is none."""
    difference: Estimate | None = None
    """The change in the objective that the test measured."""


class Status(enum.StrEnum):
    """Why a run ended."""

    CONVERGED = "converged"
    MAX_ITER = "max-iter"
    MAX_SAMPLES = "max-samples"
    MAX_TIME = "max-time"
    NOISE_FLOOR = "noise-floor"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    EVALUATION_FAILED = "evaluation-failed"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"

    @classmethod
    def _missing_(cls, value: object) -> None:
        raise unknown("status", value, map(str, cls))


@attrs.frozen(eq=False)
class Ending:
    """A stopping rule's decision to stop."""

    status: Status = attrs.field(converter=Status)
    message: str
    """What happened, and what to do about it."""
    kkt_bound: float = math.inf
    """An upper bound on the true residual. Success needs status "converged" and a bound within `tol`."""
    gradient: Array | None = None
    """A better gradient estimate than the iteration's, for the reported residual and multipliers."""
    gap_bound: float = math.inf
    """An upper bound, on the local model, of the objective less the nearby minimum."""
    tol: float | None = None
    """The residual that is certified, where the caller left that to the rule; None stands for the run's."""
    uncertainty: Uncertainty | None = None
    """The rule's own gradient estimate at x, with its error, for the error bars."""
