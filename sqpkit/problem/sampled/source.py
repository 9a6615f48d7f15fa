"""Functions that share their samples, evaluated batch by batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.finite_differences import shifted, stencil
from sqpkit.problem.objective.source import Order
from sqpkit.problem.sampled.members import LoneObjective, Member


class Batches(NamedTuple):
    """Where a source's samples come from."""

    draw: Callable[[int], Any] = lambda rows: None
    """Gives a new batch of so many samples."""
    chunk: float = math.inf
    """The most samples in one batch."""
    paired: bool = False
    population: float = math.inf
    read: Callable[[slice], Any] | None = None
    """Gives these rows of a finite sum."""


class _Request(NamedTuple):
    member: Member
    order: Order
    points: Sequence[Array]


class SampleSource:
    """The objective, sampled rows, or both where they have the same sampler or data.

    Every method draws new samples, evaluates them at all its points, and returns the means of ``count``
    groups of ``size``. One group as large as `population` is a pass over the data, and exact.
    """

    def __init__(self, members: Sequence[Member], batches: Batches, box: Box) -> None:
        self._members, self._batches, self._box = members, batches, box
        self.outputs = np.concatenate([member.outputs for member in members])
        """What it samples, in ascending order: 0 is the objective, and i the i-th sampled row."""
        self.paired = batches.paired
        """Whether the points of one call meet the same samples."""
        self.population = batches.population
        """How many rows a finite sum has; infinite for any other source."""
        self.least = max(member.least for member in members)
        """The fewest samples that one call should ask for."""
        self.differenced = not all(member.differentiable for member in members)
        """Whether some gradients are differences of values."""

    @property
    def precision(self) -> float:
        """The relative rounding error of the values."""
        return max(member.precision for member in self._members)

    def cost(self, order: Order, *, objective: bool = True) -> int:
        """The evaluations that one sample takes at one point, at most."""
        members, stencil_size = self._chosen(objective), 2 * len(self._box.lower) + self._box.bounded
        if not order:
            return len(members)
        return sum(member.gradient_cost if member.differentiable else stencil_size for member in members)

    def deterministic(self, x: Array) -> bool:
        """Whether this is an objective without noise, of which one sample is exact."""
        return all(isinstance(member, LoneObjective) and member.is_exact(x) for member in self._members)

    def values(self, points: Sequence[Array], size: int, count: int, *, objective: bool = True) -> Array:
        """Shape (points, count, outputs). Without ``objective``, that output is left out."""
        return self.values_and_events(points, size, count, objective=objective)[0]

    def values_and_events(
        self, points: Sequence[Array], size: int, count: int, *, objective: bool = True
    ) -> tuple[Array, Array]:
        """`values`, and for the row of a chance constraint the share of samples in which its event holds."""
        requests = [_Request(member, 0, points) for member in self._chosen(objective)]
        means = np.concatenate(self._means(requests, size, count), axis=2)
        return means[..., 0], means[..., 1]

    def objective_values(self, x: Array, size: int, count: int) -> Array:
        """The objective alone, shape (count,). It must be among the outputs."""
        return self._means([_Request(self._members[0], 0, [x])], size, count)[0][0, :, 0, 0]

    def gradients(self, points: Sequence[Array], spacings: Sequence[Array], size: int, count: int) -> Array:
        """Shape (points, count, outputs, d). Those that are not given are differenced within the bounds.

        ``spacings`` holds, for each point, the spacing of its differences in each variable.
        """
        distinct = list({id(x): x for x in points}.values())
        places = [next(i for i, other in enumerate(distinct) if other is x) for x in points]
        around, weights = _stencils(points, spacings, self._box) if self.differenced else ([], np.zeros(0))
        requests = [
            _Request(member, 1, distinct) if member.differentiable else _Request(member, 0, around)
            for member in self._members
        ]
        parts = [
            means[places] if request.order else np.einsum("pjs,sgk->pgkj", weights, means[..., 0])
            for request, means in zip(requests, self._means(requests, size, count), strict=True)
        ]
        return np.concatenate(parts, axis=2)

    def _chosen(self, objective: bool) -> list[Member]:
        return [member for member in self._members if objective or member.outputs[0]]

    def _means(self, requests: Sequence[_Request], size: int, count: int) -> list[Array]:
        if count == 1 or all(member.splits(order) for member, order, _ in requests):
            return self._on_batches(requests, size, count)
        # A function that returns batch means takes a call for each group, which is too few for a quantile.
        apart = [request for request in requests if request.member.least == 1]
        groups = [self._on_batches(apart, size, 1) for _ in range(count)]
        joined = (np.concatenate(means, axis=1) for means in zip(*groups, strict=True))
        return [
            next(joined) if request.member.least == 1 else self._on_batches([request], size, count)[0]
            for request in requests
        ]

    def _on_batches(self, requests: Sequence[_Request], size: int, count: int) -> list[Array]:
        totals: list[Any] = [0.0] * len(requests)
        for batch, rows, share in self._chunks(size, count):
            for index, (member, order, points) in enumerate(requests):
                totals[index] += share * member.means(order, points, batch, rows, count)
        return totals

    def _chunks(self, size: int, count: int) -> Iterator[tuple[Any, int, float]]:
        """Batches of about equal size, each with its rows in one group and its share of the whole."""
        batches = self._batches
        whole = batches.read is not None and count == 1 and size >= self.population
        size = int(self.population) if whole else size
        pieces = min(size, max(1, math.ceil(size * count / batches.chunk)))
        for piece in range(pieces):
            first, stop = size * piece // pieces, size * (piece + 1) // pieces
            if whole and batches.read is not None:
                batch = batches.read(slice(first, stop))
            else:
                batch = batches.draw((stop - first) * count)
            yield batch, stop - first, (stop - first) / size


def _stencils(points: Sequence[Array], spacings: Sequence[Array], box: Box) -> tuple[list[Array], Array]:
    """The points to evaluate, and weights of shape (points, d, those) that give the gradients."""
    around: list[Array] = []
    entries = []
    for index, (x, spacing) in enumerate(zip(points, spacings, strict=True)):
        offsets, weights = stencil(x, spacing, box)
        if weights[:, 0].any() or not weights.any():
            entries += [(index, j, len(around), weight) for j, weight in enumerate(weights[:, 0])]
            around.append(x)
        for j, side in zip(*np.nonzero(weights[:, 1:]), strict=True):
            entries.append((index, j, len(around), weights[j, 1 + side]))
            around.append(shifted(x, j, offsets[j, side]))
    matrix = np.zeros((len(points), len(points[0]), len(around)))
    for index, j, place, weight in entries:
        matrix[index, j, place] = weight
    return around, matrix
