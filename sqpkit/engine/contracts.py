"""The six hook points. An iteration calls them in this order:

    radius.before_step, step.compute, acceptance.test (and once more if step.correct offers a correction),
    radius.after_step, then at the new iterate oracle.gradient, hessian.update and stopping.check.

With sampled constraints, oracle.constraint_difference precedes each acceptance.test, and oracle.constraints
each oracle.gradient.

No method may change an array it is given, or keep state outside its own component.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

from sqpkit.engine.component import Component, Limits, name_of
from sqpkit.engine.differenced_hessian import differenced_hessian
from sqpkit.engine.records import Ending, Estimate, Step, Verdict
from sqpkit.engine.state import State
from sqpkit.errors import PluginError
from sqpkit.linalg.arrays import Array, Matrix
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.synthetic_noise import Irreducible
from sqpkit.problem.points.point import Point
from sqpkit.problem.sampled.rows import ConstraintEstimate


class Oracle(Component, ABC):
    """What are the objective and its derivatives here, to the accuracy that ``state.radius`` asks?

    Draw samples from ``self.run.sampler``, which counts them. Only `gradient` and `difference` are required.
    Give "error" if the estimates carry a standard error, and "tangential" if they are those of f at the
    nearest feasible point, so that they say nothing of f across the equalities.

    Give "sampled-constraints" if it implements `constraints`; a problem that has any is refused otherwise.
    """

    @abstractmethod
    def gradient(self, state: State) -> Estimate:
        """The gradient at ``state.x``, shape (d,). Called at the start and after every iteration.

        The model fields of ``state`` still describe the previous iterate, and are unset at the start.
        """

    @abstractmethod
    def difference(self, state: State, trial: Point) -> Estimate:
        """``f(trial.x) - f(state.x)``, a float. Called by the acceptance test."""

    def hessian(self, state: State, size: int | None = None) -> Estimate:
        """The objective's Hessian at ``state.x``, as a matrix or a `Curvature`. For the Hessian strategy.

        It comes from ``size`` samples, or if that is None from as many as the oracle sees fit. By default:
        the mean over as many samples as the gradient took, differenced from gradients if need be.
        """
        sampler, size = self.run.sampler, size or max(1, state.gradient.samples)
        if "problem:hessian" not in self.run.features:
            if "problem:gradient" not in self.run.features:
                raise PluginError(
                    f"oracle {name_of(self)!r} has no Hessian for this problem; need 'oracle:hessian'"
                )
            model = differenced_hessian(self.run, state.x, size)
            return Estimate(model if model.matrix is None else model.matrix, samples=size)
        if "problem:dense" in self.run.features:
            return Estimate(sampler.hessians(state.x).mean(size), samples=size)
        return Estimate(sampler.curvature(state.x, size), samples=size)

    def value(self, state: State) -> Estimate:
        """The objective at ``state.x``, for the log and the result. Called at the start and at the end.

        By default: the mean over as many samples as the gradient took.
        """
        size = max(1, state.gradient.samples)
        return Estimate(float(self.run.sampler.values(state.x).mean(size)), samples=size)

    def constraints(self, state: State) -> ConstraintEstimate:
        """The sampled rows at ``state.x``, from ``self.run.constraint_sampler``. Called before `gradient`.

        The engine rebuilds ``state.point`` on their linear model, with the limits moved in by the margins.
        """
        raise PluginError(
            f"oracle {name_of(self)!r} gives 'sampled-constraints', but has no method constraints"
        )

    def constraint_difference(self, state: State, trial: Point) -> Array:
        """The change of the sampled rows from ``state.x`` to ``trial.x``, shape (m,). Called for each trial.

        By default: the mean over as many samples as the gradient took, common to both points if possible.
        """
        assert self.run.constraint_sampler is not None
        before, after = self.run.constraint_sampler.values([state.x, trial.x], max(1, state.gradient.samples))
        return after[0] - before[0]

    def remember(self, state: State) -> Mapping[str, Array]:
        """What a run that resumes from ``state.x`` should find in ``self.run.memory``. Called at the end."""
        return {}

    @property
    def irreducible(self) -> Irreducible:
        """The errors that this oracle's estimates keep at any sample size; by default, the problem's."""
        return self.run.irreducible

    def provides(self, traits: Collection[str]) -> Collection[str]:
        """Unless ``gives`` says when it has a Hessian, an oracle has one where the default works."""
        stated = any(promise.startswith("hessian if ") for promise in self.gives)
        default = not stated and ("hessian" in traits or "gradient" in traits)
        return {*super().provides(traits), *(["hessian"] if default else [])}


class HessianStrategy(Component, ABC):
    """Which model curvature? Give "measured" if it estimates the true Hessian, even where indefinite."""

    @abstractmethod
    def update(self, state: State) -> Curvature | Matrix:
        """A symmetric model of the Lagrangian's Hessian at ``state.x``, in the user's variables.

        Called after each gradient estimate, also when the last step was rejected. Do not change a
        matrix after returning it.
        """


class StepComputer(Component, ABC):
    """Which trial step? Give "trust-region" if it stays within ``state.radius``.

    Give "model-based" if it lowers the local model of the merit function and shortens as ``state.radius``
    falls, which is all that a ratio test asks; "trust-region" implies it.

    Give "inequalities" if it respects ``state.point.room`` and manages the barrier weight; a problem with
    bounds or inequalities is refused otherwise.
    """

    @abstractmethod
    def compute(self, state: State) -> Step:
        """A finite step of the shape of ``state.slope``. Called once an iteration."""

    def correct(self, state: State, step: Step, trial: Point) -> Step | None:
        """A second try after ``step``, which led to ``trial``, was rejected; None for no second try."""
        return None


class AcceptanceTest(Component, ABC):
    """Take the step? Give "ratio" if verdicts carry one, and "objective-free" if it never evaluates f."""

    @abstractmethod
    def test(self, state: State, step: Step, trial: Point) -> Verdict:
        """Judge the move to ``trial``; ``self.run.oracle.difference`` measures the objective's change.

        Called for the step, and again for its correction.
        """


class RadiusPolicy(Component, ABC):
    """How far may the next step go? Every method returns a positive, finite float."""

    @abstractmethod
    def initial(self, state: State) -> float:
        """The first radius. Only ``state.point`` is known."""

    def before_step(self, state: State) -> float:
        """The radius for the step about to be computed, with the current estimates in view."""
        return state.radius

    @abstractmethod
    def after_step(self, state: State, step: Step, verdict: Verdict) -> float:
        """The next radius. ``state`` still describes the point that the step left.

        If the derivatives at an accepted point are not finite, it is called again with a rejection.
        """


class StoppingRule(Component, ABC):
    """Stop, and with which status? A variant may have several; the first to answer ends the run."""

    @abstractmethod
    def check(self, state: State) -> Ending | None:
        """An `Ending`, or None to go on. Called at the start and after every iteration."""

    def limits(self) -> Limits:
        """Sample and time limits, which the engine enforces inside estimates too. Called after `start`."""
        return Limits()

    def conclude(self, state: State, ending: Ending) -> Ending:
        """Amend the ending of a run that did not converge. ``state`` is at the point to be returned."""
        return ending
