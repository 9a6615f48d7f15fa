"""The spread of a small problem's solution: that of its quadratic model's, over draws of the errors.

For each draw (e, r) of the errors of the gradient and of the rows, the step s to the minimum solves

    min (g + e).s + s.H.s / 2    subject to    lower <= r + A s <= upper,

and the covariance is the mean of s s'. While the same limits are active in every draw, and g has no part
along them, that is ``Z inv(Z'HZ) Z'SZ inv(Z'HZ) Z'`` for the covariance S of e and their null space Z.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqpkit.engine.errorbars.bars import SINGULAR, Spread
from sqpkit.linalg.arrays import Array, norm

_LEAST_PAIRS = 64
"""Mirrored draws. They give the variance of a variable that a limit holds half the time to about 15%."""
_PILOT_PAIRS = 24
"""A limit that is active in this many counts as an equality, which spares most of the work."""
_MOST_WORK = 10**9
_FLAT = 1e-10
"""With the Hessian's diagonal scaled to 1, a curvature under this share of the largest counts as none."""
_DEPENDENT = 1e-9
"""The same for the singular values of unit rows."""
_SLACK = 1e-9
"""By this share of the step's length, a limit may be crossed."""
_UNSEEN = (
    "The gradient never changed along some direction, so the Hessian may be singular. "
    "Then x is not determined, and x_error means little."
)


class Inconsistent(Exception):
    """No step meets the linearised limits."""


class QuadraticModel(NamedTuple):
    """In steps from x. ``rows`` is A: the identity for the bounds, and then the constraints' Jacobian."""

    x: Array
    gradient: Array
    hessian: Array
    rows: Array
    lower: Array
    upper: Array
    errors: Array
    """Rows whose outer products sum to the covariance of the gradient and then of the constraints' values."""
    flat: Array
    """Rows: directions in which `hessian` may be a mere guess, and the curvature zero."""


class _Solutions(NamedTuple):
    steps: Array
    sides: NDArray[np.int_]
    """For each step and each row: 1 if the upper limit is active, -1 if the lower one is, else 0."""
    convex: bool


def dense_spread(model: QuadraticModel) -> tuple[Spread, float]:
    """The spread, and the share of it that is the step on the estimates themselves, in the metric of H."""
    model, units = _scaled(model)
    draws = _draws(model.errors)
    pilot = _solve(model, draws[:: len(draws) // (2 * _PILOT_PAIRS)])
    lower = np.where((pilot.sides > 0).all(axis=0), model.upper, model.lower)
    upper = np.where((pilot.sides < 0).all(axis=0), model.lower, model.upper)
    # Each draw costs about d w^2 for w limits that come and go. Where that is dear, fewer draws must do.
    work = len(model.x) * int(np.count_nonzero(np.ptp(pilot.sides, axis=0))) ** 2
    draws = draws.reshape(2, len(draws) // 2, -1)[:, : max(_LEAST_PAIRS, _MOST_WORK // max(1, work))]
    draws = np.concatenate(draws)
    steps, _, convex = _solve(model._replace(lower=lower, upper=upper), draws)
    moments, mean = steps.T @ steps / len(steps), steps.mean(axis=0)
    total = abs(float(np.vdot(moments, model.hessian)))
    covariance = moments * np.outer(units, units)
    note = (
        SINGULAR if not convex else _UNSEEN if _moves_freely(model.flat, model.rows[lower == upper]) else ""
    )
    spread = Spread(np.sqrt(covariance.diagonal()), note, covariance)
    return spread, abs(float(mean @ model.hessian @ mean)) / total if total else 0.0


def _moves_freely(directions: Array, held: Array) -> bool:
    """Whether some combination of the directions keeps all the held rows."""
    singular = np.linalg.svd(held @ np.linalg.qr(directions.T)[0], compute_uv=False)
    return int(np.count_nonzero(singular > math.sqrt(_FLAT))) < len(directions)


def _scaled(model: QuadraticModel) -> tuple[QuadraticModel, Array]:
    """The model with a unit diagonal in H and unit rows, so that no threshold depends on the user's units."""
    size, bends = len(model.x), np.abs(model.hessian.diagonal())
    sizes = np.where(model.x != 0, np.abs(model.x), 1.0)
    # A variable without curvature takes the curvature that the others have over their own sizes.
    level = float(bends @ sizes**2) / size or norm(model.gradient * sizes) or 1.0
    units = np.where(bends > 0, bends, level / sizes**2) ** -0.5
    lengths = np.linalg.norm(model.rows * units, axis=1)
    lengths[lengths == 0] = 1.0
    scaled = QuadraticModel(
        model.x / units,
        model.gradient * units,
        (model.hessian + model.hessian.T) / 2 * np.outer(units, units),
        model.rows * units / lengths[:, None],
        model.lower / lengths,
        model.upper / lengths,
        model.errors * np.concatenate([units, 1 / lengths[size:]]),
        model.flat / units,
    )
    return scaled, units


def _draws(errors: Array) -> Array:
    """Nearly normal draws whose mean and covariance are exact, so that the linear case has no error."""
    errors = errors[errors.any(axis=1)]
    root = np.linalg.qr(errors, mode="r") if len(errors) > errors.shape[1] else errors
    pairs = max(_LEAST_PAIRS, len(root))
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, len(root))))[0]
    half = math.sqrt(pairs) * frame @ root
    return np.concatenate([half, -half])


def _solve(model: QuadraticModel, draws: Array) -> _Solutions:
    """Eliminate the equalities and whiten H. What is left is to project a point on a polyhedron."""
    size = len(model.x)
    shifts = np.column_stack([np.zeros((len(draws), size)), draws[:, size:]])
    equal = model.lower == model.upper
    left, singular, right = np.linalg.svd(model.rows[equal])
    rank = int(np.count_nonzero(singular > _DEPENDENT))
    starts = (model.lower - shifts)[:, equal] @ (left[:, :rank] / singular[:rank]) @ right[:rank]
    values, vectors = np.linalg.eigh(right[rank:] @ model.hessian @ right[rank:].T)
    least = _FLAT * float(np.abs(values).max(initial=1.0))
    basis = right[rank:].T @ vectors
    whitening = basis / np.sqrt(np.maximum(np.abs(values), least))
    free = -(model.gradient + draws[:, :size] + starts @ model.hessian) @ whitening
    # A row that the equalities fix cannot be helped, and needs no help.
    moving = ~equal & (np.linalg.norm(model.rows @ basis, axis=1) > _DEPENDENT)
    signs, index = np.nonzero(np.isfinite([model.lower, model.upper]) & moving)
    signs, normals = 2 * signs - 1, model.rows[index] @ whitening
    limits = np.where(signs > 0, model.upper[index], model.lower[index])
    factors = signs / np.linalg.norm(normals, axis=1)
    normals, rooms = (
        normals * factors[:, None],
        (limits - (starts @ model.rows.T + shifts)[:, index]) * factors,
    )
    sides, watched = np.zeros(shifts.shape, dtype=int), np.zeros(len(index), dtype=bool)
    for draw in np.flatnonzero((free @ normals.T > rooms).any(axis=1)):
        free[draw], active = _project(free[draw], normals, rooms[draw], watched)
        sides[draw, index[active]] = signs[active]
    steps = starts + free @ whitening.T
    steps = np.clip(steps, model.lower[:size], model.upper[:size])
    return _Solutions(steps, sides, bool((values > least).all()))


def _project(
    point: Array, normals: Array, rooms: Array, watched: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.intp]]:
    """The nearest w with ``normals @ w <= rooms``, and the active rows, by Lawson and Hanson's reduction.

    Only the ``watched`` rows enter the least-squares problem. Any row that is crossed joins them.
    """
    from scipy.optimize import nnls

    excess = normals @ point - rooms
    scale = float(excess.max())
    watched |= excess > 0
    while True:
        matrix = np.vstack([-normals[watched].T, excess[watched] / scale])
        try:
            weights = nnls(matrix, np.eye(1, len(matrix), len(point))[0], maxiter=30 * matrix.shape[1])[0]
        except RuntimeError:
            raise Inconsistent from None
        image = matrix @ weights
        if (miss := 1 - image[-1]) <= _SLACK**1.5:
            raise Inconsistent
        move = image[:-1] * (scale / miss)
        crossed = ~watched & (excess + normals @ move > _SLACK * scale)
        if not crossed.any():
            return point + move, np.flatnonzero(watched)[weights > 0]
        watched |= crossed
