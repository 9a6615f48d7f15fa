"""The solver that suits the problem's size."""

from __future__ import annotations

import attrs

from sqpkit.plugin import Array, SubproblemSolver, TangentSpace, choice
from sqpkit_plugins.steps.subproblems.exact import exact_step


@attrs.define
class Automatic(SubproblemSolver):
    """The exact solution on a dense problem, and an iterative solver on the large-scale path."""

    name = "automatic"
    gives = ("global if dense",)

    large: SubproblemSolver = choice("subproblem", "direct", "The solver on the large-scale path.")

    def solve(self, tangent: TangentSpace, gradient: Array, radius: float) -> Array:
        if tangent.geometry.basis is None:
            return self.large.solve(tangent, gradient, radius)
        return exact_step(*tangent.spectrum, gradient, radius)
