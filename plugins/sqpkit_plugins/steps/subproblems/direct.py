"""The trust-region subproblem of a large problem, from a factorisation of its KKT matrix."""

from __future__ import annotations

import attrs
import numpy as np

from sqpkit.plugin import Array, SubproblemSolver, TangentSpace, norm, option
from sqpkit_plugins.steps.subproblems.exact import exact_step
from sqpkit_plugins.steps.subproblems.steihaug import conjugate_gradients

_BASIS = 8
_REFACTOR = 4.0
"""The factors follow the trust region's multiplier once it is this multiple of the curvature they hold."""


@attrs.define
class Direct(SubproblemSolver):
    """Newton's step from a sparse LDL' factorisation, which also preconditions where that step will not do.

    It is `steihaug` where no entry of the Hessian is known and, without limits, while few iterations suffice.
    """

    name = "direct"

    tolerance: float = option(
        1e-2, "Stop when the model's gradient has shrunk by this factor.", above=0, below=1
    )
    most: int = option(200, "The most iterations.", at_least=1)
    patience: int = option(
        15, "Start to factor once this many plain iterations fall short; they cost about as much.", at_least=0
    )

    _factoring = False

    def start(self) -> None:
        # A barrier's curvature spans too many orders of magnitude for plain iterations to be worth a try.
        self._factoring = "problem:inequalities" in self.run.features

    def solve(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        if not (tangent.factorable and gradient.any()):
            return conjugate_gradients(tangent, gradient, radius, self.tolerance, self.most)[0]
        if not self._factoring:
            step, finished = conjugate_gradients(tangent, gradient, radius, self.tolerance, self.patience)
            if finished:
                return step
            self._factoring = True
        return self._davidson(tangent, gradient, radius)

    def _davidson(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        """Minimise the model exactly over a subspace, which grows by the preconditioned remaining gradient.

        Inside the radius this equals conjugate gradients, and so ends at once if the factors are exact.
        """
        project, factors = tangent.geometry.project, tangent.factor()
        direction = project((factors.solve if factors.exact else factors.precondition)(gradient))
        if factors.exact and not factors.shift and norm(direction) <= radius:
            return direction
        basis, images = np.empty((2, _BASIS, len(gradient)))
        count, previous, step = 0, np.zeros(0), np.zeros(0)
        for _ in range(self.most):
            size = norm(direction)
            for _ in range(2):
                direction = direction - basis[:count] @ direction @ basis[:count]
            if not norm(direction) > 1e-8 * size:
                break
            basis[count] = direction / norm(direction)
            images[count] = tangent.curvature @ basis[count]
            count += 1
            known, slopes = basis[:count], basis[:count] @ gradient
            reduced = known @ images[:count].T
            previous, step = np.append(step, 0), exact_step(*np.linalg.eigh(reduced), slopes, radius)
            if not step.any():
                break
            bend = float(step @ reduced @ step)
            multiplier = max(0.0, -float(bend + slopes @ step) / float(step @ step))
            remaining = gradient + step @ images[:count] + multiplier * step @ known
            if multiplier > _REFACTOR * max(factors.shift, abs(bend) / float(step @ step)):
                factors = tangent.factor(shift=multiplier)
            direction = project(factors.precondition(remaining))
            if -direction.dot(remaining) <= self.tolerance**2 * -slopes.dot(step):
                break
            if count == _BASIS:
                kept = np.linalg.qr(np.array([step, previous]).T)[0].T
                basis[:2], images[:2], step, count = kept @ basis, kept @ images, kept @ step, 2
        return step @ basis[:count]
