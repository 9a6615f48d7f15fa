"""Every pair of built-in components runs, or is refused at assembly with a reason that names both."""

import itertools

import attrs
import numpy as np
import pytest

import sqpkit
from sqpkit.assembly.hooks import SLOTS
from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from support.rivals import on_sphere

INNER = ("estimator", "sample-size", "subproblem")


def built_in(kind):
    return {name: entry.item for name, entry in registry().table(kind).items() if entry.origin == "sqpkit"}


COMPONENTS = [(kind, name) for kind in (*SLOTS, *INNER) for name in built_in(kind)]
PRESETS = [sqpkit.Variant(name) for name in sorted(built_in("preset"), key=lambda name: name != "tr-ssqp")]


def placements(kind, name):
    """Each (hook point, table) that puts this component to use: an inner one needs a host."""
    if kind in SLOTS:
        return [(kind, {"name": name})]
    return [
        (slot, {"name": host, field.name: name})
        for slot in SLOTS
        for host, cls in built_in(slot).items()
        for field in (attrs.fields(cls) if attrs.has(cls) else ())
        if field.metadata.get("kind") == kind
    ]


def changes(*components):
    """The ways to use these components together."""
    for placed in itertools.product(*(placements(*component) for component in components)):
        tables = {}
        for slot, table in placed:
            if tables.setdefault(slot, {}).get("name", table["name"]) != table["name"]:
                break
            tables[slot].update(table)
        else:
            # That Hessian is the model of one oracle, which no preset names.
            yield {"oracle": "regression", **tables} if ("hessian", "regression") in components else tables


def attempt(problem, ways, max_iter):
    """The result of the first way that some preset completes, or None; and the refusals on the way."""
    refusals = []
    for tables, preset in itertools.product(ways, PRESETS):
        try:
            variant = sqpkit.Variant(preset, **tables)
            return sqpkit.solve(problem, variant, tol=1e-2, seed=0, max_iter=max_iter), refusals
        except sqpkit.ConfigError as error:
            assert not hasattr(error, "result"), f"refused only after the start: {error}"
            refusals.append(str(error))
    return None, refusals


def noisy(exact, *components):
    """Under independent noise, or as a finite sum if one of the components evaluates a batch twice."""
    needs = {need for kind, name in components for need in configure(kind, name).needs}
    if not needs & {"problem:paired", "problem:finite"}:
        return sqpkit.with_noise(exact, scale=1e-3)
    rows = [2, 1, 2] + 1e-3 * np.random.default_rng(0).normal(size=(200, 3))
    distance = sqpkit.FiniteSum(
        lambda x, b: ((x - b) ** 2).sum(axis=1) / 2, lambda x, b: x - b, lambda x, b: np.eye(3), data=rows
    )
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    path = "dense" if "dense" in exact.traits else "sparse"
    return sqpkit.Problem(
        distance, exact.x0, constraints=[sphere] * exact.constraints.size, linear_algebra=path
    )


def check_ran(result, problem):
    assert result.error is None and result.nit > 0, result.variant
    assert np.isfinite(result.x).all() and np.isfinite(result.kkt), result.variant


def installed(name):
    if name == "ipopt":
        pytest.importorskip("cyipopt")


def test_discovery_finds_every_kind():
    assert {kind for kind, _ in COMPONENTS} == {*SLOTS, *INNER}
    assert all(placements(*component) for component in COMPONENTS)


@pytest.mark.parametrize("second", COMPONENTS, ids=":".join)
def test_a_pair_runs_or_its_refusal_names_both(second):
    installed(second[1])
    for first in COMPONENTS[: COMPONENTS.index(second)]:
        # An inner component and a host without a place for it make no pair.
        if first[0] == second[0] or not (ways := list(changes(first, second))):
            continue
        if first == ("hessian", "regression") and second[0] in ("estimator", "sample-size"):
            continue
        problem = noisy(on_sphere(), first, second)
        result, refusals = attempt(problem, ways, 3)
        if result is None:
            assert any(repr(first[1]) in why and repr(second[1]) in why for why in refusals), (
                first,
                refusals,
            )
        else:
            check_ran(result, problem)


@pytest.mark.parametrize("component", COMPONENTS, ids=":".join)
def test_a_component_runs_on_the_large_scale_path_or_says_why_not(component):
    installed(component[1])
    problem = noisy(on_sphere(copies=2, linear_algebra="sparse"), component)
    result, refusals = attempt(problem, list(changes(component)), 8)
    if result is None:
        assert any(repr(component[1]) in why and "'dense'" in why for why in refusals), refusals
    else:
        check_ran(result, problem)
        assert problem.truth().kkt(result.x) < problem.truth().kkt(problem.x0)
