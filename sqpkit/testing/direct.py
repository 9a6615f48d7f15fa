"""Checks by direct calls: cases that a short run does not reach, and the kinds outside the engine."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqpkit.assembly.catalog import Claim
from sqpkit.engine.choices import Demand
from sqpkit.engine.component import Limits
from sqpkit.linalg.arrays import Array, norm
from sqpkit.problem.objective.forms import Expectation
from sqpkit.problem.problem import Problem
from sqpkit.testing.answers import CLAIMS, COUNTS, SHAPES, array_faults
from sqpkit.testing.probes import NOISE, probes
from sqpkit.testing.watch import UNTOUCHED, Breach

_LAW_DRAWS = 2000


def _array(what: str, value: Any, shape: tuple[int, ...]) -> bytes:
    for check, fault in array_faults(what, value, shape):
        raise Breach(check, fault)
    return np.asarray(value).tobytes()


def estimator_cases(estimator: Any, arguments: tuple[Any, ...]) -> None:
    """Every shape of sample, sizes down to one, and an error that is about the real one."""
    problem = probes()[0]
    x, sampler, truth = problem.x0, problem.sampler(0), problem.truth()
    exacts: list[Any] = [truth.value(x), truth.gradient(x), truth.hessian(x).dense()]
    for order, exact in enumerate(exacts):
        for size in (1, 2, 7, 1000):
            draws = sampler.combination(order, (x,), None)  # type: ignore[arg-type]
            estimate = estimator.estimate(draws, size, 0.1)
            _array(f"estimate: the value from {size} samples", estimate.value, np.shape(exact))
            if draws.samples > size:
                raise Breach(COUNTS, f"estimate: it took {draws.samples} samples of the {size} allowed")
        miss = norm(np.ravel(estimate.value - exact))
        if miss > NOISE:
            raise Breach(
                CLAIMS, f"estimate: 1000 samples of normal noise of scale {NOISE} miss by {miss:.3g}"
            )
        if miss > 10 * estimate.error:
            raise Breach(
                CLAIMS, f"estimate: Estimate.error is {estimate.error:.3g}, but it misses by {miss:.3g}"
            )


def sample_size_cases(rule: Any, arguments: tuple[Any, ...]) -> None:
    """The ends of the range of accuracies."""
    for accuracy in (0.0, 1e-300, 1e100):
        for concentrated in (False, True):
            rule.size(arguments[0], Demand(1, accuracy, 0.01, concentrated))


def subproblem_cases(solver: Any, arguments: tuple[Any, ...]) -> None:
    """A zero gradient, and radii far from the run's."""
    tangent, gradient = arguments[:2]
    for slope, radius in ((0 * gradient, 1.0), (gradient, 1e-12), (gradient, 1e3)):
        solver.solve(tangent, slope, radius)


CASES: dict[str, Callable[[Any, tuple[Any, ...]], None]] = {
    "estimator": estimator_cases,
    "sample-size": sample_size_cases,
    "subproblem": subproblem_cases,
}
"""Called after a run with its watched component and the last arguments, so the rules apply here too."""


def _noise(law: Any) -> Iterator[Any]:
    rng = np.random.default_rng(0)
    for shape in ((1,), (4,), (2, 3, 5)):
        yield _array("draw: the answer", law.draw(rng, shape), shape)
        for size in (1, 3, 100):
            yield _array("mean: the answer", law.mean(rng, size, shape), shape)
    x = np.array([1.0, -2.0])
    yield _array("factor: the answer", law.factor(x), ())
    if x.tolist() != [1, -2]:
        raise Breach(UNTOUCHED, "factor: it changed x")
    direct, averaged = law.mean(rng, 16, (_LAW_DRAWS,)), law.draw(rng, (16, _LAW_DRAWS)).mean(axis=0)
    # Rounded, so that the equal values of a discrete law are equal.
    direct, averaged = np.sort(direct.round(9)), np.sort(averaged.round(9))
    # Kolmogorov-Smirnov: two samples of one law are this far apart with probability 1e-6.
    gap = np.abs(np.searchsorted(direct, direct) - np.searchsorted(averaged, direct)).max() / _LAW_DRAWS
    if gap > math.sqrt(math.log(2e6) / _LAW_DRAWS):
        raise Breach(CLAIMS, f"mean: its law is not that of 16 averaged draws (distance {gap:.2f})")


def _problems(members: Any) -> Iterator[Any]:
    names = members.names()
    if isinstance(names, str) or not names or not all(isinstance(name, str) for name in names):
        raise Breach(SHAPES, f"names: it returned {names!r:.60}; expected a sequence of strings")
    if not isinstance(problem := members.load(names[0]), Problem):
        raise Breach(SHAPES, f"load: it returned a {type(problem).__name__}; expected Problem")
    yield list(names), problem.x0.tobytes(), problem.truth().value(problem.bounds.inside(problem.x0))


def _baseline(baseline: Any) -> Iterator[Any]:
    problem, evaluated = probes()[0], []
    source: Any = problem.objective

    def counted(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        def evaluate(x: Array, batch: Array) -> Array:
            evaluated.append(len(batch))
            return function(x, batch)

        return evaluate

    functions = [counted(function) for function in (source.value, source.grad, source.hess)]
    problem.objective = Expectation(*functions, sampler=source.sampler)
    claim = baseline.solve(problem, 1e-2, 0, Limits(max_iter=5), lambda x, samples: None)
    if not isinstance(claim, Claim):
        raise Breach(SHAPES, f"solve: it returned a {type(claim).__name__}; expected Claim")
    yield _array("solve: Claim.x", claim.x, problem.x0.shape)
    if claim.samples != sum(evaluated):
        raise Breach(COUNTS, f"solve: Claim.samples is {claim.samples}, but it evaluated {sum(evaluated)}")


STANDALONE: dict[str, Callable[[Any], Iterator[Any]]] = {
    "noise": _noise,
    "problems": _problems,
    "baseline": _baseline,
}
"""For each kind outside a method: calls that yield their answers for comparison, or raise `Breach`."""
