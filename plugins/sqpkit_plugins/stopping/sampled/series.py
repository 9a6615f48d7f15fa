"""A run's series of tests: the risk that each may take, and its streams of new samples."""

from __future__ import annotations

import math

from sqpkit.plugin import Run, State
from sqpkit_plugins.estimation.joint.record import Joint
from sqpkit_plugins.estimation.joint.track import Track
from sqpkit_plugins.stopping.sampled.reading import Stream

_OF_THE_REST = 0.4
"""The share of what is left of a budget that passes over a finite sum may take."""


class Series:
    """Test k errs with probability ``(1 - confidence) / (k (k + 1))``, which sums to ``1 - confidence``."""

    def __init__(self, run: Run, confidence: float) -> None:
        self._run, self.confidence, self._tests = run, confidence, 0

    @property
    def risk(self) -> float:
        """That of the next test."""
        return (1 - self.confidence) / ((self._tests + 1) * (self._tests + 2))

    def spend(self) -> float:
        """`risk`, for a test that is now made."""
        risk, self._tests = self.risk, self._tests + 1
        return risk

    def streams(self, state: State, orders: tuple[int, ...], *, whole: bool) -> list[Stream]:
        """Empty streams at the iterate. With ``whole``, they read all of a finite sum if they can."""
        run, streams = self._run, []
        assert run.constraint_sampler is not None
        sources = run.constraint_sampler.sources
        # The oracle's own tracks know the spacing of differences, and the passes that are paid for.
        for track in state.record(Joint).tracks or [Track(source, run.bounds) for source in sources]:
            source = track.source
            cost = source.population * (source.cost(0) + source.cost(1))
            exact = track.exact or (
                whole and cost < math.inf and cost <= _OF_THE_REST * run.sampler.remaining
            )
            if source.population == math.inf:
                exact = source.deterministic(state.x)
            streams += [Stream(track, o, state.x, exact=exact) for o in orders if o or len(track.rows)]
        return streams
