"""The step of TR-StoSQP (Fang, Na, Mahoney and Kolar)."""

from __future__ import annotations

from sqpkit import PluginError
from sqpkit.plugin import State, Step, norm
from sqpkit_plugins.steps.composite import Composite, shortened_normal
from sqpkit_plugins.steps.trust_region import split_radius


class ClippedTrustRegion(Composite):
    """TR-SSQP's gradient step, with the share of the normal step that it takes held under a limit."""

    name = "clipped-trust-region"
    needs = ("radius:normal-limit", "acceptance:objective-free")
    gives = ("trust-region",)

    def compute(self, state: State) -> Step:
        point, limit = state.point, state.handover.normal_limit
        if limit is None:
            raise PluginError("the radius policy gives 'normal-limit' but set no state.handover.normal_limit")
        normal_radius, tangential_radius = split_radius(state, norm(state.residual))
        newton = point.geometry.least_norm(point.c)
        length = norm(newton)
        fraction = normal_radius / length if length > normal_radius else 1.0
        normal, change = shortened_normal(point, newton, min(fraction, limit))
        return Step(normal + self.tangential(state, normal, tangential_radius), "gradient", normal, change)
