"""The oracle of `auto`."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs

from sqpkit.plugin import Array, ConstraintEstimate, Estimate, Estimator, Oracle, Point, State, choice, option
from sqpkit_plugins.oracles.carried import Targets
from sqpkit_plugins.oracles.estimators.mean import Mean
from sqpkit_plugins.oracles.floor import warn_under_floor
from sqpkit_plugins.oracles.from_gradients import FromGradients
from sqpkit_plugins.oracles.from_values import FromValues
from sqpkit_plugins.oracles.joint import JointOracle


@attrs.define
class Adaptive(Oracle):
    """Carries its estimate from iterate to iterate, and draws more only while noise holds the run back.

    It works from values alone if it must.
    """

    name = "adaptive"
    gives = ("error", "scalable", "sampled-constraints", "hessian if dense", "hessian if hessian")

    relative_error: float = option(
        0.5, "Batches grow while the gradient's error is over this share of the residual.", above=0, below=1
    )
    final_error: float = option(
        0.35,
        "The least error asked for, as a share of tol, until the residual is within tol.",
        above=0,
        below=1,
    )
    least: int = option(8, "The smallest sample size under noise.", at_least=2)
    most: int = option(10**9, "The largest batch.", at_least=2)
    estimator: Estimator = choice("estimator", "mean", "Turns a batch of gradients into an estimate.")
    trim: bool = option(True, "Trim the mean in entries whose tails are both heavy, and alike.")

    def provides(self, traits: Collection[str]) -> Collection[str]:
        """A point in other units cannot hold a model of sampled constraints."""
        return set(super().provides(traits)) - ({"scalable"} if "sampled-constraints" in traits else set())

    def start(self) -> None:
        warn_under_floor(self)
        self._chosen: Oracle
        targets = Targets(self.relative_error, self.final_error, self.least, self.most)
        if "problem:sampled-constraints" in self.run.features:
            self._chosen = JointOracle(self.relative_error, self.least, self.most)
        elif "problem:gradient" in self.run.features:
            estimator = None if type(self.estimator) is Mean else self.estimator
            self._chosen = FromGradients(targets, estimator, trim=self.trim)
        else:
            self._chosen = FromValues(*targets)
        self._chosen.run = self.run
        self._chosen.start()

    def gradient(self, state: State) -> Estimate:
        return self._chosen.gradient(state)

    def difference(self, state: State, trial: Point) -> Estimate:
        return self._chosen.difference(state, trial)

    def constraints(self, state: State) -> ConstraintEstimate:
        return self._chosen.constraints(state)

    def constraint_difference(self, state: State, trial: Point) -> Array:
        return self._chosen.constraint_difference(state, trial)

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        return self._chosen.hessian(state, size)

    def value(self, state: State) -> Estimate:
        return self._chosen.value(state)

    def remember(self, state: State) -> Mapping[str, Array]:
        return self._chosen.remember(state)
