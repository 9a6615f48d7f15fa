"""Rounds of calls around the iterate, and the fit of all that they have shown."""

from __future__ import annotations

import collections

import numpy as np

from sqpkit.plugin import Array, BudgetSpent, NonFinite, Point, Run
from sqpkit_plugins.estimation import roughness
from sqpkit_plugins.estimation.regression.model import LocalModel, kernel
from sqpkit_plugins.estimation.regression.observations import Observations
from sqpkit_plugins.estimation.regression.radius import Outcome, Radius
from sqpkit_plugins.estimation.regression.region import Region
from sqpkit_plugins.estimation.regression.terms import STEPS_REMEMBERED, Terms
from sqpkit_plugins.estimation.regression.threads import one_thread

FEWEST_CALLS = 3
"""A mirrored pair and the centre."""
_LEAST_ROWS, _ROWS_A_TERM = 600, 6
"""How many points are remembered. That fixes the time of a fit, however many calls were made."""
_ROUNDS_REMEMBERED = 20
"""A round that would take more than this share of the memory repeats its calls at fewer points."""
_NOISE_FREEDOM, _ROUGHNESS_FREEDOM = 30, 6
"""The degrees of freedom at which the noise needs no calls of its own; those of roughness are dearer."""
_MOST_ENTRIES, _LEAST_ROWS_A_TERM = 10**7, 2.5
"""In very many variables the rows give way to the size of the regression's matrix."""
_MOST_SAVED, _LEAST_RESUMED = 200_000, 1e-3
"""The most numbers that a result keeps, and the least radius that a resumed run begins with."""
_RETREATS = 20
"""How often the radius is halved while points miss the constraints or the objective's domain."""


class Experiment:
    """Owns the values seen, the region's radius and its shape."""

    def __init__(self, run: Run) -> None:
        self._run, self._paired = run, "problem:paired" in run.features
        # Shared noise stays within a block, so values from an objective of the other form cannot serve.
        memory = run.memory if np.array_equal(run.memory.get("paired", []), [self._paired]) else {}
        self._seen = Observations(run.dimension, paired=self._paired, table=memory.get("values"))
        self._steps: collections.deque[Array] = collections.deque(maxlen=STEPS_REMEMBERED)
        free = np.count_nonzero(run.bounds.lower < run.bounds.upper)
        self._shape = memory["shape"] if np.shape(memory.get("shape", [])) == (free, free) else None
        self._capacity, self._replicates = _LEAST_ROWS, 1
        self.radius = Radius(run.dimension)
        if "radius" in memory:
            self.radius.value = max(memory["radius"].item(), _LEAST_RESUMED)
        self.model: LocalModel | None = None
        self.edges = 0
        """How often calls have left the objective's domain."""
        self.deterministic = False
        """Whether a repeated call gives the same value, so that the error is roughness."""

    def remembered(self) -> dict[str, Array]:
        """What a resumed run starts from. Calls are dear, so that includes the values, if they are few."""
        memory = {"paired": np.array([self._paired], float), "radius": np.array([self.radius.value])}
        if self._shape is not None:
            memory["shape"] = self._shape
        if self._seen.table.size <= _MOST_SAVED:
            memory["values"] = self._seen.table
        return memory if self.model else {}

    def region(self, point: Point) -> Region:
        return Region(point, self._run.bounds, self.radius.value, self._shape)

    def adapt(self, x: Array, outcome: Outcome) -> None:
        """Change the radius and the shape, now that the model's step has led to ``x``."""
        model = self.model
        assert model is not None
        self.radius.update(model, outcome)
        if outcome is not Outcome.REJECTED and (step := x - model.region.centre).any():
            self._steps.append(step)
        if model.curvature_error and model.terms.full:
            # A slope that no step follows is held by a limit. It is as useless to sample as curvature is.
            held = model.slope * (outcome is Outcome.INTERIOR)
            variation = model.terms.variation(model.coefficients)
            self._shape = model.region.reshaped(variation, held, model.curvature_error)

    def sample(self, point: Point, region: Region, calls: float) -> Region:
        """Make about this many calls in ``region``, or in the smaller one that is returned."""
        size, frame = region.dimension, 2 * region.dimension + 1
        most = max(frame, self._capacity // _ROUNDS_REMEMBERED)
        replicates = 1 if self.deterministic else max(1, round(calls / most))
        pairs = max(1, int(min(calls / replicates, 1.5 * most) * size) // frame)
        for retreats_left in reversed(range(_RETREATS)):
            points, found = region.project(region.design(self._run.rng, pairs))
            on_constraints = found.mean() > 0.5
            try:
                if on_constraints or not region.feasible or not retreats_left:
                    self._observe(region, points[found] if on_constraints else points, replicates)
                    break
            except NonFinite:
                self.edges += 1
                if not retreats_left:
                    raise
                if retreats_left == _RETREATS - 1:
                    # If the centre fails too, the step to it was at fault and not the radius.
                    self._calls(region.centre[None], 1, 1)
            self.radius.scale(0.5)
            region = self.region(point)
        return region

    @one_thread()
    def fit(self, region: Region) -> LocalModel:
        """The model in this region, from all values so far."""
        seen = self._seen
        steps = np.reshape(self._steps, (-1, self._run.dimension)) @ region.chart
        terms = Terms(region.axes, steps, self.model.calls if self.model else 0.0)
        rows_a_term = min(_ROWS_A_TERM, max(_LEAST_ROWS_A_TERM, _MOST_ENTRIES / len(terms) ** 2))
        self._capacity = max(_LEAST_ROWS, int(rows_a_term * len(terms)))
        if len(seen) > self._capacity:
            seen.keep(kernel(region.distances(seen.points)) * seen.counts, self._capacity)
        self.model = LocalModel(region, terms, seen, self._replicates)
        return self.model

    def evaluate(self, points: Array, replicates: int) -> Array:
        """The mean of about ``replicates`` calls at each point, on common random numbers. It is recorded."""
        groups = 3 if replicates == 3 else min(replicates, 2)
        means = self._calls(points, replicates // groups, groups)
        self._seen.add(points, means, replicates // groups)
        return means.mean(axis=0)

    def _observe(self, region: Region, points: Array, replicates: int) -> None:
        """A block for each orthogonal frame if they share random numbers, as more points would add little."""
        sampler, size = self._run.sampler, 2 * region.dimension if self._paired else len(points)
        self._replicates, before = replicates, len(self._seen)
        for first in range(0, len(points), size):
            block = np.vstack([points[first : first + size], region.centre])
            if (affordable := int(min(replicates, sampler.remaining / len(block)))) < 1:
                if not first:
                    raise BudgetSpent("samples")
                return
            self.evaluate(block, affordable)
        if replicates == 1 and sampler.remaining >= 2 * roughness.POINTS:
            self._measure_noise(region, before)

    def _measure_noise(self, region: Region, first: int) -> None:
        """Repeat some calls of the round whose rows begin at ``first``, if the noise is not known well."""
        sampler, seen, model = self._run.sampler, self._seen, self.model
        known = model.noise.freedom if model else 0.0
        # Rare noise looks like misfit. Repeating the value that stands out tells them apart.
        suspect = model is None or model.misfit >= model.noise.value
        odd = seen.outstanding(first)
        block = np.flatnonzero(seen.blocks == seen.blocks[odd])[::-1].tolist()
        if not self.deterministic or known < _ROUGHNESS_FREEDOM:
            x = seen.points[odd]
            self.deterministic = sampler.values(x).remaining == 0 and sampler.recheck(x)
        if self.deterministic:
            if known < _ROUGHNESS_FREEDOM:
                self._measure_roughness(region, seen.points[first])
        elif suspect or known < _NOISE_FREEDOM:
            # An even number of one block's rows, which suits workers. Shared noise takes one more to cancel.
            rows = list(dict.fromkeys([odd, *block] if suspect else block))[: 4 if self._paired else 2]
            seen.repeat(rows, self._calls(seen.points[rows], 1, 1)[0])

    def _measure_roughness(self, region: Region, end: Array) -> None:
        line = region.project(np.linspace(region.centre, end, roughness.POINTS))[0]
        level = roughness.roughness(self.evaluate(line, 1), self._run.sampler.precision)
        self._seen.roughen(len(line), level, roughness.FREEDOM)

    def _calls(self, points: Array, size: int, groups: int) -> Array:
        # One request for all the points lets workers share them.
        draws = self._run.sampler.combination(0, list(points), np.eye(len(points)), common=True)
        return draws.take(size, groups)
