"""The continuous problems of SimOpt, the testbed of Eckman, Henderson and Shashaani. Needs the extra."""

import os
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

import sqpkit
from sqpkit.plugin import Array, ProblemSet, option, require
from sqpkit_plugins.problems.members import member

_SEEDS = 2**40
"""A solver's seeds lie under this number, and those that score it from here on."""
_PER_STREAM = 2**20
_FIRST_STREAM = 1000
"""SimOpt's own solvers use the lowest streams."""


class _Member(NamedTuple):
    scoring: int
    """The replications behind a true value: about half a second's worth."""
    tuning: bool = False


_MEMBERS = {
    "AMBULANCE-1": _Member(200),
    "CNTNEWS-1": _Member(5000, tuning=True),
    "DYNAMNEWS-1": _Member(1000),
    "EXAMPLE-1": _Member(100),
    "FACSIZE-2": _Member(5000),
    "FIXEDSAN-1": _Member(1000),
    "IRONORECONT-1": _Member(500),
    "MM1-1": _Member(100, tuning=True),
    "NETWORK-1": _Member(100),
    "PARAMESTI-1": _Member(5000),
    "SAN-1": _Member(1000, tuning=True),
    "SSCONT-1": _Member(500, tuning=True),
}


@attrs.define
class SimOpt(ProblemSet):
    """SimOpt's 12 continuous simulators without stochastic constraints. Samples are seeds; no gradients."""

    name = "simopt"

    part: Literal["all", "tuning", "held-out"] = option(
        "all", "Every problem, the four to tune a method on, or the eight to try it on afterwards."
    )

    def names(self) -> Sequence[str]:
        return tuple(
            name
            for name, entry in _MEMBERS.items()
            if self.part in ("all", "tuning" if entry.tuning else "held-out")
        )

    def load(self, name: str) -> sqpkit.Problem:
        simulator = Simulator(member(name, self.names(), self.name))
        start, limits = simulator.start, simulator.limits()
        return sqpkit.Problem(
            sqpkit.Expectation(simulator.replicate, sampler=lambda rng, n: rng.integers(_SEEDS, size=n)),
            start,
            name=simulator.name,
            exact=sqpkit.Problem(simulator.score, start, **limits),
            **limits,
        )


class Simulator:
    """One of SimOpt's problems as a function of x and a seed, to be minimised."""

    def __init__(self, name: str) -> None:
        # The generator's Rust backend gives the same numbers as the default one, many times as fast.
        os.environ.setdefault("MRG32K3A_BACKEND", "rust")
        self.name = name
        self.original = require("simopt.directory", extra="simopt").problem_directory[name]()
        self.start = np.array(self.original.factors["initial_solution"], float)
        self.budget = int(self.original.factors["budget"])
        """The calls that SimOpt allows a solver."""

    def limits(self) -> dict[str, Any]:
        """The bounds and constraints. SimOpt states the latter only as tests of a point."""
        from scipy.optimize import Bounds, LinearConstraint

        original, rows = self.original, []
        if self.name == "FACSIZE-2":
            costs, most = original.factors["installation_costs"], original.factors["installation_budget"]
            rows.append(LinearConstraint(costs, ub=most))
        elif self.name == "NETWORK-1":
            rows.append(LinearConstraint(np.ones(original.dim), 1, 1))
        lower, upper = np.array([original.lower_bounds, original.upper_bounds], float)
        return {"bounds": Bounds(lower, upper), "constraints": rows}

    def replicate(self, x: Array, seeds: Sequence[int]) -> Array:
        """One value for each seed."""
        generator = require("mrg32k3a.mrg32k3a", extra="simopt").MRG32k3a
        original, point, values = self.original, tuple(map(float, x)), []
        original.model.factors.update(original.vector_to_factor_dict(point))
        for seed in seeds:
            stream, rest = divmod(int(seed), _PER_STREAM)
            sources = range(original.model.n_rngs)
            streams = [generator(s_ss_sss_index=[_FIRST_STREAM + stream, source, rest]) for source in sources]
            original.model.before_replicate(streams)
            original.before_replicate(streams)
            values.append(original.replicate(point).objectives[0].value())
        return -original.minmax[0] * np.array(values, float)

    def score(self, x: Array) -> float:
        """The mean of replications that no solver sees, the same ones at every x."""
        return float(self.replicate(x, range(2 * _SEEDS, 2 * _SEEDS + _MEMBERS[self.name].scoring)).mean())
