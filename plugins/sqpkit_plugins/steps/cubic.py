"""A step by cubic regularisation."""

from __future__ import annotations

import math

import attrs

from sqpkit.plugin import Array, State, Step, StepComputer, SubproblemSolver, choice, norm


@attrs.define
class Cubic(StepComputer):
    """A normal step, then the minimiser of the model plus a cubic penalty on its length.

    The tangential step t minimises ``g.t + t.H.t / 2 + sigma |t|^3 / 3`` with ``sigma = 1 / state.radius``.
    It solves the trust-region subproblem at its own length, so only that length has to be searched for.
    """

    name = "cubic"
    gives = ("model-based", "leaves-saddles")

    subproblem: SubproblemSolver = choice("subproblem", "automatic", "Minimises the model at one length.")

    def compute(self, state: State) -> Step:
        from scipy.optimize import minimize_scalar

        geometry, tangent, sigma = state.point.geometry, state.tangent, 1 / state.radius
        normal, longest = geometry.least_norm(state.point.c), math.sqrt(state.radius)
        normal = normal * (longest / max(longest, norm(normal)))
        gradient = geometry.project(state.slope + state.curvature @ normal)
        # The minimiser's length r has (lowest + sigma r) r <= |g|; this is the root of that bound.
        lowest, slope = tangent.lowest[0], norm(gradient)
        root = math.sqrt(lowest**2 + 4 * sigma * slope)
        reach = 2 * slope / (root + lowest) if lowest > 0 else (root - lowest) / (2 * sigma)
        if not reach > 0:
            return Step(normal, "cubic", normal)

        def within(share: float) -> Array:
            return self.subproblem.solve(tangent, gradient, share * reach)

        def model(share: float) -> float:
            return tangent.model(gradient, within(share)) + sigma * (share * reach) ** 3 / 3

        best = minimize_scalar(model, bounds=(0, 1), method="bounded", options={"xatol": 1e-7})
        return Step(normal + within(best.x), "cubic", normal)
