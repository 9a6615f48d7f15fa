"""An objective, a start, bounds and constraints, checked and ready to solve."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from sqpkit.errors import ProblemError, unknown
from sqpkit.linalg.arrays import Array
from sqpkit.problem.constraints.bounds import Box
from sqpkit.problem.constraints.stacked import Constraints
from sqpkit.problem.inputs import as_start, check_callable
from sqpkit.problem.objective.black_box import BlackBox
from sqpkit.problem.objective.forms import Batched, Expectation
from sqpkit.problem.objective.paired_noise import PairedNoise
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.source import Objective, Tally
from sqpkit.problem.objective.synthetic_noise import Irreducible, Law, Synthetic
from sqpkit.problem.points.interior_point import InteriorPoint
from sqpkit.problem.points.point import Point
from sqpkit.problem.points.slacks_and_barrier import Layout
from sqpkit.problem.sampled.forms import NoisyBlock, SampledBlock
from sqpkit.problem.sampled.rows import SampledRows, locate
from sqpkit.problem.sampled.truth import true_constraints
from sqpkit.problem.truth import Truth

_LARGEST_DENSE = 300
_PATHS = ("auto", "dense", "sparse")


class Problem:
    """What `sqpkit.minimize` takes, as an object that can be solved many times.

    Beyond `minimize`'s arguments: ``name`` labels it in studies; ``irreducible`` declares errors that
    sampling cannot remove; ``exact`` is a Problem whose objective is this one's without noise, for scoring
    only, and if some constraints are sampled it states all of them exactly; ``linear_algebra``
    forces the "dense" or the "sparse" (large-scale) path, otherwise chosen by size.
    """

    def __init__(
        self,
        fun: Objective | Callable[..., Any],
        x0: Any,
        *,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        name: str = "",
        irreducible: Irreducible | None = None,
        exact: Problem | None = None,
        linear_algebra: Literal["auto", "dense", "sparse"] = "auto",
    ) -> None:
        if linear_algebra not in _PATHS:
            raise unknown("linear_algebra", linear_algebra, _PATHS)
        self.name = name
        self.x0 = as_start(x0)
        self.x0.setflags(write=False)
        self.dimension = len(self.x0)
        self.objective = _objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
        self.bounds = Box.parse(bounds, self.dimension)
        self.constraints = Constraints(constraints, self.bounds.inside(self.x0), self.bounds)
        self.irreducible = irreducible or Irreducible()
        inequalities = int(np.count_nonzero(self.constraints.lower < self.constraints.upper))
        self._layout = Layout(self.constraints, self.bounds) if self.bounds.bounded or inequalities else None
        too_big = self.dimension + inequalities > _LARGEST_DENSE
        self.constraints.large = too_big if linear_algebra == "auto" else linear_algebra == "sparse"
        if exact is not None and not (isinstance(exact, Problem) and exact.dimension == self.dimension):
            raise ProblemError(
                f"exact must be a sqpkit.Problem with {self.dimension} variables, but got {exact!r}"
            )
        own = None if isinstance(self.objective, Expectation) else self.objective
        self.exact_objective: Objective | None = own if exact is None else exact.exact_objective
        some_sampled = any(isinstance(block, SampledBlock) for block in self.constraints.blocks)
        self.sampled = SampledRows(self.constraints, self.bounds) if some_sampled else None
        """The constraints that can only be sampled, if there are any."""
        self._true_constraints: Constraints | None = self.constraints
        if some_sampled:
            stated = None if exact is None else exact.constraints
            self._true_constraints = true_constraints(self.constraints, stated, self.bounds)

    def __repr__(self) -> str:
        return f"<Problem {self.name or 'without a name'}: d={self.dimension}, m={self.constraints.size}>"

    @property
    def traits(self) -> frozenset[str]:
        """What the problem gives to components; see `sqpkit.plugin.Component`."""
        present = {
            "dense": not self.constraints.large,
            "jacobian": not any(block.differenced for block in self.constraints.blocks),
            "truth": self.exact_objective is not None and self._true_constraints is not None,
            "sampled-constraints": self.sampled is not None,
            "inequalities": self._layout is not None,
        }
        # Default budgets go by what a sample costs, and so by the least convenient function.
        lost = {"paired", "finite"} - self.sampled.traits if self.sampled else set()
        return self.objective.traits - lost | {trait for trait, holds in present.items() if holds}

    def sampler(self, rng: np.random.Generator | int | None = None) -> Sampler:
        """A sampler of the objective, outside any run."""
        return Sampler(self.objective.source(self.dimension, Tally()), np.random.default_rng(rng))

    def truth(self) -> Truth:
        """The exact objective and residuals, for scoring."""
        if self.exact_objective is None:
            raise ProblemError(
                f"{self!r} has no true values. Pass its exact form: "
                "sqpkit.Problem(..., exact=sqpkit.Problem(...))"
            )
        if (rows := self._true_constraints) is None:
            raise ProblemError(
                f"{self!r} has no true values of its sampled constraints. State all its constraints, in the "
                "same order, in the exact form: exact=sqpkit.Problem(..., constraints=...)"
            )
        if self.sampled is None:
            return Truth(self.exact_objective, self.bounds, self.point, rows)
        place = functools.partial(locate, rows, self.bounds)
        return Truth(self.exact_objective, self.bounds, place, rows, self.sampled.positions)

    def start(self, earlier: Array | None = None) -> Point:
        """The first iterate: ``x0`` moved inside the bounds, or the end of an earlier run."""
        if earlier is not None and self.bounds.contains(earlier):
            return self.point(earlier)
        return self.point(self.bounds.inside(self.x0 if earlier is None else earlier), warm=False)

    def point(self, x: Array, *, warm: bool = True) -> Point:
        """The point at ``x``, which is within the bounds, in this problem's working coordinates."""
        if self.sampled is not None:
            return self.sampled.start(x)
        if self._layout is None:
            return Point(self.constraints, x.copy())
        return InteriorPoint(self._layout, x.copy(), warm=warm)

    def noisy(self, law: Law, scale: float, irreducible: Irreducible, *, paired: bool) -> Problem:
        """What `sqpkit.with_noise` returns, once it has checked its arguments."""
        if self.exact_objective is None:
            raise ProblemError(
                f"noise can only be added to an exact objective, and {self!r} is an Expectation"
            )
        noisy = copy.copy(self)
        if paired:
            noise = PairedNoise(self.truth(), law, scale, self.x0)
            noisy.objective = noise.objective(self.exact_objective.traits, dense="dense" in self.traits)
        else:
            noisy.objective = Synthetic(self.exact_objective, law, scale, irreducible)
        noisy.irreducible = irreducible
        return noisy

    def with_noisy_constraints(self, law: Law, scale: float) -> Problem:
        """A copy in which every constraint but the bounds is sampled, with noise of this law."""
        if self.sampled is not None:
            raise ProblemError(
                f"noise can only be added to exact constraints, and some of {self!r} are sampled"
            )
        noisy = copy.copy(self)
        if blocks := [NoisyBlock(block, law, scale) for block in self.constraints.blocks]:
            noisy.constraints = Constraints.of(blocks, large=self.constraints.large)
            noisy.sampled = SampledRows(noisy.constraints, self.bounds)
        return noisy


def _objective(fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> Objective:
    if isinstance(fun, Batched):
        if any(given is not None for given in (jac, hess, hessp)):
            raise ProblemError(
                f"jac, hess and hessp are for plain callables; give derivatives to {type(fun).__name__} "
                "itself, as grad, hess and hessp"
            )
        return fun.with_args(args)
    check_callable(fun, "fun (unless it is an Expectation or a FiniteSum)")
    # SciPy's names of difference schemes and its update strategies all mean that the derivative is missing.
    jac = None if isinstance(jac, str) or jac is False else jac
    hess = None if isinstance(hess, str) or hasattr(hess, "initialize") else hess
    for function, what in ((None if jac is True else jac, "jac"), (hess, "hess"), (hessp, "hessp")):
        check_callable(function, what, optional=True)
    return BlackBox(fun, jac, hess, hessp, args)
