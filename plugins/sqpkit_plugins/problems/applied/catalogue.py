"""The members of the set `applied`, and what is known of each."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import attrs

import sqpkit
from sqpkit.plugin import ProblemSet, option
from sqpkit_plugins.problems.applied import (
    least_squares,
    likelihoods,
    network,
    operations,
    portfolios,
    robust,
    sampled_limits,
)
from sqpkit_plugins.problems.members import member


class _Member(NamedTuple):
    build: Callable[[], sqpkit.Problem]
    smooth: bool = True
    """The mean is twice differentiable at a regular solution, and gradient samples have a variance."""
    held_out: bool = False


_MEMBERS = {
    "ls-blend": _Member(least_squares.blend),
    "ls-sensors": _Member(least_squares.sensors),
    "ls-diabetes": _Member(least_squares.diabetes, held_out=True),
    "ls-claims": _Member(least_squares.claims, smooth=False),
    "ls-spectra": _Member(least_squares.spectra),
    "ls-kinetics": _Member(least_squares.kinetics, held_out=True),
    "logistic-cancer": _Member(likelihoods.cancer),
    "logistic-credit": _Member(likelihoods.credit, held_out=True),
    "logistic-ratings": _Member(likelihoods.ratings),
    "poisson-visits": _Member(likelihoods.visits),
    "quantile-delivery": _Member(robust.delivery, held_out=True),
    "huber-direction": _Member(robust.direction),
    "portfolio-variance": _Member(portfolios.mean_variance),
    "portfolio-downside": _Member(portfolios.downside, held_out=True),
    "portfolio-cvar": _Member(portfolios.cvar, smooth=False),
    "newsvendor": _Member(operations.newsvendor),
    "control-pumping": _Member(operations.pumping, held_out=True),
    "network-digits": _Member(network.digits, smooth=False),
}
_WITH_SAMPLED_CONSTRAINTS = {
    "fair-diabetes": _Member(sampled_limits.fair_classifier),
    "neyman-pearson-cancer": _Member(sampled_limits.neyman_pearson),
    "portfolio-cvar-cap": _Member(sampled_limits.cvar_cap, smooth=False),
    "visits-by-health": _Member(sampled_limits.capped_visits, held_out=True),
    "service-level": _Member(sampled_limits.service_level),
}
_ALL = _MEMBERS | _WITH_SAMPLED_CONSTRAINTS


@attrs.define
class Applied(ProblemSet):
    """18 sampled problems in their own units: regressions, portfolios, stock, control and a network."""

    name = "applied"

    part: Literal["all", "tuning", "held-out"] = option(
        "all", "Every problem, the two thirds to tune a method on, or the third to try it on afterwards."
    )
    smooth: bool = option(False, "Only the problems to which the statistical floor applies.")
    constraints: Literal["exact", "sampled"] = option(
        "exact", "With 'sampled', five other problems, whose constraints are sampled too."
    )

    def names(self) -> Sequence[str]:
        return tuple(
            name
            for name, entry in (
                _MEMBERS if self.constraints == "exact" else _WITH_SAMPLED_CONSTRAINTS
            ).items()
            if self.part in ("all", "held-out" if entry.held_out else "tuning")
            and (entry.smooth or not self.smooth)
        )

    def __contains__(self, name: str) -> bool:
        return name.lower() in _WITH_SAMPLED_CONSTRAINTS or super().__contains__(name)

    def load(self, name: str) -> sqpkit.Problem:
        name = member(name, (*self.names(), *_WITH_SAMPLED_CONSTRAINTS), self.name)
        problem = _ALL[name].build()
        problem.name = name
        return problem
