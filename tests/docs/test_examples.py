"""Each script of docs/examples against a solution that shares neither its solver nor its derivatives."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, optimize

from support import manual

EXAMPLES = manual.ROOT / "docs" / "examples"


@pytest.fixture
def run(capsys):
    def run(name, *libraries):
        for library in libraries:
            pytest.importorskip(library)
        example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
        assert example.result.success, example.result.message
        assert example.result.message in capsys.readouterr().out
        return example

    return run


def slsqp(fun, x0, ftol=1e-13, **problem):
    """SciPy on the exact objective, with differenced derivatives."""
    options = {"ftol": ftol, "maxiter": 300}
    found = optimize.minimize(fun, x0, method="SLSQP", jac="3-point", options=options, **problem)
    assert found.success, found.message
    return found


def logistic_loss(example):
    return lambda w: np.log1p(np.exp(-example.labels * (example.features @ w))).mean()


def test_logistic_matches_scipy_on_all_the_data(run):
    example = run("logistic", "sklearn")
    equalities = {"type": "eq", "fun": lambda w: [w[0] - w[2], w[2] - w[3], np.linalg.norm(w[:30]) - 1]}
    best = slsqp(logistic_loss(example), np.full(31, -0.1), constraints=equalities)
    assert example.result.x == pytest.approx(best.x, abs=2e-4)
    assert example.result.fun == pytest.approx(best.fun, abs=1e-6)


def test_portfolio_matches_scipy_on_all_the_days(run):
    example = run("portfolio", "skfolio")
    returns = example.returns
    yearly = 252 * returns.mean(axis=0)

    def solve(target):
        rows = [
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: yearly @ w - target},
        ]
        return slsqp(
            lambda w: np.mean((returns @ w).clip(max=0) ** 2),
            np.full(20, 0.05),
            bounds=[(0, 1)] * 20,
            constraints=rows,
        )

    best = solve(20)
    assert returns.shape == (8312, 20)
    assert example.result.x.min() >= 0
    assert example.result.x == pytest.approx(best.x, abs=1e-3)
    assert example.result.fun == pytest.approx(best.fun, abs=1e-4)
    price_of_return = (solve(20.01).fun - best.fun) / 0.01
    assert -example.result.multipliers[1] == pytest.approx(price_of_return, rel=0.01)


def test_fairness_matches_scipy_and_the_constraint_matters(run):
    example = run("fairness", "sklearn")

    def gap(w):
        risk = 1 / (1 + np.exp(-example.features @ w))
        return risk[example.group].mean() - risk[~example.group].mean()

    limits = optimize.NonlinearConstraint(gap, -0.01, 0.01, jac="3-point")
    best = slsqp(logistic_loss(example), np.zeros(10), constraints=limits)
    assert example.result.fun == pytest.approx(best.fun, abs=1e-5)
    # The serum measurements are nearly collinear, so the risks are better determined than the weights.
    assert example.features @ example.result.x == pytest.approx(example.features @ best.x, abs=0.02)
    assert 0.01 - 1e-5 <= gap(example.result.x) <= 0.01
    assert example.free.success and gap(example.free.x) > 0.1


def test_cvar_holds_on_all_the_days_and_earns_nearly_the_most(run):
    example = run("cvar", "skfolio")
    returns, weights = example.returns, example.result.x[:-1]

    def cvar(weights):
        return np.sort(-returns @ weights)[-416:].mean()

    rows = [{"type": "eq", "fun": lambda w: w.sum() - 1}, {"type": "ineq", "fun": lambda w: 2.8 - cvar(w)}]
    mean = returns.mean(axis=0)
    best = slsqp(lambda w: -mean @ w, weights, 1e-7, bounds=[(0, 1)] * 20, constraints=rows)
    assert cvar(weights) <= 2.8
    assert example.result.fun - best.fun <= example.result.tol


def test_service_level_holds_for_simulated_visitors_at_nearly_the_least_cost(run):
    example = run("service")
    days = np.random.default_rng(1).standard_exponential((3, 30, 8000))

    def on_time(speeds):
        arrival, free, total = 0.0, [0.0, 0.0], 0.0
        for gap, first, second in days.swapaxes(0, 1):
            arrival = arrival + gap
            free[0] = np.maximum(free[0], arrival) + first / speeds[0]
            free[1] = np.maximum(free[1], free[0]) + second / speeds[1]
            total = total + free[1] - arrival
        return np.mean(total / 30 <= 1)

    def cost(first):
        return first + 2 * optimize.brentq(lambda second: on_time([first, second]) - 0.9, 2, 9, xtol=0.01)

    assert on_time(example.result.x) >= 0.9 - 2 * (0.9 * 0.1 / 8000) ** 0.5
    assert example.result.fun <= min(map(cost, (4.0, 4.5, 5.0))) + example.result.tol


def test_control_matches_shooting_on_the_expected_cost(run):
    example = run("control")
    price = example.mean_price

    def levels(flow):
        """Each hour's equation is a quadratic in the root of the new level."""
        level = [1.0]
        for pumped in flow:
            level.append((np.sqrt(0.01 + level[-1] + pumped) - 0.1) ** 2)
        return np.array(level[1:])

    def cost_and_gradient(flow):
        # Complex steps in all the hours at once.
        flows = flow[:, None] + 1e-30j * np.eye(len(flow))
        costs = price @ flows**2 + 0.2 * ((levels(flows) - 1) ** 2).sum(axis=0)
        return costs[0].real, costs.imag * 1e30

    best = optimize.minimize(
        cost_and_gradient, np.full(168, 0.2), jac=True, bounds=[(0, 0.25)] * 168, tol=1e-12
    )
    assert best.success and best.x.max() == 0.25
    assert 0.1 < levels(best.x).min() < levels(best.x).max() < 2
    assert example.flow == pytest.approx(best.x, abs=5e-3)
    assert example.level == pytest.approx(levels(best.x), abs=1e-2)
    assert cost_and_gradient(example.flow)[0] == pytest.approx(best.fun, rel=1e-3)


def test_network_is_a_local_minimum_that_obeys_the_physics(run):
    example = run("network", "jax")
    across = np.linspace(-1, 1, 201)

    def velocity(p, y):
        return np.tanh(np.outer(y, p[:6]) + p[6:12]) @ p[12:18] + p[18]

    def physics(p):
        return [*velocity(p, [-1, 1]), integrate.simpson(velocity(p, across), x=across) - 1.6]

    def loss(p):
        return np.mean((velocity(p, example.positions) - example.readings) ** 2) + 1e-4 * p @ p

    found = example.result.x
    derivatives = np.imag([[loss(p), *physics(p)] for p in found + 1e-30j * np.eye(19)]) * 1e30
    gradient, normals = derivatives[:, 0], derivatives[:, 1:]
    projected = gradient - normals @ np.linalg.lstsq(normals, gradient)[0]
    assert np.linalg.norm([*projected, *physics(found)]) <= example.result.tol

    # A network has many minima, so SciPy starts from this one and must find next to nothing better.
    best = slsqp(loss, found, ftol=1e-8, constraints={"type": "eq", "fun": physics})
    assert loss(found) == pytest.approx(best.fun, rel=0.01)
    assert velocity(found, across) == pytest.approx(velocity(best.x, across), abs=0.01)
    assert velocity(found, across) == pytest.approx(1 - across**4, abs=0.06)


def test_simulator_finds_the_square_root_rule(run):
    example = run("simulator")
    arrivals, rates = example.arrival_rates, example.result.x
    # In the steady state an M/M/1 queue holds arrivals / (rate - arrivals) customers.
    best = arrivals + (9 - arrivals.sum()) * np.sqrt(arrivals) / np.sqrt(arrivals).sum()
    gradient = -arrivals / (rates - arrivals) ** 2
    assert np.linalg.norm(gradient - gradient.mean()) <= example.result.tol
    # The least curvature is about 0.2, so tol allows an error of about 0.25.
    assert rates == pytest.approx(best, abs=0.25)
    assert example.result.fun == pytest.approx(np.sum(arrivals / (best - arrivals)), abs=0.1)
    assert example.result.njev == 0


def test_every_example_is_tested_here_and_shown_in_the_manual():
    scripts = {path.stem for path in EXAMPLES.glob("*.py")}
    assert scripts <= {name.split("_")[1] for name in globals() if name.startswith("test_")}
    page = EXAMPLES.parent / "using" / "examples.md"
    assert {f"../examples/{name}.py" for name in scripts} <= set(manual.links(page))
