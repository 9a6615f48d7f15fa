"""The only way a solver reaches sampled constraints. Every sample is counted."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.problem.objective.batch_functions import MOST_ENTRIES
from sqpkit.problem.objective.containers import each, same, select, tables
from sqpkit.problem.objective.forms import Batched, Expectation, FiniteSum
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.source import Hire, Objective, Tally
from sqpkit.problem.points.point import Point
from sqpkit.problem.sampled.forms import FunctionBlock, NoisyBlock
from sqpkit.problem.sampled.functions import Caller, Function
from sqpkit.problem.sampled.members import LoneObjective, Mean, Member, Noisy, Quantile
from sqpkit.problem.sampled.rows import SampledRows
from sqpkit.problem.sampled.source import Batches, SampleSource

_MOST_ROWS = 2**15
_QUANTILE_BATCHES = 64
"""A quantile is smoothed over the ranks of one chunk, so that holds this many of its least batches."""


class SampledFunctions:
    """A run's objective and sampled constraints, sorted by the samples that they share."""

    def __init__(self, rows: SampledRows, objective: Objective, tally: Tally, hire: Hire | None) -> None:
        self.rows, self._objective, self._tally = rows, objective, tally
        self._families: list[tuple[list[Function], list[Member]]] = []
        self.shares_objective = False
        first = 1
        for block in rows.blocks:
            if isinstance(block, FunctionBlock):
                tally.spend(0, 1)
                caller, chance = Caller(block.function, tally, hire), block.probability
                self._join(
                    block.function, Mean(first, caller) if chance is None else Quantile(first, caller, chance)
                )
            first += block.size
        if isinstance(objective, Batched) and (family := self._family(objective)):
            function = Function("the objective", objective.value, objective.grad, objective)
            family[1].insert(0, Mean(0, Caller(function, tally, hire)))
            self.shares_objective = True

    def _join(self, function: Function, member: Member) -> None:
        if (family := self._family(function.form)) is None:
            self._families.append(family := ([], []))
        family[0].append(function)
        family[1].append(member)

    def _family(self, form: Batched | None) -> tuple[list[Function], list[Member]] | None:
        return next((family for family in self._families if _same_samples(family[0][0].form, form)), None)

    def sources(self, sampler: Sampler, rng: np.random.Generator) -> list[SampleSource]:
        """All of them, drawing from ``rng``. ``sampler`` is the objective's own."""
        box, traits = self.rows.box, self._objective.traits
        sources = [
            SampleSource(members, _batches(functions, members, len(box.lower), rng), box)
            for functions, members in self._families
        ]
        if noisy := [block for block in self.rows.blocks if isinstance(block, NoisyBlock)]:
            sources.append(SampleSource([Noisy(1, noisy, self._tally, rng)], Batches(), box))
        if not self.shares_objective:
            lone = LoneObjective(sampler, differentiable="gradient" in traits)
            sources.append(
                SampleSource([lone], Batches(paired="paired" in traits, population=sampler.population), box)
            )
        return sources


class ConstraintSampler:
    """Samples of the m sampled rows of a problem, all drawn from one random generator."""

    def __init__(self, functions: SampledFunctions, sampler: Sampler, rng: np.random.Generator) -> None:
        rows = self._rows = functions.rows
        self.sources = functions.sources(sampler, rng)
        """The rows and the objective, in sets that share their batches."""
        self.positions = rows.positions
        """Where the sampled rows stand among all constraint rows."""
        self.lower, self.upper = rows.lower, rows.upper
        """Their limits."""
        self.probability = rows.probability
        """That of a chance constraint, whose row is that quantile of its function; NaN for a mean."""

    def values(self, points: Sequence[Array], size: int, count: int = 1) -> Array:
        """The means of ``count`` groups of ``size`` new samples at each point: shape (points, count, m)."""
        means = np.empty((len(points), count, len(self.lower)))
        for source in self.sources:
            if len(rows := source.outputs[source.outputs > 0] - 1):
                each_group = max(size, math.ceil(source.least / count))
                means[..., rows] = source.values(points, each_group, count, objective=False)
        return means

    def jacobians(self, x: Array, size: int, count: int = 1, *, spacing: Array | float = 1e-2) -> Array:
        """The same of the Jacobian at ``x``: shape (count, m, d). ``spacing`` is that of any differences."""
        means = np.empty((count, 1 + len(self.lower), len(x)))
        for source in self.sources:
            if source.outputs[-1]:
                each_group = max(size, math.ceil(source.least / count))
                means[:, source.outputs] = source.gradients([x], [spacing + 0 * x], each_group, count)[0]
        return means[:, 1:]

    def exact_point(self, x: Array) -> Point:
        """The point at ``x`` of the problem without its sampled rows."""
        return self._rows.exact_point(x)


def _same_samples(first: Batched | None, second: Batched | None) -> bool:
    if isinstance(first, Expectation) and isinstance(second, Expectation):
        return bool(first.sampler == second.sampler)
    if isinstance(first, FiniteSum) and isinstance(second, FiniteSum):
        return _layout(first.data) == _layout(second.data) and same(first.data, second.data)
    return False


def _layout(data: Any) -> Any:
    def describe(table: Any) -> Any:
        # Equal entries of sparse matrices may stand in different places.
        return type(table), table.shape, id(table) if hasattr(table, "tocsr") else None

    return each(data, describe)


def _batches(
    functions: Sequence[Function], members: Sequence[Member], dimension: int, rng: np.random.Generator
) -> Batches:
    form, least = functions[0].form, max(member.least for member in members)
    differenced = not all(member.differentiable for member in members)
    entries = max(max(f.width * dimension * (4 if differenced else 2), f.sample_entries) for f in functions)
    chunk = max(min(_MOST_ROWS, 4 * MOST_ENTRIES // entries), _QUANTILE_BATCHES * least)
    if isinstance(form, Expectation):
        return Batches(lambda rows: form.sampler(rng, rows), chunk, paired=True)
    if not isinstance(form, FiniteSum):
        return Batches(chunk=chunk)
    count = next(tables(form.data)).shape[0]
    read: Callable[[Any], Any] = lambda rows: each(form.data, lambda table: select(table, rows))  # noqa: E731
    drawn = Batches(lambda rows: read(rng.integers(count, size=rows)), chunk, paired=True)
    # A binomial bound rests on rows drawn with replacement, so a chance constraint never reads a pass.
    return drawn if least > 1 else drawn._replace(population=count, read=read)
