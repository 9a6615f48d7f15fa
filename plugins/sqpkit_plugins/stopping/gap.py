"""How far the objective is above the minimum of the local model."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sqpkit.plugin import Array, Curvature, Point, State, TangentSpace, norm

EPSILON = float(np.finfo(float).eps)
_REACH = 10.0
"""A direction without curvature is followed for this multiple of the size of x."""
_LEAST_SIZE = 1e-3
"""As a share of the variable's unit."""
_MOST_PRODUCTS = 100
_SOLVED = 1e-2
"""The relative error of an iterative solve. The decrement errs by its square."""


def sizes_of(point: Point) -> Array:
    """``|x|``, kept from shrinking along with a variable whose best value is 0."""
    return np.abs(point.x) + _LEAST_SIZE * point.units


def variation(state: State, hessian: Curvature) -> tuple[float, float]:
    """``sum(|g_j| s_j)`` and ``sum(|H_jj| s_j**2)``: the objective's terms, for variables of the sizes s."""
    matrix, sizes = hessian.matrix, sizes_of(state.point)
    if isinstance(matrix, np.ndarray):
        diagonal = matrix.diagonal()
    else:
        diagonal = hessian.terms.without_couplings().diagonal
    return float(np.abs(state.gradient.value) @ sizes), float(np.abs(diagonal) @ sizes**2)


def rounding(state: State, hessian: Curvature, precision: float) -> float:
    """What the objective can be off by, if it and x have this relative error."""
    first, second = variation(state, hessian)
    return precision * (abs(np.nan_to_num(state.value)) + first) + EPSILON * second


class GapModel:
    """Measures a gradient r by Newton's decrement, ``r' inv(Z' (|H| + z / d) Z) r``, in the objective's unit.

    H is the Lagrangian's Hessian and Z spans the null space. A limit at the distance d that holds against a
    pull z adds the curvature z / d (Coleman and Li's affine scaling), and so ``z d`` to the decrement: what
    reaching it gains. Away from the limits the decrement is twice a quadratic's gap. That margin covers a
    minimum as flat as ``x**p``, whose gap is ``(p - 1) / p`` of it, or a Hessian that is twice too large.

    The rows of ``errors`` stand for what the gradient may be off by, which a flat direction must allow for.
    ``margin`` multiplies the decrement. ``products`` allows Hessian products that cost samples.
    """

    def __init__(
        self,
        state: State,
        gradient: Array,
        errors: Array,
        hessian: Curvature,
        margin: float = 1.0,
        *,
        products: bool,
    ) -> None:
        self._point = point = state.point
        _, multipliers, self._residual = point.split(gradient, 0.0)
        if point.geometry.basis is None and not (products or hessian.terms.exact):
            known = hessian.terms.without_couplings()
            hessian = Curvature.diagonal(known.diagonal, known.vectors, known.signs)
        self.hessian = hessian
        if hessian is state.model and not point.limits:
            self.tangent = state.tangent
        else:
            lifted = point.lift_curvature(hessian, multipliers, 0.0, gradient)
            self.tangent = TangentSpace(point.geometry, lifted)
        self.size = max(1.0, norm(point.x / point.units))
        """Of x, in working units."""
        # Too small a unit would hide what a long move gains, so the user's own has a say.
        self._units = np.maximum(point.units, 1.0)
        self._slopes = np.vstack([self._residual, point.lift(errors)])
        self._whiten = self._by_solves() if point.geometry.basis is None else self._by_spectrum()
        self._factor = math.sqrt(margin)
        self.length = self._factor * norm(self._whiten(self._residual[None])[0])
        """The root of the decrement."""
        self.price = abs(float(multipliers @ point.c))
        """What restoring the constraints changes the objective by: ``|multipliers . c|``."""

    def whiten(self, errors: Array) -> Array:
        """Rows whose inner products are those of these gradient errors, in the decrement's metric."""
        return self._factor * self._whiten(self._point.lift(errors)) if len(errors) else errors

    def _by_spectrum(self) -> Callable[[Array], Array]:
        point, (values, vectors) = self._point, self.tangent.spectrum
        values = np.abs(values)
        moves = np.linalg.norm(point.displacement(vectors.T) / self._units, axis=1)
        # At this curvature a Newton step is as long as the reach.
        flat = np.linalg.norm(self._slopes @ vectors, axis=0) * moves / (_REACH * self.size)
        scale = np.maximum(np.maximum(values, flat), EPSILON * values.max(initial=0.0) + 1e-200) ** -0.5
        return lambda rows: rows @ vectors * scale

    def _by_solves(self) -> Callable[[Array], Array]:
        point, tangent = self._point, self.tangent
        moves = point.lift(np.ones(len(point.x)) / self._units)
        flat = norm(self._slopes.ravel()) / (_REACH * self.size) * moves**2
        factors = tangent.factor(flat) if tangent.factorable else None

        def solve(row: Array) -> Array:
            if not row.any():
                return row
            return -factors.solve(row, None, _SOLVED) if factors else _conjugate_gradients(tangent, flat, row)

        def whiten(rows: Array) -> Array:
            rows = point.geometry.project(rows)
            products = rows @ np.array([solve(row) for row in rows]).T
            values, vectors = np.linalg.eigh((products + products.T) / 2)
            return vectors * np.sqrt(np.abs(values))

        return whiten


def _conjugate_gradients(tangent: TangentSpace, added: Array, right: Array) -> Array:
    """``inv(H + diag(added)) @ right`` on the null space. It ends at negative curvature."""
    solution, residual, direction = np.zeros_like(right), right, right
    level = first = float(right @ right)
    for _ in range(_MOST_PRODUCTS):
        image = tangent.geometry.project(tangent.curvature @ direction + added * direction)
        bend = float(direction @ image)
        solution = solution + level / (abs(bend) or math.inf) * direction
        if bend <= 0:
            break
        residual = residual - level / bend * image
        level, before = float(residual @ residual), level
        if level <= _SOLVED**2 * first:
            break
        direction = residual + level / before * direction
    return solution
