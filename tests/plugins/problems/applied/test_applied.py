import functools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import approx_fprime, linprog, minimize

import sqpkit
from sqpkit.study.reference.record import find_reference
from sqpkit_plugins.problems.applied import data
from sqpkit_plugins.problems.applied.catalogue import Applied

NAMES = Applied().names()
load = functools.cache(sqpkit.load_problem)


def somewhere(problem):
    """A point off the start, and a direction, both in the problem's own units."""
    rng = np.random.default_rng(0)
    start = problem.bounds.inside(problem.x0)
    slopes = np.sqrt((problem.sampler(0).gradients(start).take(8, 20) ** 2).mean(axis=0))
    units = np.where(start != 0, np.abs(start), 1 / np.maximum(slopes, 1))
    return start + 0.2 * units * rng.uniform(-1, 1, len(start)), units * rng.standard_normal(len(start))


@pytest.mark.parametrize("name", NAMES)
def test_samples_average_to_the_true_values(name):
    problem = load(name)
    (x, direction), truth, sampler = somewhere(problem), problem.truth(), problem.sampler(1)
    size = 15 if name == "network-digits" else 90 if name == "ls-spectra" else 1000
    gradients = sampler.gradients(x).take(size, 100)
    for groups, true in [
        (sampler.values(x).take(size, 100), truth.value(x)),
        (gradients[:, :50], truth.gradient(x)[:50]),
        (gradients @ direction, truth.gradient(x) @ direction),
    ]:
        error = groups.std(axis=0, ddof=1) / 10
        assert np.all(np.abs(groups.mean(axis=0) - true) <= 5 * error + 1e-12 * np.abs(true))


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_match_differences(name):
    problem = load(name)
    (x, direction), truth, rows = somewhere(problem), problem.truth(), problem.constraints
    sampled = (
        lambda at: problem.sampler(2).values(at).mean(50),
        lambda at: problem.sampler(2).gradients(at).mean(50),
    )
    for value, derivative in [(truth.value, truth.gradient), sampled, (rows.values, rows.jacobian)]:
        slope = (value(x + 1e-6 * direction) - value(x - 1e-6 * direction)) / 2e-6
        np.testing.assert_allclose(derivative(x) @ direction, slope, rtol=1e-5)


def test_the_set_gives_gradients_only_in_every_size():
    problems = [load(name) for name in NAMES]
    assert [problem.name for problem in problems] == list(NAMES)
    assert all({"gradient", "truth"} <= p.traits and "hessian" not in p.traits for p in problems)
    assert sum("finite" in problem.traits for problem in problems) == 3
    assert min(p.dimension for p in problems) == 2 and max(p.dimension for p in problems) > 1000


def test_a_third_is_held_out():
    held_out, tuning = Applied(part="held-out").names(), Applied(part="tuning").names()
    assert sorted(held_out + tuning) == sorted(NAMES) and 3 * len(held_out) == len(NAMES)
    assert set(NAMES) - set(Applied(smooth=True).names()) == {"ls-claims", "portfolio-cvar", "network-digits"}


def test_listing_imports_no_data_package():
    script = (
        "import sys; from sqpkit_plugins.problems.applied.catalogue import Applied; Applied().names();"
        "assert not {'sklearn', 'skfolio', 'statsmodels', 'scipy.optimize'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_missing_data_names_the_extra(monkeypatch):
    data.doctor_visits.cache_clear()
    monkeypatch.setitem(sys.modules, "statsmodels.datasets.randhie", None)
    with pytest.raises(sqpkit.MissingExtra, match=r"sqpkit\[applied\]"):
        Applied().load("poisson-visits")


reference = functools.cache(lambda name: find_reference(load(name)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NAMES[:-1])
def test_the_smooth_problems_are_those_with_a_floor(name):
    assert (reference(name).constant > 0) == (name in Applied(smooth=True).names())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", [name for name in NAMES[:-1] if name not in ("portfolio-cvar", "logistic-ratings")]
)
def test_the_optimum_is_ipopt_s(name):
    cyipopt = pytest.importorskip("cyipopt")
    problem = load(name)
    truth, rows, start = problem.truth(), problem.constraints, problem.bounds.inside(problem.x0)

    def hessian(x, multipliers, weight):
        matrix = approx_fprime(x, lambda at: weight * truth.gradient(at) + multipliers @ rows.jacobian(at))
        return matrix[np.tril_indices(len(x))]

    functions = SimpleNamespace(
        objective=truth.value,
        gradient=truth.gradient,
        constraints=rows.values,
        jacobian=rows.jacobian,
        hessian=hessian,
    )
    solver = cyipopt.Problem(
        len(start), rows.size, functions, problem.bounds.lower, problem.bounds.upper, rows.lower, rows.upper
    )
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0.0, "max_iter": 100}
    options |= {"obj_scaling_factor": 1 / abs(reference(name).optimum)}
    for option in options.items():
        solver.add_option(*option)
    assert truth.value(solver.solve(start)[0]) == pytest.approx(reference(name).optimum, rel=1e-7)


def test_the_least_cvar_is_that_of_the_dual_linear_program():
    """The largest least mean loss of a stock, over weights on the days of at most 1 / (0.05 days)."""
    returns = 100 * data.stock_returns()
    days = len(returns)
    dual = linprog(
        [*np.zeros(days), -1],
        np.column_stack([returns.T, np.ones(20)]),
        np.zeros(20),
        [[*np.ones(days), 0]],
        1,
        [*[(0, 20 / days)] * days, (None, None)],
    )
    assert reference("portfolio-cvar").optimum == pytest.approx(-dual.fun, rel=1e-7)


def test_the_best_ratings_need_no_constraint():
    """Only differences of ratings count."""
    problem = load("logistic-ratings")
    truth, options = problem.truth(), {"gtol": 1e-12, "ftol": 1e-15}
    free = minimize(truth.value, problem.x0, jac=truth.gradient, method="L-BFGS-B", options=options)
    assert reference("logistic-ratings").optimum == pytest.approx(free.fun, rel=1e-9)


def test_the_floor_of_well_specified_least_squares_is_half_its_free_variables():
    assert reference("ls-blend").constant == pytest.approx(19 / 2, rel=0.03)
