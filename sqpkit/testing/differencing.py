"""Comparing one derivative with central differences, when no single spacing can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sqpkit.assembly.local import located
from sqpkit.linalg.arrays import Array
from sqpkit.problem.constraints.bounds import Box
from sqpkit.testing.findings import Finding

_SPACINGS = 4.0 ** np.arange(-16, 1)
_USUAL = 4.0**-9
_STANDARD_ERRORS = 7
"""With 16 groups, a correct entry is this far out with probability 4e-6."""
_MOST_AXES = 30
_RANDOM_DIRECTIONS = 4


class Pair(NamedTuple):
    """A function and its stated derivative. Both give one row for each independent group of samples."""

    name: str
    function: Callable[[Array], Array]
    derivative: Callable[[Array], Callable[[Array], Array]]
    """At a point, the function from a direction to the derivative along it."""
    precision: float
    bias: tuple[float, float] = (0.0, 0.0)
    """The irreducible errors declared for the function and for the derivative."""


class _Measure(NamedTuple):
    """A derivative along one direction; each array has an entry for each output."""

    given: Array
    differenced: Array
    doubt: Array
    """How far apart noise, rounding and truncation could put the two."""


def compare(pair: Pair, points: Mapping[str, Array], box: Box, rng: np.random.Generator) -> Finding:
    """The worst disagreement along each axis or, on a large problem, a few random directions."""
    tolerance, sharpest, trouble = max(1e-4, 30 * pair.precision ** (2 / 3)), math.inf, ""
    for index, (place, x) in enumerate(points.items()):
        try:
            along, size = pair.derivative(x), float(np.abs(pair.function(x)).max())
        except Exception:
            # The start must work; a point near it may lie outside the functions' domain.
            if index == 0:
                raise
            continue
        directions = _directions(x, box, rng)
        givens = [groups.reshape(len(groups), -1) for groups in map(along, directions.values())]
        rows = np.max([np.abs(given.mean(axis=0)) for given in givens], axis=0) if givens else np.zeros(1)
        scale = max(rows.max(), 1e-6 * size / max(1, np.abs(x).max()))
        # An entry near zero is judged beside its own row, as rows may be in different units.
        floor = 1e-3 * rows + 1e-7 * scale
        doubts, misses = [0.0], []
        for (label, direction), given in zip(directions.items(), givens, strict=True):
            slack = tolerance * (np.abs(given.mean(axis=0)) + floor) + pair.bias[1]
            try:
                measure = _measure(pair, x, direction, given, slack, box)
            except _NoRoom as error:
                doubts.append(math.inf)
                trouble = f"it cannot be differenced along {label}: {error}"
                continue
            excess = np.abs(measure.given - measure.differenced) - measure.doubt - slack
            doubts.append(float(measure.doubt.max()) / (scale or 1.0))
            misses += [(excess[row], label, row, measure) for row in np.flatnonzero(excess > 0)]
        if misses:
            _, label, row, measure = max(misses, key=lambda miss: miss[0])
            entry = f"row {row} along {label}" if len(measure.given) > 1 else f"along {label}"
            others = f"; {len(misses)} entries disagree" if len(misses) > 1 else ""
            found = f"{measure.differenced[row]:.6g} +/- {measure.doubt[row]:.1g}"
            detail = (
                f"at {place}, {entry} it is {measure.given[row]:.6g}, but differences give {found}{others}"
            )
            return Finding(pair.name, "FAILED", detail)
        sharpest = min(sharpest, max(doubts))
    if sharpest <= 0.1:
        return Finding(pair.name, "ok", f"agrees within {100 * max(sharpest, tolerance):.2g}%")
    hidden = f"noise could hide an error of {100 * sharpest:.0f}% of its largest entry; use more samples"
    return Finding(pair.name, "unsure", hidden if sharpest < math.inf else trouble)


class _NoRoom(Exception):
    """Too few spacings could be evaluated."""


def _directions(x: Array, box: Box, rng: np.random.Generator) -> dict[str, Array]:
    free = box.lower < box.upper
    if len(x) <= _MOST_AXES:
        return {f"x[{axis}]": np.eye(len(x))[axis] for axis in np.flatnonzero(free)}
    signs = rng.choice([-1.0, 1.0], (_RANDOM_DIRECTIONS, len(x))) * free / math.sqrt(len(x))
    return {f"random direction {number}": direction for number, direction in enumerate(signs, 1)}


def _measure(pair: Pair, x: Array, direction: Array, given: Array, slack: Array, box: Box) -> _Measure:
    """For each output, the difference at a spacing where it agrees, or else at the one of least doubt."""
    reach, stated = max(1.0, float(np.abs(x[direction != 0]).max(initial=0))), given.mean(axis=0)
    found: dict[float, tuple[Array, Array]] = {}
    agreed, cause = np.zeros(len(stated), dtype=bool), "the bounds leave no room"
    for spacing in (_USUAL, *_SPACINGS[_SPACINGS != _USUAL]):
        length = spacing * reach
        ends = x + length * direction, x - length * direction
        if not all(((box.lower <= end) & (end <= box.upper)).all() for end in ends):
            continue
        try:
            with np.errstate(all="ignore"):
                ahead, behind = (pair.function(end).reshape(given.shape) for end in ends)
        except Exception as error:
            cause = located(error)
            continue
        quotients = (ahead - behind) / (2 * length)
        spread = (quotients - given).std(axis=0, ddof=1) if len(given) > 1 else 0.0
        noise = _STANDARD_ERRORS * spread / math.sqrt(len(given)) + pair.bias[0] / length
        agreed |= np.abs(quotients.mean(axis=0) - stated) + noise <= slack
        if agreed.all():
            return _Measure(stated, stated, np.zeros_like(stated))
        rounding = 4 * pair.precision * np.abs(ahead).max(axis=0) / length
        found[spacing] = quotients.mean(axis=0), noise + rounding
    if len(found) < 3:
        raise _NoRoom(cause)
    values, doubts = (np.array(column) for column in zip(*(found[h] for h in sorted(found)), strict=True))
    # The next wider spacing has 16 times the truncation error, and the next narrower 4 times the noise.
    gaps = np.abs(np.diff(values, axis=0))
    doubts = doubts[1:-1] + gaps[1:] / 5 + gaps[:-1] / 4
    # A function with few digits does not move at all over a narrow spacing.
    doubts[(values[1:-1] == 0) & values[1:-1].any(axis=0)] = math.inf
    best = doubts.argmin(axis=0), np.arange(len(stated))
    return _Measure(stated, np.where(agreed, stated, values[1:-1][best]), np.where(agreed, 0, doubts[best]))
