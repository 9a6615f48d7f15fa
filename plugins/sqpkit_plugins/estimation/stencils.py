"""Difference formulas for the entries of a gradient or a Hessian, all within the bounds."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from sqpkit.plugin import Array, Box, stencil

Moves = tuple[tuple[int, int], ...]
"""A point of a stencil: the variables that leave x, each with the node (1 or 2) that it moves to."""


class Stencil:
    """Three nodes for each variable, the first at ``x``. A variable without room gets zero derivatives."""

    def __init__(self, x: Array, spacing: Array, box: Box, *, central: bool) -> None:
        if central:
            offsets, slopes = stencil(x, spacing, box)
        else:
            below, above = (x - box.lower) / 2, (box.upper - x) / 2
            forward = (above >= spacing) | (above >= below)
            first = np.where(forward, np.minimum(spacing, above), -np.minimum(spacing, below))
            offsets = np.outer(first, [1, 2])
        self._x = x
        self._nodes = np.clip(x + offsets.T, box.lower, box.upper)
        # The weights use the offsets that rounding really produced.
        near, far = self._nodes - x
        moves = (near != 0) & (far != 0) & (near != far)
        a, b = np.where(moves, near, 1.0), np.where(moves, far, 2.0)
        self._slopes = slopes if central else (np.array([-1 / a, 1 / a, 0 * a]) * moves).T
        self._bends = (2 / np.array([a * b, a * (a - b), b * (b - a)]) * moves).T

    def combination(self, entries: Sequence[tuple[int, ...]]) -> tuple[list[Array], Array]:
        """Points, and a row of weights on their values for each entry: ``(i,)`` or ``(i, j)``."""
        formulas = [self._formula(entry) for entry in entries]
        columns = {moves: k for k, moves in enumerate(dict.fromkeys(itertools.chain(*formulas)))}
        weights = np.zeros((len(entries), len(columns)))
        for row, formula in zip(weights, formulas, strict=True):
            row[[columns[moves] for moves in formula]] = list(formula.values())
        return [self._point(moves) for moves in columns], weights

    def _formula(self, entry: tuple[int, ...]) -> dict[Moves, float]:
        repeated = len(set(entry)) < len(entry)
        terms: dict[Moves, float] = {(): 1.0}
        for variable in sorted(set(entry)):
            rule = (self._bends if repeated else self._slopes)[variable].tolist()
            terms = {
                (*moves, (variable, node)) if node else moves: weight * factor
                for moves, weight in terms.items()
                for node, factor in enumerate(rule)
                if factor
            }
        return terms

    def _point(self, moves: Moves) -> Array:
        point = self._x.copy() if moves else self._x
        for variable, node in moves:
            point[variable] = self._nodes[node - 1, variable]
        return point
