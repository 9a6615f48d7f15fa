"""The gradient at one point, from gradient samples or from values, with its measured error."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sqpkit.plugin import Array, NonFinite, Point, Run, State, norm
from sqpkit_plugins.estimation.differences.exact import Spacing
from sqpkit_plugins.estimation.differences.samples import DifferencedSamples
from sqpkit_plugins.estimation.pool import Pool, Stream
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.estimation.tails import BLOCK, Tails, Trimmed, has_outlier


class Reading:
    """A gradient estimate. Its errors count only as far as they can change the residual."""

    def __init__(self, point: Point, pool: Pool, tol: float) -> None:
        mean, deviations = pool.summary()
        self.samples, self.exact = pool.samples, pool.exact
        self.truncation = self.truncation_error = 0.0
        """The size of a difference formula's bias, and the standard error of that figure."""
        self.bias: Array | None = None
        if mean.ndim == 2:
            (mean, bias), (deviations, bias_deviations) = mean.T, deviations.transpose(2, 0, 1)
            self.bias = bias
            self.truncation = norm(point.exposed(mean, bias[None])[0])
            self.truncation_error = float(np.linalg.norm(point.exposed(mean, bias_deviations)))
        self.gradient: Array = mean
        self.deviations: Array = deviations
        """As in `Pool.summary`."""
        self.exposed = deviations if self.exact else point.exposed(mean, deviations)
        """The part of the deviations that can change the residual."""
        self.error = 0.0 if self.exact else math.sqrt(np.vdot(self.exposed, self.exposed))
        self.residual = point.kkt(mean, tol if self.exact else None)


class GradientEstimator:
    """Measures gradients on one random stream, one point at a time, and learns about the tails as it goes."""

    def __init__(self, run: Run, groups: int) -> None:
        self._run = run
        dense = "problem:dense" in run.features
        self._groups = groups if dense else 16
        self.differenced = "problem:gradient" not in run.features
        self.source = DifferencedSamples(run) if self.differenced else None
        self.tails = Tails(eager=False)
        self._may_probe = dense and "problem:finite" not in run.features
        self._outlier_seen = False
        self.point: Point | None = None
        self._pool: Pool | None = None

    @property
    def evaluations(self) -> int:
        """What one sample costs."""
        return self.source.calls if self.source else 1

    @property
    def draws(self) -> int:
        """How many independent draws of the noise one sample holds."""
        return self.source.draws if self.source else 1

    @property
    def dilution(self) -> int:
        """As in `Tails`. Differences of values are symmetric whatever the noise, so no size would help."""
        return 1 if self.differenced else self.tails.dilution

    def open(self, state: State, point: Point) -> None:
        """Start afresh at ``point``."""
        self._state, self.point, self._pool = state, point, None

    @property
    def pool(self) -> Pool:
        """The samples drawn since `open`."""
        if self._pool is None:
            self._pool = self.pooled(self._stream(), self.tails.trimmed)
        return self._pool

    def pooled(self, stream: Stream, trimmed: Any) -> Pool:
        """A pool for any stream, with a mask of entries to trim."""
        if trimmed is False or stream.remaining < math.inf:
            return Pool(stream, self._groups)
        return Pool(Trimmed(stream, trimmed, self.tails.signs), self._groups, BLOCK)

    def read(self, samples: float) -> Reading:
        """The estimate from at least this many samples, earlier ones included."""
        assert self.point is not None
        self.probe(samples)
        self._grow(samples)
        if self.tails.review(samples, unwanted=False):
            # What was trimmed has proved one-sided.
            self._pool = None
            self._grow(samples)
        if self._may_probe and not (self._outlier_seen or self.pool.exact):
            self._outlier_seen = has_outlier(self.pool.groups.reshape(len(self.pool.groups), -1))
        return Reading(self.point, self.pool, self._state.target)

    def probe(self, samples: float) -> bool:
        """Judge the tails if there were outliers and this many samples justify it. True: a new pool."""
        if not self._outlier_seen or samples < self.tails.next_probe:
            return False
        self._outlier_seen = False
        if changed := self.tails.probe(self._stream(), samples):
            self._pool = None
        return changed

    def respace(self, reading: Reading) -> bool:
        """Narrow the spacing of differences if truncation is clearly too large. True: a new pool."""
        if self.source and self.source.revise(self._state, reading.truncation, reading.truncation_error):
            self._pool = None
        return self._pool is None

    def affords(self, state: State, samples: float) -> bool:
        """Whether the budget pays for this many samples. A test that is cut short would be lost."""
        exact = self.source.exact(state) if self.source else self.pool.whole == 1
        return exact or samples * self.evaluations <= self.spendable

    @property
    def spendable(self) -> float:
        """The evaluations that a test may take."""
        return self.source.spendable if self.source else self._run.sampler.remaining

    def smoothed(self, state: State) -> bool:
        """Whether the oracle fits a model through values that are too rough to difference."""
        record = state.record(LatestModel)
        return record.in_use or (record.on_call and state.record(Spacing).roughness > 0)

    def completed(self, state: State, gradient: Array) -> Array:
        """The gradient with the part that only the multipliers need."""
        return self.source.completed(state, gradient) if self.source else gradient

    def irreducible(self) -> float:
        """The declared irreducible error of what is sampled: gradients, or values if they are differenced."""
        run = self._run
        levels = (run.irreducible, run.oracle.irreducible)
        return max(noise.norm(0 if self.differenced else 1, run.dimension) for noise in levels)

    def floor(self, state: State) -> float:
        """The gradient's error that no sample size removes: irreducible noise, rounding in differences."""
        return self.source.floor(state) if self.source else self.irreducible()

    def floors(self, state: State) -> Array:
        """`floor`, entry by entry. Differences err in inverse proportion to their spacing."""
        shape = np.ones(len(state.x))
        if self.source:
            shape /= np.maximum(state.point.units, np.abs(state.x))
        return self.floor(state) / norm(shape) * shape

    def _grow(self, samples: float) -> None:
        while True:
            try:
                return self.pool.grow(samples)
            except NonFinite:
                # A stencil may reach beyond the objective's domain although the point is inside.
                if not (self.source and self.source.narrow()):
                    raise
                self._pool = None

    def _stream(self) -> Stream:
        assert self.point is not None
        return self.source.stream(self._state) if self.source else self._run.sampler.gradients(self.point.x)
