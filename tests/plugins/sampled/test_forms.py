"""Every form of a sampled constraint reaches the known answer."""

import concurrent.futures

import numpy as np
import pytest
from scipy import optimize, stats

import sqpkit
from sqpkit import ChanceConstraint, Expectation, FiniteSum, SampledConstraint
from support.sampled import (
    NOISE,
    assert_solved,
    draw,
    limit,
    load,
    load_gradient,
    loss,
    loss_gradient,
    objective,
    solve,
)

EXACT = {"fun": lambda x: 0.5 * np.sum((x - 1) ** 2), "jac": lambda x: x - 1}


def test_an_expectation_is_solved_with_its_multiplier_and_estimate():
    result = solve()
    assert_solved(result)
    assert result.multipliers == pytest.approx([0.5], abs=0.03)
    assert abs(result.constr[0] - result.x.sum()) <= 4 * result.constr_error[0]
    assert result.constr_violation == 0


@pytest.mark.parametrize(
    "rows",
    [
        Expectation(load, sampler=draw),
        Expectation(lambda x, b: load(x, b).mean(), lambda x, b: b[:, 2:].mean(axis=0), sampler=draw),
        Expectation(load, load_gradient, sampler=lambda rng, n: draw(rng, n)),
    ],
    ids=["no derivative", "batch means", "its own sampler"],
)
def test_other_expectations(rows):
    assert_solved(solve(SampledConstraint(rows, ub=1)))


@pytest.mark.parametrize("given", [True, False])
def test_a_noisy_callable_under_an_exact_objective(given):
    rng = np.random.default_rng(0)
    jac = (lambda x: 1 + 0.01 * rng.standard_normal(2)) if given else None
    rows = SampledConstraint(
        lambda x: 1 - x.sum() + 0.01 * rng.standard_normal(), lb=0, jac=jac and (lambda x: -jac(x))
    )
    result = solve(rows, **(EXACT if given else {"fun": EXACT["fun"]}))
    assert_solved(result)
    assert result.multipliers == pytest.approx([-0.5], abs=0.03)


def test_a_finite_sum_is_met_exactly_on_all_its_rows():
    data = draw(np.random.default_rng(1), 300)
    rows = SampledConstraint(FiniteSum(load, load_gradient, data=data), ub=1)
    result = solve(rows, FiniteSum(loss, loss_gradient, data=data.copy()), tol=1e-6)
    centre, normal = np.split(data.mean(axis=0), 2)
    assert result.success
    assert result.x == pytest.approx(centre - (normal @ centre - 1) / (normal @ normal) * normal, abs=1e-5)
    assert normal @ result.x <= 1
    assert result.constr_error == [0]


def test_rows_of_both_kinds_mix_with_exact_rows_and_bounds():
    """x0 + x1 = 1 and x1 <= 0.4 are sampled; the exact rows and the bounds are idle."""

    def values(x, batch):
        return np.column_stack([load(x, batch), x[1] * batch[:, 2]])

    def gradients(x, batch):
        return np.stack([batch[:, 2:], batch[:, 2:3] * [0, 1]], axis=1)

    rows = SampledConstraint(Expectation(values, gradients, sampler=draw), [1, None], [1, 0.4])
    exact = optimize.NonlinearConstraint(lambda x: x @ x, 0, 4)
    result = solve([exact, rows], bounds=[(-1, 2)] * 2)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.4], abs=0.03)
    assert result.x[1] <= 0.4
    assert result.multipliers == pytest.approx([0, 0.4, 0.2], abs=0.05)
    assert result.constr[0] == result.x @ result.x
    assert (result.constr_error > 0).tolist() == [False, True, True]


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_an_adapter_gives_several_rows(library):
    pytest.importorskip(library)
    adapter = getattr(sqpkit, f"from_{library}")
    rows = adapter.expectation(lambda x, sample: [x @ sample[2:], x[0] * sample[2]], sampler=draw)
    assert_solved(solve(SampledConstraint(rows, ub=[1, 5]), tol=0.05), 0.05)


@pytest.mark.parametrize("grad", [load_gradient, None])
def test_a_chance_constraint_holds_at_its_closed_form(grad):
    """The load is normal, with the mean x0 + x1 and the deviation NOISE * |x|."""
    result = solve(ChanceConstraint(Expectation(lambda x, b: load(x, b) - 1, grad, sampler=draw), 0.9))
    held = stats.norm.cdf((1 - result.x.sum()) / (NOISE * np.linalg.norm(result.x)))
    assert result.success
    assert held >= 0.9
    assert result.x == pytest.approx(1 / (2 + stats.norm.ppf(0.9) * NOISE * 2**0.5), abs=0.03)
    assert abs(result.constr[0] - held) <= 4 * result.constr_error[0]


def test_all_samples_are_counted_and_a_shared_batch_is_drawn_once():
    calls = {"value": 0, "grad": 0}
    batches = {"loss": [], "load": []}

    def counted(kind, function, seen=None):
        def call(x, batch):
            calls[kind] += len(batch)
            if seen:
                batches[seen].append(batch[0, 0])
            return function(x, batch)

        return call

    fun = Expectation(counted("value", loss), counted("grad", loss_gradient, "loss"), sampler=draw)
    rows = Expectation(counted("value", load), counted("grad", load_gradient, "load"), sampler=draw)
    result = solve(SampledConstraint(rows, ub=1), fun, tol=1e-4, max_samples=20_000)
    assert (result.nfev, result.njev) == (calls["value"], calls["grad"])
    assert 15_000 < result.nfev + result.njev <= 20_000
    assert batches["loss"] == batches["load"]


def test_workers_leave_the_run_as_it_is():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        spread = solve(tol=0.1, workers=pool)
    alone = solve(tol=0.1)
    assert (spread.x == alone.x).all()
    assert spread.nfev == alone.nfev


def test_the_large_scale_path():
    problem = sqpkit.Problem(objective(), [0.0, 0.0], constraints=limit(), linear_algebra="sparse")
    assert_solved(sqpkit.solve(problem, tol=0.02, seed=0))
