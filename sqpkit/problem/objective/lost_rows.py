"""Making good the samples of a batch whose results are NaN or infinite; `losses` has the model."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqpkit.errors import NonFinite
from sqpkit.linalg.arrays import Array
from sqpkit.problem.objective.containers import copied, holds_nan, rows_of
from sqpkit.problem.objective.losses import Retries, patience
from sqpkit.problem.objective.source import Order, Tally

Positions: TypeAlias = NDArray[np.intp]
Evaluate: TypeAlias = Callable[[Array, Any, int], Array]
"""From a point, a batch and its size, each sample's result, finite or not."""

_KEPT = 16
"""How many samples that fail at the start are kept, to be tried at other points."""


class Spare(NamedTuple):
    """New samples that stand in for those at these positions, wherever their batch is evaluated."""

    positions: Positions
    batch: Any
    spares: list[Spare]


class Call(NamedTuple):
    """One function at one point, on one batch."""

    order: Order
    evaluate: Evaluate
    x: Array
    batch: Any
    error: NonFinite
    """What to raise at an edge."""
    calls_before: int
    """How many samples the run had evaluated before."""


class LostRows:
    """A failed sample is evaluated again. If it keeps failing, here and at the start alike, the fault is the
    sample's and a new one takes its place. One that is finite at the start has met an edge.

    ``draw(beside, n)`` gives new samples and leaves the batch ``beside`` intact. It is None for a finite sum,
    of which no row may be left out.
    """

    def __init__(
        self, tally: Tally, retries: Retries, start: Array, draw: Callable[[Any, int], Any] | None
    ) -> None:
        self._tally, self._retries, self._start, self._draw = tally, retries, start, draw
        self._failed_at_start: list[deque[Any]] = [deque(), deque(), deque()]

    def mend(self, call: Call, batch: Any, results: Array, spares: list[Spare], excess: int = 0) -> Array:
        """``results`` with every failed one made good. ``spares`` belongs to the batch, and may grow."""
        failed, wasted = _failed(results), 0
        for spare in spares:
            wasted += int(failed[spare.positions].sum())
            failed[spare.positions] = False
            results[spare.positions] = self._results(call, spare, 0)
        positions = np.flatnonzero(failed)
        if len(positions) and holds_nan(rows_of(batch, positions, len(results))):
            raise NonFinite(f"{call.error}, whose data hold NaN or infinity; remove or fill in such rows")
        repeats, faulty = self._retries.allowed(call.order, len(results), each=True), positions[:0]
        scattered = self._draw is not None and 2 * len(positions) <= len(results) + 1
        # Failures in excess of successes count as a run of failures does for single calls.
        excess -= len(results) - len(positions)
        most = patience(call.calls_before, self._tally.lost)
        # Beyond an edge a whole batch may fail, and a few of its samples show that as well as all.
        for part in (positions[:most], positions[most:]):
            left = self._repeat(call, batch, results, part, repeats, scattered)
            if len(left):
                if self._draw is None or excess + len(faulty) + len(left) >= most:
                    raise call.error
                self._blame_samples(call, rows_of(batch, left, len(results)), len(left))
                faulty = np.append(faulty, left)
        if len(faulty):
            assert self._draw is not None
            spare = Spare(faulty, self._draw(call.batch, len(faulty)), [])
            results[faulty] = self._results(call, spare, max(0, excess + len(faulty)))
            spares.append(spare)
        self._tally.lost += wasted + len(faulty)
        return results

    def _results(self, call: Call, spare: Spare, excess: int) -> Array:
        results = call.evaluate(call.x, spare.batch, len(spare.positions))
        return self.mend(call, spare.batch, results, spare.spares, excess)

    def _repeat(
        self, call: Call, batch: Any, results: Array, left: Positions, repeats: int, scattered: bool
    ) -> Positions:
        """Fill in the results that a repeat makes finite, and give the positions of the others."""
        x = call.x
        for failures in range(1, repeats + 1):
            if not len(left):
                break
            if scattered:
                # A simulator may fail by chance, yet always for the same x and seed. An edge bounds a whole
                # region, so the neighbouring floating-point number tells the two apart.
                x = np.nextafter(x, self._start)
            results[left] = call.evaluate(x, rows_of(batch, left, len(results)), len(left))
            still = _failed(results[left])
            self._retries.count(call.order, failures * int((~still).sum()))
            left = left[still]
        return left

    def _blame_samples(self, call: Call, samples: Any, count: int) -> None:
        """Raise unless the same samples fail at the start and here."""
        known = self._failed_at_start[call.order]
        if not np.array_equal(call.x, self._start):
            if not _failed(call.evaluate(self._start, samples, count)).all():
                raise call.error
            # The start itself may lie beyond the edge for some samples. Then they are finite elsewhere.
            for _ in range(min(count, len(known))):
                known.rotate()
                if not _failed(call.evaluate(call.x, known[0], 1))[0]:
                    raise NonFinite(f"{call.error}; which samples fail depends on x, the start included")
        for row in range(min(count, _KEPT - len(known))):
            known.append(copied(rows_of(samples, np.array([row]), count)))


def _failed(results: Array) -> NDArray[np.bool_]:
    return np.asarray(~np.isfinite(results.reshape(len(results), -1)).all(axis=1))
