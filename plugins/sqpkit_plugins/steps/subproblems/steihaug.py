"""Projected conjugate gradients, truncated at the boundary."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import Array, SubproblemSolver, TangentSpace, norm, option
from sqpkit_plugins.steps.subproblems.cauchy import to_boundary


@attrs.define
class Steihaug(SubproblemSolver):
    """Steihaug's conjugate gradients in the null space (Nocedal and Wright, algorithms 7.2 and 16.2)."""

    name = "steihaug"

    tolerance: float = option(
        1e-2, "Stop when the model's gradient has shrunk by this factor.", above=0, below=1
    )
    most: int = option(200, "The most iterations.", at_least=1)

    def solve(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        return conjugate_gradients(tangent, gradient, radius, self.tolerance, self.most)[0]


def conjugate_gradients(
    tangent: TangentSpace, gradient: Array, radius: float, tolerance: float, most: int
) -> tuple[Array, bool]:
    """The step, and whether it reached the tolerance or the boundary within ``most`` iterations."""
    step, residual, direction = np.zeros_like(gradient), gradient, -gradient
    size = float(residual.dot(residual))
    enough = tolerance**2 * size
    for _ in range(most):
        if size <= enough:
            break
        image = tangent.curvature @ direction
        bend = float(direction.dot(image))
        if bend <= 0 or size * norm(direction) > 2 * radius * bend:
            return to_boundary(step, direction, radius), True
        ahead = step + (size / bend) * direction
        if norm(ahead) >= radius:
            return to_boundary(step, direction, radius), True
        step = ahead
        # Projecting the whole residual keeps rounding errors from piling up outside the null space.
        residual = tangent.geometry.project(residual + (size / bend) * image)
        size, previous = float(residual.dot(residual)), size
        direction = (size / previous) * direction - residual
    return step, size <= enough
