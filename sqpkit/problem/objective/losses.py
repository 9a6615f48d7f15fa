"""Telling a lost sample from the edge of the domain.

The model of a loss: each call gives NaN or infinity with one probability p, wherever x is. Making the call
again then leaves every mean unbiased. Failures that are too unlikely under this model mark an edge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from sqpkit.errors import NonFinite
from sqpkit.problem.objective.source import Order, Tally

T = TypeVar("T")

_LEVEL = 1e-3
"""The level of the tests: about how often losses may pass for an edge."""
_PRIOR_CALLS = 10
"""Before any call, p is believed to be as if one of so many had failed."""
_MOST_LOST = 0.5
"""A function that fails more often than not is not defined there."""
_LOSSES_TO_MATCH = 50
"""After L losses, the start gets L / this as many calls as all other points. Losses then show at the start
after about 7, having cost 1 / p calls; an edge shows after 20."""


def patience(calls: int, lost: int) -> int:
    """How many failures in a row mark an edge, after ``lost`` of ``calls`` were lost.

    The least k whose probability, under the beta posterior of p, is below level / calls: each call is
    another chance of a false alarm.
    """
    trials, chance, failures = max(calls, lost) + _PRIOR_CALLS, 1.0, 0
    while chance > _LEVEL / trials:
        chance *= min((lost + 1 + failures) / (trials + failures), _MOST_LOST)
        failures += 1
    return failures


class Retries:
    """Makes failed calls again, as often as the failures that were made good so far call for."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self.lost = [0, 0, 0]
        """By order, the failures that a repeat made good."""

    def allowed(self, order: Order, size: int, *, each: bool = False) -> int:
        """How often to repeat a call of ``size`` samples that has just failed, or ``each`` of its samples."""
        unit = 1 if each else size
        return patience((self._tally.counts[order] - size) // unit, self.lost[order] // unit) - 1

    def count(self, order: Order, lost: int) -> None:
        self.lost[order] += lost
        self._tally.lost += lost

    def made(self, order: Order, call: Callable[[], T]) -> T:
        """The result of a call of one sample."""
        try:
            return call()
        except NonFinite as error:
            return self.again(order, call, error)

    def again(self, order: Order, call: Callable[[], T], error: NonFinite, size: int = 1) -> T:
        """The result of a call that has just raised ``error``, which stands if the failure persists."""
        for failures in range(1, self.allowed(order, size) + 1):
            try:
                result = call()
            except NonFinite:
                continue
            self.count(order, failures * size)
            return result
        raise error


class ControlAtStart:
    """Finds an edge that only some of a noisy callable's draws cross, which a repeat would hide.

    If p is the same everywhere, all L losses miss the start with probability (n / (n + a))^L, for a calls at
    the start and n elsewhere. The test ends with the first loss at the start.
    """

    def __init__(self) -> None:
        self._calls, self._passed = 0, False
        self.edge: str | None = None
        """Why the failures are no losses, once that is known."""

    def lost_at_start(self) -> None:
        self._passed = True

    def test(self, calls: int, lost: int, fails_at_start: Callable[[int], bool]) -> None:
        """Take account of a loss elsewhere. ``fails_at_start(n)`` is whether one of n calls there fails."""
        if self._passed:
            return
        elsewhere = calls - self._calls
        more = elsewhere * min(lost, _LOSSES_TO_MATCH) // _LOSSES_TO_MATCH - self._calls
        if more > 0:
            self._passed = fails_at_start(more)
            self._calls += more
        if not self._passed and (elsewhere / (elsewhere + self._calls)) ** lost < _LEVEL:
            self.edge = (
                f"in {lost:,} of {elsewhere:,} calls, but in none of {self._calls:,} at the start, "
                "so x is beyond the edge of the domain for some draws"
            )


def lost_samples_note(tally: Tally) -> str:
    """The sentence for a result's message; empty if nothing was lost."""
    if not tally.lost:
        return ""
    return (
        f"Lost samples: {tally.lost:,} of {tally.total:,} gave NaN or infinity at random and were replaced, "
        "so the objective is the mean of those that do not fail."
    )
