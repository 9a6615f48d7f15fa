"""Steps that keep clear of bounds and slack limits.

Cutting a step short at the first limit would let one entry stop all others, so the subproblems are solved
again with the limits in view. That takes no samples and no evaluations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from sqpkit.plugin import Array, Box, Curvature, Geometry, Point, State, TangentSpace, norm
from sqpkit_plugins.steps.subproblems.cauchy import cauchy_point, eigen_point, to_boundary

Solve = Callable[[TangentSpace, Array, float], Array]

_ROUNDS = 8
_FEW = 4
"""Up to this many entries are held one at a time, in the order in which they reach their limits."""
_INSIDE = 0.9
_FALL = 0.2
"""What a full inner step leaves of the inner barrier's weight."""


def dogleg(geometry: Geometry, values: Array, newton: Array, radius: float) -> Array:
    """The dogleg step for ``|values + G @ step|`` within the radius, given the least-norm step."""
    if norm(newton) <= radius:
        return newton
    corner = _steepest(geometry, values, radius)
    if corner is None:
        return radius / norm(newton) * newton
    return to_boundary(corner, newton - corner, radius) if norm(corner) < radius * (1 - 1e-9) else corner


def _steepest(geometry: Geometry, values: Array, radius: float) -> Array | None:
    """The Cauchy point for ``|values + G @ step|``; None where that is stationary."""
    downhill = -(values @ geometry.jacobian)
    slope, bend = norm(downhill), norm(geometry.jacobian @ downhill)
    return downhill * min((slope / bend) ** 2, radius / slope) if bend else None


def confined_normal(point: Point, values: Array, radius: float, box: Box) -> Array:
    """A step within the box and the radius that makes ``|values + G @ step|`` small.

    Entries that reach the box are held there, and the dogleg step is taken again with the others.
    """
    geometry = point.geometry
    jacobian, target = geometry.jacobian, dogleg(geometry, values, geometry.least_norm(values), radius)
    if box.contains(target):
        return target
    step, held = np.zeros_like(target), np.zeros(len(target), dtype=bool)
    cauchy = _steepest(geometry, values, radius)
    candidates = [] if cauchy is None else [_cut(box, step, cauchy), box.clip(cauchy)]
    for _ in range(_ROUNDS):
        outside = np.flatnonzero(box.clip(target) != target)
        outside = outside[np.argsort(box.times(step, target - step)[outside])]
        step = _cut(box, step, target)
        candidates += [step, box.clip(target)]
        held[outside[:1] if len(outside) <= _FEW else outside] = True
        target = np.where(held, box.clip(target), 0.0)
        if not len(outside) or held.all() or (rest := _rest(radius, target)) == 0:
            break
        others, left = point.geometry_of(~held), values + jacobian @ target
        target[~held] = dogleg(others, left, others.least_norm(left), rest)
    return min(candidates, key=lambda candidate: norm(values + jacobian @ candidate))


def confined_step(state: State, normal: Array, radius: float, solve: Solve, *, eigen: bool) -> Array:
    """A whole step within the limits and the radius that does to the constraints what ``normal`` does.

    It reaches the Cauchy decrease and, with ``eigen``, the curvature decrease, as far as the limits allow.
    """
    tangent, box = state.tangent, state.point.allowed
    project = tangent.geometry.project
    # A normal step that was held at a limit has a part in the null space, which the model may trade away.
    base = normal - project(normal)
    target = base + solve(tangent, project(state.residual + state.curvature @ base), _rest(radius, base))
    if box.contains(target):
        return target
    gradient = project(state.residual + state.curvature @ normal)
    simple = [cauchy_point(tangent, gradient, radius)]
    if eigen:
        simple.append(eigen_point(tangent, gradient, radius))
    ends = [target, *(_in_ball(normal, direction, radius) for direction in simple)]
    candidates = [normal, *(_cut(box, normal, end) for end in ends)]
    gain = tangent.model(state.residual, normal) - tangent.model(state.residual, target)
    if gain > 0:
        candidates += _central_path(state, normal, radius, gain / state.point.limits, solve)
    return box.clip(min(candidates, key=lambda candidate: tangent.model(state.residual, candidate)))


def _central_path(state: State, step: Array, radius: float, weight: float, solve: Solve) -> Iterator[Array]:
    """Iterates of a primal-dual interior-point method on the model, in the box of allowed steps.

    The first weight spreads what the model could gain without limits over all of them, so every limit bends
    the first step. Only the curvature's diagonal changes, and the factored geometry serves throughout.
    """
    geometry, curvature, box = state.tangent.geometry, state.curvature, state.point.allowed
    # An entry that sits on its limit has no gap; it gets a small one, and the caller clips it back.
    least = 1e-12 * radius
    box = Box(np.minimum(box.lower, step - least), np.maximum(box.upper, step + least))
    duals = None
    for _ in range(_ROUNDS):
        gaps = np.maximum([step - box.lower, box.upper - step], 1e-3 * least)
        forces = weight / gaps
        duals = forces if duals is None else duals
        stiffened = TangentSpace(geometry, _plus_diagonal(curvature, (duals / gaps).sum(axis=0)))
        gradient = geometry.project(state.residual + curvature @ step + forces[1] - forces[0])
        direction = solve(stiffened, gradient, radius)
        share = min(1.0, _INSIDE * box.times(step, direction).min())
        if norm(step + share * direction) > radius:
            yield _in_ball(step, share * direction, radius)
            return
        yield (step := step + share * direction)
        change = forces - duals - duals / gaps * np.array([direction, -direction])
        falling = change < -_INSIDE * duals
        duals = duals + np.min(_INSIDE * duals[falling] / -change[falling], initial=1.0) * change
        weight *= 1 - share * (1 - _FALL)


def _plus_diagonal(curvature: Curvature, diagonal: Array) -> Curvature:
    if isinstance(curvature.matrix, np.ndarray):
        return curvature + np.diag(diagonal)
    return curvature + Curvature.diagonal(diagonal)


def _cut(box: Box, start: Array, target: Array) -> Array:
    """The last point inside the box on the way from ``start`` to ``target``."""
    return box.clip(start + box.times(start, target - start).min(initial=1.0) * (target - start))


def _in_ball(start: Array, direction: Array, radius: float) -> Array:
    """``start + direction``, or the last point within the radius on the way there."""
    end = start + direction
    return to_boundary(start, direction, radius) if norm(end) > radius and direction.any() else end


def _rest(radius: float, taken: Array) -> float:
    return math.sqrt(max(0.0, radius**2 - taken.dot(taken)))
