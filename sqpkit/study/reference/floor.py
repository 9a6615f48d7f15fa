"""The statistical floor: with N gradient samples, the expected gap is asymptotically at least C / N.

``C = trace(inv(Z'HZ) Z'SZ) / 2``, where H is the Hessian of the Lagrangian at the solution, S the covariance
of one gradient sample there, and Z a basis of the null space of the active constraints and bounds. With
``W'HW = I`` on that space, C is half the summed variances of the entries of ``W' g``, so S is never formed.
"""

from __future__ import annotations

import math

import numpy as np

from sqpkit.errors import SqpkitError
from sqpkit.linalg.arrays import Array, densify, norm
from sqpkit.problem.constraints.finite_differences import directional_pair
from sqpkit.problem.problem import Problem
from sqpkit.study.reference.optimum import Optimum
from sqpkit.study.reference.scaled import LARGEST_DENSE

# Lengths and curvatures are those of the scaled problem.
_NARROW, _WIDE = 1e-6, 1e-3
_LEAST_CURVATURE = 1e-9
_LEAST_MULTIPLIER = 1e-7
_CURVATURES_AGREE = 0.2
_STATIONARY = 1e-8
"""The most that a Newton step may still gain."""

_PRECISION = 0.01
"""The relative standard error at which sampling ends."""
_LEAST_SAMPLES, _MOST_SAMPLES = 2**14, 2**20
_GROUP = 256
_MOST_ENTRIES = 2**20
_TAIL = 1000


class NoFloor(SqpkitError):
    """The formula does not hold. The message says why."""


def floor_constant(problem: Problem, optimum: Optimum) -> tuple[float, float]:
    """C, and the rows of a finite sum, or else infinity."""
    if "gradient" not in problem.traits:
        raise NoFloor("there are no gradient samples")
    if problem.dimension > LARGEST_DENSE:
        raise NoFloor(f"it is not computed above {LARGEST_DENSE} variables")
    scaled = optimum.problem
    x = scaled.x(optimum.y)
    rows = problem.sampler(0).gradients(x).remaining
    if rows <= 1:
        raise NoFloor("the gradient is exact")
    whitening = _whitening(optimum) * (scaled.units / math.sqrt(scaled.size))[:, None]
    return _variance(problem, x, whitening, rows) / 2, rows


def _whitening(optimum: Optimum) -> Array:
    """W, if the solution is regular."""
    from scipy.linalg import null_space

    problem, y, multipliers, normals, weakest = optimum

    def curvature(direction: Array, spacing: float) -> Array:
        start, end, length = directional_pair(y, direction, spacing, problem.box)
        slope = here if start is y else problem.lagrangian_gradient(start, multipliers)
        return (problem.lagrangian_gradient(end, multipliers) - slope) / length

    here = problem.lagrangian_gradient(y, multipliers)
    basis = null_space(densify(normals), rcond=_NARROW) if normals.shape[0] else np.eye(len(y))
    if not basis.size:
        raise NoFloor("the constraints alone fix the solution")
    reduced = np.array([curvature(column, _NARROW) for column in basis.T]) @ basis
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    directions = basis @ vectors
    # At a kink or on a flat bottom, the curvature depends on the length over which it is measured.
    wide = np.array([direction @ curvature(direction, _WIDE) for direction in directions.T[[0, -1]]])
    if (
        values[0] <= _LEAST_CURVATURE * values[-1]
        or (abs(wide / values[[0, -1]] - 1) > _CURVATURES_AGREE).any()
    ):
        raise NoFloor("the solution has no positive definite reduced Hessian")
    if weakest < _LEAST_MULTIPLIER:
        raise NoFloor("an active inequality has a zero multiplier")
    whitening = directions / np.sqrt(values)
    if norm(here @ whitening) ** 2 / 2 > _STATIONARY:
        raise NoFloor("the solution was not found accurately")
    return whitening


def _variance(problem: Problem, x: Array, whitening: Array, rows: float) -> float:
    """The summed variances of ``gradient sample @ whitening``, from samples."""
    sampler = problem.sampler(0)
    sampler.gradients(x).mean(2)
    # A function that returns batch means is asked for groups. One of a finite sum leaves most rows unread.
    size = int(max(1, min(_GROUP, rows / _GROUP))) if sampler.averages(1) else 1
    count = int(min(_LEAST_SAMPLES // size, _MOST_ENTRIES // len(x), (rows - 1) // size))
    # A fresh sampler shuffles a finite sum anew. Centring each stream removes its irreducible error.
    squares, drawn, rng = [], 0, np.random.default_rng(0)
    while True:
        groups = problem.sampler(rng).gradients(x).take(size, max(2, count)) @ whitening
        spread = ((groups - groups.mean(axis=0)) ** 2).sum(axis=1)
        squares.append(spread * size * len(groups) / (len(groups) - 1))
        drawn += size * len(groups)
        every = np.concatenate(squares)
        precise = every.std() <= _PRECISION * every.mean() * math.sqrt(len(every))
        if drawn >= _MOST_SAMPLES or (drawn >= _LEAST_SAMPLES and precise):
            break
    if not every.mean() > 0:
        raise NoFloor("the noise vanishes at the solution")
    if not precise and rows == math.inf and not _has_mean(every):
        raise NoFloor("gradient samples seem to have no variance")
    return float(every.mean())


def _has_mean(sample: Array) -> bool:
    """Whether Hill's estimate of the tail index is above 1, by three standard errors."""
    largest = np.sort(sample)[-min(_TAIL, len(sample) // 20) :]
    largest = largest[largest > 0]
    return bool(np.log(largest / largest[0]).mean() * (1 + 3 / math.sqrt(len(largest))) < 1)
