"""Extreme eigenpairs of a symmetric operator, from products alone and in bounded memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from sqpkit.linalg.arrays import Array, eigh, norm

Product = Callable[[Array], Array]

_NORM_STEPS = 30
_BASIS = 24
_KEPT = 6
MOST_PRODUCTS = 300


@functools.lru_cache(maxsize=4)
def generic_vector(size: int) -> Array:
    """A read-only vector without structure, with entries of order one; fixed, so that runs repeat."""
    vector = np.random.default_rng(size).standard_normal(size)
    vector += np.copysign(0.1, vector)
    vector.setflags(write=False)
    return vector


def spectral_norm(product: Product, size: int) -> float:
    """The largest eigenvalue in magnitude, from below and to a few percent, by the three-term recurrence."""
    if not size:
        return 0.0
    vector = generic_vector(size) / norm(generic_vector(size))
    previous, coupling, estimate = vector, 0.0, 0.0
    tridiagonal = np.zeros((_NORM_STEPS + 1, _NORM_STEPS + 1))
    # An eigenvalue twice the rest starts with weight 1 / size and gains a factor of 14 or more a step.
    fewest = 2 + math.log(size, 14)
    for step in range(min(size, _NORM_STEPS)):
        rest = product(vector) - coupling * previous
        tridiagonal[step, step] = along = vector.dot(rest)
        rest -= along * vector
        tridiagonal[step, step + 1] = tridiagonal[step + 1, step] = coupling = norm(rest)
        if not math.isfinite(coupling):
            return math.inf
        values = eigh(tridiagonal[: step + 1, : step + 1], vectors=False)[0]
        estimate, last = float(max(-values[0], values[-1])), estimate
        if coupling <= 1e-10 * estimate or (step >= fewest and estimate <= 1.005 * last):
            break
        rest /= coupling
        previous, vector = vector, rest
    return estimate


def lowest_eigenpair(
    product: Product, project: Product, size: int, most: int = MOST_PRODUCTS
) -> tuple[float, Array]:
    """The smallest eigenvalue on the range of ``project``, from above, and a unit vector that attains it.

    Lanczos with thick restarts (Wu and Simon, 2000). It stops once a negative value is known to 1%, once
    a negative one has become implausible, or after ``most`` products.
    """
    start = project(project(generic_vector(size)))
    if norm(start) <= 1e-8 * math.sqrt(size):
        return 0.0, np.zeros(size)
    basis, reduced = np.empty((_BASIS, size)), np.zeros((_BASIS, _BASIS))
    basis[0], count = start / norm(start), 1
    for spent in range(1, most + 1):
        known = basis[:count]
        image = product(known[-1])
        reduced[count - 1, :count] = reduced[:count, count - 1] = along = known @ image
        # Projecting last keeps the recurrence from magnifying what rounding puts outside the range.
        rest = project(image - along @ known)
        rest = rest - (known @ rest) @ known
        coupling = norm(rest)
        if coupling < 1e-4 * norm(image):
            rest = project(rest)
            coupling = norm(rest)
        values, vectors = eigh(reduced[:count, :count])
        exhausted = not coupling > 1e-10 * max(norm(image), -values[0], values[-1])
        if exhausted or spent == most or _settled(values, coupling * vectors[-1, 0], spent, size):
            break
        if count == _BASIS:
            basis[:_KEPT], count = vectors[:, :_KEPT].T @ basis, _KEPT
            reduced[:_KEPT, :_KEPT] = np.diag(values[:_KEPT])
        basis[count] = rest / coupling
        count += 1
    return float(values[0]), vectors[:, 0] @ known


def _settled(values: Array, residual: float, products: int, size: int) -> bool:
    """Whether the lowest Ritz value, whose vector has this residual, is good enough."""
    lowest, spread = values[0], values[-1] - values[0]
    if abs(residual) <= max(-0.01 * lowest, 1e-9 * spread) and products > math.log(size):
        return True
    if lowest <= 0 or spread == 0:
        return False
    # The part of the start along an eigenvalue at zero or below would have grown by a Chebyshev polynomial.
    growth = (products - 1) * math.acosh(1 + 2 * lowest / spread)
    return growth > math.log(1e3 * math.sqrt(size))
