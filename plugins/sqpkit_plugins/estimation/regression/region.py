"""The ellipsoid in which values are sampled and the model is trusted."""

from __future__ import annotations

import numpy as np

from sqpkit.plugin import Array, Box, Point
from sqpkit_plugins.estimation.regression.feasible import Projection, dense_jacobian

_CLEARANCE = 0.1
"""The share of its distance to a bound that a sample keeps, as simulators often blow up on their bounds."""
_LEAST_SIZE = 0.1
"""The share of its size that a variable keeps on its bound, where the model must still find its slope."""
_DEPENDENT = 1e-8
"""Relative singular values under this count as zero; a differenced Jacobian is good to about 1e-10."""
_LEARNING, _MEMORY = 0.15, 0.95
"""In each round the axes take this power of the curvature, and their ratios keep this power of themselves."""


def typical_sizes(point: Point, box: Box) -> Array:
    """The size of each variable: its magnitude, at least its unit, and at most the width of its bounds.

    Near a bound it is the geometric mean of that and the distance, as in an interior-point method, or most
    samples would pile up on the bound.
    """
    x = point.x
    sizes = np.minimum(np.maximum(point.units, np.abs(x)), box.upper - box.lower)
    room = np.minimum(sizes, np.minimum(x - box.lower, box.upper - x))
    return np.maximum(np.sqrt(sizes * room), _LEAST_SIZE * sizes)


def tangent_basis(point: Point, jacobian: Array, stretch: Array) -> Array:
    """Orthonormal columns Q such that moves ``stretch @ Q`` keep the equalities to first order."""
    rows = jacobian[point.constraints.lower == point.constraints.upper] @ stretch
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(stretch.shape[1])
    _, singular, right = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None])
    return right[np.count_nonzero(singular > _DEPENDENT * singular[0]) :].T


class Region:
    """The points ``centre + axes @ z`` with ``|z| <= 1``, moved onto the constraints.

    The centre is the feasible point nearest to the iterate, and the axes are tangent to the equalities.
    ``radius`` is in units of the variables' typical sizes. ``shape`` is a symmetric matrix over the
    variables that are not fixed; it stretches the ball in those units.
    """

    def __init__(self, point: Point, box: Box, radius: float, shape: Array | None) -> None:
        x, sizes = point.x, typical_sizes(point, box)
        self.radius, free = radius, sizes > 0
        self.shape = np.eye(int(free.sum())) if shape is None else shape
        jacobian = dense_jacobian(point, x)
        inner = Box(box.lower + _share(x - box.lower), box.upper - _share(box.upper - x))
        self.project = Projection(point, jacobian, radius * sizes, inner)
        self._project_anywhere = Projection(point, jacobian, radius * sizes, box)
        (self.centre,), (self.feasible,) = self.project(x[None])
        if (self.centre != x).any():
            jacobian = dense_jacobian(point, self.centre)
        stretch, self.whitening = np.zeros((2, len(x), len(self.shape)))
        stretch[free] = radius * sizes[free, None] * self.shape
        self.whitening[free] = np.linalg.inv(self.shape) / (radius * sizes[free, None])
        """Takes a displacement (a row) to coordinates in which the region is the unit ball."""
        self._basis = tangent_basis(point, jacobian, stretch)
        self.axes = stretch @ self._basis
        self.chart = self.whitening @ self._basis
        """Takes a displacement (a row) to z."""
        self.dimension = self._basis.shape[1]

    def nearest(self, x: Array) -> Array:
        """The feasible point that stands for a trial point."""
        return self._project_anywhere(x[None])[0][0]

    def coordinates(self, points: Array) -> Array:
        """z for a point, or for each row."""
        return (points - self.centre) @ self.chart

    def distances(self, points: Array) -> Array:
        """From the centre, in radii. They count moves off the tangent space too."""
        return np.linalg.norm((points - self.centre) @ self.whitening, axis=-1)

    def design(self, rng: np.random.Generator, pairs: int) -> Array:
        """Mirrored pairs of points along random orthogonal directions, not yet feasible; mirrors adjoin.

        They lean outward, where a value says more. On one shell, z and z**3 would look alike.
        """
        size = self.dimension
        frames = np.linalg.qr(rng.normal(size=(-(-pairs // size), size, size)))[0].reshape(-1, size)
        moves = (frames[:pairs] * rng.random((pairs, 1)) ** (1 / (size + 1))) @ self.axes.T
        return self.centre + np.stack([moves, -moves], axis=1).reshape(2 * pairs, -1)

    def reshaped(self, variation: Array, slope: Array, error: float) -> Array:
        """A shape that is shorter where the model varies more.

        ``variation`` is a squared Hessian in z, whose root is known to within ``error``. ``slope`` adds to it
        variable by variable, as bounds hold them one by one. Repeated, this tends to axes proportional to
        ``curvature ** -p``, with p = LM / (1 - M + 2 LM) for L = `_LEARNING` and M = `_MEMORY`. At p = 1/2
        all directions would look alike; a little less lets a shape that noise made fade.
        """
        basis = self._basis
        squares, directions = np.linalg.eigh(variation + (basis.T * (basis @ slope) ** 2) @ basis)
        logs = -_LEARNING / 2 * np.log(np.abs(squares) + error**2)
        directions = basis @ directions
        factor = self.shape + (self.shape @ directions * np.expm1(logs - logs.mean())) @ directions.T
        axes, lengths, _ = np.linalg.svd(factor)
        return (axes * lengths**_MEMORY) @ axes.T


def _share(distances: Array) -> Array:
    return _CLEARANCE * np.where(np.isfinite(distances), distances, 0.0)
