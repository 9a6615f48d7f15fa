"""Moving sample points onto the constraints. It takes constraint values only, which are exact and cheap."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, Box, NonFinite, Point

_MOST_STEPS = 12
_CONVERGED = 1e-6
"""The length of a last correction, in units of the scale. The next would be far smaller still."""
_LONGEST = 2.0
"""A correction of more scales than this has left the region where the Jacobian means anything."""
_MOST_ENTRIES = 2**21
_RIDGE = 1e-12
"""On the diagonal of the Gram matrix of unit rows, so that dependent rows can be solved for."""


def dense_jacobian(point: Point, x: Array) -> Array:
    """The Jacobian at ``x`` of the user's constraint rows."""
    jacobian = point.constraints.jacobian(x)
    return jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()


class Projection:
    """Gauss-Newton steps on the violated rows, least in the norm ``|step / scale|`` and within ``box``.

    Each point updates its own copy of ``jacobian`` by Broyden's formula, so no derivative is evaluated. A
    row that was once violated stays at its limit, and a variable that reached the box stays there.
    """

    def __init__(self, point: Point, jacobian: Array, scale: Array, box: Box) -> None:
        self._constraints, self._scale, self._box = point.constraints, scale, box
        self._jacobian = jacobian * scale

    def __call__(self, points: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The nearest feasible points, and for which rows one was found. The others are only clipped."""
        clipped, found = self._box.clip(points), np.ones(len(points), bool)
        if not self._jacobian.size:
            return clipped, found
        moved, most = clipped.copy(), max(1, _MOST_ENTRIES // self._jacobian.size)
        for first in range(0, len(points), most):
            part = slice(first, first + most)
            found[part] = self._iterate(moved[part], moved[part] == points[part])
        return np.where(found[:, None], moved, clipped), found

    def _iterate(self, points: Array, free: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Move ``points`` in place, and say which have arrived."""
        lower, upper = self._constraints.lower, self._constraints.upper
        found, left = np.zeros(len(points), bool), np.arange(len(points))
        values = self._values(points)
        jacobians = np.repeat(self._jacobian[None], len(points), axis=0)
        targets = np.where(lower == upper, lower, np.nan) + np.zeros_like(values)
        for _ in range(_MOST_STEPS):
            nearest = np.clip(values, lower, upper)
            targets = np.where(np.isnan(targets) & (nearest != values), nearest, targets)
            steps = _least_norm(jacobians * free[:, None], values - targets)
            lengths = np.linalg.norm(steps, axis=1)
            sound = (lengths <= _LONGEST) & np.isfinite(values).all(axis=1)
            aimed = points[left] + self._scale * np.where(sound[:, None], steps, 0.0)
            points[left] = reached = self._box.clip(aimed)
            # With all its variables held, a row makes no step however far it is from its limit.
            unmet = np.abs(np.nan_to_num(values - targets)) > _CONVERGED * np.linalg.norm(jacobians, axis=2)
            found[left] = arrived = sound & (lengths <= _CONVERGED) & ~unmet.any(axis=1)
            going = sound & ~arrived & (lengths > 0)
            if not going.any():
                break
            steps += np.divide(reached - aimed, self._scale, out=np.zeros_like(steps), where=self._scale > 0)
            left, steps, jacobians, targets = left[going], steps[going], jacobians[going], targets[going]
            free, before, values = (
                (free & (reached == aimed))[going],
                values[going],
                self._values(points[left]),
            )
            miss = np.nan_to_num(values - before) - np.einsum("pij,pj->pi", jacobians, steps)
            squares = np.maximum(np.sum(steps**2, axis=1), _CONVERGED**2)
            jacobians += miss[:, :, None] * (steps / squares[:, None])[:, None]
        return found

    def _values(self, points: Array) -> Array:
        values = np.full((len(points), len(self._jacobian)), np.nan)
        for row, x in zip(values, points, strict=True):
            try:
                row[:] = self._constraints.values(x)
            except NonFinite:
                continue
        return values


def _least_norm(jacobians: Array, excess: Array) -> Array:
    """For each point, the shortest step that removes the ``excess`` of its rows. NaN marks an idle row."""
    used = ~np.isnan(excess).all(axis=0)
    rows, excess = jacobians[:, used], excess[:, used]
    lengths = np.linalg.norm(rows, axis=2)
    lengths = np.where((lengths > 0) & ~np.isnan(excess), lengths, np.inf)
    rows, excess = rows / lengths[:, :, None], np.nan_to_num(excess) / lengths
    gram = rows @ rows.swapaxes(1, 2) + _RIDGE * np.eye(rows.shape[1])
    return -np.einsum("pi,pij->pj", np.linalg.solve(gram, excess[:, :, None])[:, :, 0], rows)
