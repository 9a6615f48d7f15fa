import importlib.util

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sqpkit
from sqpkit.assembly.options import configure
from sqpkit.plugin import Limits

NO_IPOPT = pytest.mark.skipif(not importlib.util.find_spec("cyipopt"), reason="needs cyipopt")
NEWTON = ["trust-constr", pytest.param("ipopt", marks=NO_IPOPT)]
ALL = ["slsqp", *NEWTON]
CENTRE = np.array([2.0, 1.0, -3.0])
PLANE = LinearConstraint(np.ones((1, 3)), 1, 1)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def solve(name, problem, tol=1e-6, limits=None, callback=lambda x, samples: None, **options):
    return configure("baseline", {"name": name, **options}).solve(
        problem, tol, 0, limits or Limits(), callback
    )


def nearest(**changes):
    given = {"jac": lambda x: x - CENTRE, "hess": lambda x: np.eye(3), "constraints": PLANE}
    return sqpkit.Problem(lambda x: (x - CENTRE) @ (x - CENTRE) / 2, [0.1, 0.1, 0.1], **given | changes)


def watched(batches):
    """The mean distance to random points. Each call appends its order and its batch."""

    def spy(order, function):
        return lambda x, batch: batches.append((order, batch)) or function(x, batch)

    objective = sqpkit.Expectation(
        spy(0, lambda x, batch: ((x - batch) ** 2).sum(axis=1) / 2),
        spy(1, lambda x, batch: x - batch),
        spy(2, lambda x, batch: np.eye(3)),
        sampler=lambda rng, n: rng.normal(CENTRE, size=(n, 3)),
    )
    return sqpkit.Problem(objective, np.zeros(3), constraints=PLANE)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("changes", "solution"),
    [
        ({}, CENTRE + 1 / 3),
        ({"hess": None}, CENTRE + 1 / 3),
        ({"jac": None, "hess": None}, CENTRE + 1 / 3),
        ({"constraints": ()}, CENTRE),
        ({"bounds": [(None, 0.8), (0, None), (0, 5)]}, [0.8, 0.2, 0]),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}, CENTRE / 14**0.5),
        ({"constraints": [PLANE, {"type": "ineq", "fun": lambda x: x[2] + 1}]}, [1.5, 0.5, -1]),
    ],
    ids=["equality", "gradients only", "values only", "free", "bounds", "ball", "mixed"],
)
def test_exact_problems_reach_the_closed_form(name, changes, solution):
    claim = solve(name, nearest(**changes))
    assert claim.success
    assert claim.x == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_a_fixed_batch_gives_that_batch_s_solution_and_every_sample_is_counted(name):
    claim = solve(name, watched(batches := []), batches="fixed", batch_size=50)
    assert claim.samples == sum(len(batch) for _, batch in batches)
    assert (2 in {order for order, _ in batches}) == (name != "slsqp")
    mean = np.random.default_rng(0).normal(CENTRE, size=(50, 3)).mean(axis=0)
    assert claim.x == pytest.approx(mean + (1 - mean.sum()) / 3, abs=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_fresh_batches_never_repeat_and_budgets_hold(name):
    claim = solve(name, watched(batches := []), limits=Limits(max_samples=420), batch_size=50)
    assert (claim.success, claim.samples, claim.message) == (False, 400, "The budget of samples is spent.")
    assert len({row[0] for _, batch in batches for row in batch}) == 400
    assert "time" in solve(name, watched([]), limits=Limits(max_time=-1)).message


@pytest.mark.parametrize("name", ALL)
def test_an_exact_objective_costs_one_sample_a_call_on_either_kind_of_batch(name):
    calls = []
    problem = nearest(jac=lambda x: calls.append(1) or x - CENTRE)
    fresh, fixed = (solve(name, problem, batches=kind) for kind in ("fresh", "fixed"))
    assert len(calls) / 2 < fresh.samples == fixed.samples < 40


@pytest.mark.parametrize("name", ALL)
def test_the_callback_sees_each_iterate_and_can_stop_the_run(name):
    problem, seen = sqpkit.load_problem("HS46"), []
    capped = solve(name, problem, limits=Limits(max_iter=3), callback=lambda x, samples: seen.append(x))
    assert (capped.nit, len(seen), capped.success) == (3, 3, False)
    assert np.array_equal(seen[-1], capped.x)

    def stop(x, samples):
        raise StopIteration

    stopped = solve(name, problem, callback=stop)
    assert (stopped.nit, stopped.success, stopped.x.tolist()) == (1, False, seen[0].tolist())


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_in_the_objective_comes_out(name, error):
    def gradient(x):
        if x[0] > 1:
            raise error
        return x - CENTRE

    with pytest.raises(error):
        solve(name, nearest(jac=gradient))


@pytest.mark.parametrize("name", ALL)
def test_nan_reaches_the_solver_as_nan(name):
    root = NonlinearConstraint(lambda x: np.sqrt(x), -np.inf, 10, jac=lambda x: [[0.5 / np.sqrt(abs(x[0]))]])
    problem = sqpkit.Problem(
        lambda x: 20 * x[0] - np.log(x[0]), [0.9], jac=lambda x: 20 - 1 / x, constraints=root
    )
    assert solve(name, problem, max_iter=30).nit > 0


@pytest.mark.parametrize("name", NEWTON)
def test_the_large_path_stays_sparse(name):
    problem = sqpkit.load_problem("control-400")
    claim = solve(name, problem)
    assert claim.success
    assert problem.truth().kkt(claim.x) < 1e-5


@pytest.mark.parametrize("name", ALL)
def test_hessian_products_and_sparse_rows(name):
    plane = LinearConstraint(sparse.csr_array(np.ones((1, 3))), 1, 1)
    problem = nearest(hess=None, hessp=lambda x, v: v, constraints=plane, linear_algebra="sparse")
    assert solve(name, problem).x == pytest.approx(CENTRE + 1 / 3, abs=1e-5)


@pytest.mark.parametrize("name", NEWTON)
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
@pytest.mark.parametrize("limits", [{}, {"bounds": [(None, 0.8), (0, None), (0, 5)]}], ids=["free", "bounds"])
@pytest.mark.parametrize("unit", [1, 1e3])
def test_without_noise_a_claim_holds_in_the_problem_s_own_units(name, tol, limits, unit):
    problem = sqpkit.Problem(
        lambda x: unit * ((x - CENTRE) ** 4).sum(),
        [0.1, 0.1, 0.1],
        jac=lambda x: 4 * unit * (x - CENTRE) ** 3,
        hess=lambda x: np.diag(12 * unit * (x - CENTRE) ** 2),
        **limits,
    )
    claim = solve(name, problem, tol=tol)
    assert claim.success and problem.truth().kkt(claim.x) <= tol


@NO_IPOPT
def test_an_option_file_in_the_working_folder_does_not_reach_ipopt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nobj_scaling_factor -1\n")
    assert solve("ipopt", nearest()).x == pytest.approx(CENTRE + 1 / 3)
