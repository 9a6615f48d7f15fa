import importlib.util
import sys

import numpy as np
import pytest

import sqpkit
from sqpkit_plugins.problems.simopt import SimOpt, Simulator

needs_simopt = pytest.mark.skipif(not importlib.util.find_spec("simopt"), reason="needs the extra simopt")


def test_the_parts_divide_the_set():
    tuning, held_out = (set(SimOpt(part=part).names()) for part in ("tuning", "held-out"))
    assert (len(tuning), len(held_out)) == (4, 8) and tuning | held_out == set(SimOpt().names())


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "simopt.directory", None)
    with pytest.raises(sqpkit.SqpkitError, match=r"sqpkit\[simopt\]"):
        SimOpt().load("SAN-1")


@needs_simopt
@pytest.mark.parametrize("name", SimOpt().names())
def test_a_seed_fixes_a_replication_and_the_limits_are_simopt_s(name):
    simulator, problem = Simulator(name), sqpkit.load_problem(name)
    x = problem.bounds.inside(problem.x0)
    first = simulator.replicate(x, [5, 2**39])
    simulator.replicate(1.1 * x, [6])
    np.testing.assert_array_equal(simulator.replicate(x, [2**39, 5]), first[::-1])
    for point in (x, 1.9 * x):
        feasible = problem.bounds.contains(point) and problem.start(point).infeasibility < 1e-9
        assert feasible == simulator.original.check_deterministic_constraints(tuple(point))


@needs_simopt
def test_the_newsvendor_is_solved_to_its_closed_form():
    factors = Simulator("CNTNEWS-1").original.model.factors
    margin, risk = (factors["sales_price"] - factors[key] for key in ("purchase_price", "salvage_price"))
    # The critical fractile of Burr's distribution.
    best = ((1 - margin / risk) ** (-1 / factors["Burr_k"]) - 1) ** (1 / factors["Burr_c"])
    problem = sqpkit.load_problem("CNTNEWS-1")
    result = sqpkit.solve(problem, max_samples=1000, seed=0)
    assert result.x == pytest.approx([best], abs=0.03)
    assert problem.truth().value(result.x) < problem.truth().value(problem.x0) - 0.4
