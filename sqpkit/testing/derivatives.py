"""Do a problem's derivatives agree with differences of its values?"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqpkit.assembly.config import coerce
from sqpkit.errors import ConfigError, ProblemError
from sqpkit.linalg.arrays import Array, densify
from sqpkit.problem.constraints.scipy_forms import NonlinearBlock
from sqpkit.problem.objective.sampler import Sampler
from sqpkit.problem.objective.source import Tally
from sqpkit.problem.problem import Problem
from sqpkit.testing.differencing import Pair, compare
from sqpkit.testing.findings import Finding, Findings

_GROUPS = 16


def check_derivatives(problem: Problem, *, samples: int = 256, seed: int = 0) -> Findings:
    """Assert that each derivative given agrees with differences, and return the table of checks.

    It looks at the start and at a random point near it, inside the bounds. A noisy objective is averaged over
    ``samples`` samples a point, on common random numbers where it has them, and only a disagreement well
    beyond the measured noise fails. Where noise could hide an error of a tenth, the outcome is "unsure".
    """
    __tracebackhide__ = True
    return examine_derivatives(problem, samples, seed).asserted()


def examine_derivatives(problem: Problem, samples: int, seed: int) -> Findings:
    """`check_derivatives` without the assertion."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"check_derivatives takes a sqpkit.Problem, but got {problem!r:.80}")
    if (samples := coerce(samples, int, "samples")) < _GROUPS:
        raise ConfigError(f"samples must be at least {_GROUPS}, but is {samples}")
    rng, box = np.random.default_rng(seed), problem.bounds
    start = box.inside(problem.x0)
    # A start is often special: at zero, a wrong factor on x makes no difference.
    near = box.inside(start + 0.1 * np.maximum(1, np.abs(start)) * rng.uniform(-1, 1, len(start)))
    points = {"the start": start, "a point near the start": near}
    judge = functools.partial(compare, points=points, box=box, rng=rng)
    rows = [
        _judge_objective(_Replay(objective, problem, rng), name, samples, judge)
        for name, objective in _forms(problem.objective).items()
    ]
    for block in problem.constraints.blocks:
        if isinstance(block, NonlinearBlock):
            rows += map(judge, _block(block, rng.uniform(0.5, 1.5, block.size)))
    if not rows:
        problem.sampler(rng).values(start).mean(2)
        rows = [Finding("derivatives", "ok", "none is given, so all that are needed are differenced")]
    return Findings(f"problem {problem.name or 'without a name'}", tuple(rows))


def _forms(objective: Any) -> dict[str, Any]:
    """For each derivative that can be checked, the objective to ask for it."""
    if "gradient" not in objective.traits:
        return {}
    forms = {"gradient": objective, **({"Hessian": objective} if "hessian" in objective.traits else {})}
    if getattr(objective, "hess", None) and getattr(objective, "hessp", None):
        # A solver may use either, so each is checked without the other.
        for name, other in (("Hessian", "hessp"), ("Hessian product", "hess")):
            forms[name] = copy.copy(objective)
            object.__setattr__(forms[name], other, None)
    return forms


class _Replay:
    """Group means of an objective, each group from the same random numbers whenever it is asked for."""

    def __init__(self, objective: Any, problem: Problem, rng: np.random.Generator) -> None:
        self.traits, self._problem = objective.traits, problem
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._sampler = Sampler(objective.source(problem.dimension, Tally()), self._rng)
        self._states = [child.bit_generator.state for child in rng.spawn(_GROUPS)]

    def repeats(self, size: int) -> bool:
        """Whether the random numbers decide the answers, so that one batch is a deterministic function."""
        start, orders = self._problem.bounds.inside(self._problem.x0), (0, 1)
        # The first calls also settle what only they do, such as shuffling the rows.
        _, first, second = ([self._means(order, 1, size, start) for order in orders] for _ in range(3))
        same = all(np.allclose(*both, rtol=1e-6, atol=0) for both in zip(first, second, strict=True))
        return same and ("paired" in self.traits or self._sampler.gradients(start).remaining == 0)

    def pair(self, name: str, groups: int, size: int) -> Pair:
        """The named derivative and the function below it, on ``groups`` batches of ``size``."""

        def derivative(x: Array) -> Callable[[Array], Array]:
            if name == "gradient":
                return self._means(1, groups, size, x).dot
            models = self._each(groups, lambda: self._sampler.curvature(x, size))
            return lambda direction: np.array([model @ direction for model in models])

        below: Any = int(name != "gradient")
        bias = functools.partial(self._problem.irreducible.norm, dimension=self._problem.dimension)
        function = functools.partial(self._means, below, groups, size)
        return Pair(
            f"objective {name}", function, derivative, self._sampler.precision, (bias(below), bias(below + 1))
        )

    def _means(self, order: Any, groups: int, size: int, x: Array) -> Array:
        return np.array(self._each(groups, lambda: self._sampler.combination(order, (x,), None).mean(size)))

    def _each(self, groups: int, evaluate: Callable[[], Any]) -> list[Any]:
        results = []
        for state in self._states[:groups]:
            self._rng.bit_generator.state = state
            results.append(evaluate())
        return results


def _judge_objective(replay: _Replay, name: str, samples: int, judge: Callable[[Pair], Finding]) -> Finding:
    """On one fixed batch where that is possible, as it is by far the sharper test; else on the mean."""
    fixed = judge(replay.pair(name, 1, samples)) if replay.repeats(samples) else None
    settled = "finite" in replay.traits or ("paired" not in replay.traits and name == "gradient")
    if fixed and (fixed.outcome == "ok" or settled):
        return fixed
    averaged = judge(replay.pair(name, _GROUPS, samples // _GROUPS))
    if fixed and fixed.outcome == "FAILED" != averaged.outcome and "paired" in replay.traits:
        # An expectation's derivative need not be that of each sample: likelihood ratios, jumps.
        note = "That is a fault unless it is meant to be right only on average, where no error shows"
        return Finding(fixed.check, "unsure", f"on one batch, {fixed.detail}. {note} ({averaged.detail})")
    return averaged


def _block(block: NonlinearBlock, weights: Array) -> Iterator[Pair]:
    def exact(operator: Any) -> Callable[[Array], Array]:
        return lambda direction: densify(operator @ direction)[None]

    if not block.differenced:
        yield Pair(
            f"{block.label} Jacobian",
            lambda x: block.values(x)[None],
            lambda x: exact(block.jacobian(x)),
            block.accuracy,
        )
    if block.has_hessian:
        yield Pair(
            f"{block.label} Hessian, at random multipliers",
            lambda x: (block.jacobian(x).T @ weights)[None],
            lambda x: exact(block.curvature(x, weights, False)),
            block.accuracy,
        )
