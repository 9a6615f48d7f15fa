"""How often claims about sampled constraints are true, and what they cost.

Prints the tables of docs/evidence/sampled-constraints.md. `cooper` needs cooper-optim, `simopt` that extra.

python tests/benchmarks/sampled_constraints.py TABLE [--only WORD] [--seeds N]
"""

import argparse
import functools
import itertools
import sys
import warnings

import numpy as np
from scipy import optimize

import sqpkit
from sqpkit.assembly.options import configure

TOLERANCES = {
    "fair-diabetes": 0.03,
    "neyman-pearson-cancer": 0.05,
    "portfolio-cvar-cap": 0.02,
    "visits-by-health": 0.05,
    "service-level": 0.1,
}
BUDGET = 100_000
FIRST = 100
"""The first seed. Lower ones served for tuning."""


def show(*cells):
    print("| " + " | ".join(f"{c:.2g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def samples(result):
    return result.nfev + result.njev + result.nhev


def noise(only, seeds):
    """With a budget of 1e10 samples. The default for a plain callable is 1e7."""
    show("set, law", "certified and true", "of those within 1e7 samples", "false", "median samples", "missed")
    for name, law in itertools.product(("cutest35", "hock-schittkowski"), ("normal", "t2")):
        if only not in (label := f"{name}, {law}"):
            continue
        problems, cheap, false, costs, missed = configure("problems", name), 0, 0, [], []
        for (index, member), seed in itertools.product(enumerate(problems.names()), range(seeds or 1)):
            problem = sqpkit.with_noise(problems.load(member), law, constraints=True)
            limits = {"max_iter": 300, "max_samples": 10**10}
            result = sqpkit.solve(problem, tol=1e-2, seed=1000 * index + FIRST + seed, **limits)
            true = problem.truth().kkt(result.x) <= 1e-2 and problem.truth().feasible(result.x)
            cheap += result.success and true and samples(result) <= 10**7
            false += result.success and not true
            costs.append(samples(result))
            missed += [member] * (not (result.success and true))
            print(member, result.status, result.nit, f"{costs[-1]:.1e}", true, file=sys.stderr)
        show(
            label,
            f"{len(costs) - len(missed)}/{len(costs)}",
            cheap,
            false,
            np.median(costs),
            " ".join(missed),
        )


@functools.cache
def solved(name):
    """The problem, and its true minimum by SLSQP."""
    problem = sqpkit.load_problem(name)
    truth, box = problem.truth(), problem.bounds
    rows = truth.constraints
    parts = [
        optimize.NonlinearConstraint(
            lambda x, own=own: rows.values(x)[own],
            rows.lower[own],
            rows.upper[own],
            jac=lambda x, own=own: rows.jacobian(x)[own],
        )
        for own in (rows.lower == rows.upper, rows.lower < rows.upper)
        if own.any()
    ]
    settings = {"bounds": optimize.Bounds(box.lower, box.upper), "tol": 1e-10, "options": {"maxiter": 500}}
    best = optimize.minimize(
        truth.value, problem.x0, jac=truth.gradient, constraints=parts, method="SLSQP", **settings
    )
    return problem, best.fun


def back_off(problem, result):
    """The true room times the multipliers, over the reported standard errors times the multipliers."""
    rows, at = problem.truth().constraints, problem.sampled.positions
    values, errors = rows.values(result.x), result.constr_error
    room = np.minimum(values - rows.lower, rows.upper - values)
    if not np.isnan(level := problem.sampled.probability[0]):
        # The error is that of a probability, so the room must be one too.
        room = result.constr - level
    prices = np.abs(result.multipliers[at])
    return prices @ room[at] / (prices @ errors[at]) if prices @ errors[at] else np.nan


def applied(only, seeds, *, budget=None):
    show("problem", "claims", "truly infeasible", "over tol", "back-off: median", "largest", "gap", "samples")
    for name, tol in TOLERANCES.items():
        if only not in name:
            continue
        (problem, least), runs = solved(name), seeds or 20
        truth, settings = problem.truth(), {"max_samples": budget} if budget else {"tol": tol}
        results = [sqpkit.solve(problem, seed=FIRST + seed, **settings) for seed in range(runs)]
        claims = [result for result in results if (result.feasible if budget else result.success)]
        costs = [back_off(problem, result) for result in claims]
        show(
            name,
            f"{len(claims)}/{runs}",
            sum(not truth.feasible(result.x) for result in claims),
            sum(result.success and truth.kkt(result.x) > result.tol for result in claims),
            np.nanmedian(costs),
            np.nanmax(costs),
            np.median([truth.value(result.x) - least for result in claims]),
            np.median([samples(result) for result in results]),
        )


def descent_ascent(problem, seed, primal_rate, dual_rate, batch):
    """Cooper's simultaneous gradient descent-ascent, with rates that fall linearly to zero.

    A step evaluates the objective's gradient and the rows' values and Jacobian, on one batch.
    """
    import cooper
    import torch

    fun, block, rng = problem.objective, problem.sampled.blocks[0], np.random.default_rng(seed)
    rows, x = block.function, torch.nn.Parameter(torch.tensor(problem.x0))
    sides = [(sign, ends) for sign, ends in ((1, block.upper), (-1, block.lower)) if np.isfinite(ends).all()]

    class Sampled(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(len(sides) * block.size, dtype=torch.float64)
            self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self):
            at, drawn = x.detach().numpy(), fun.sampler(rng, batch)
            values = torch.tensor(rows.value(at, drawn).mean(axis=0)).reshape(-1)
            jacobian = torch.tensor(rows.grad(at, drawn).mean(axis=0)).reshape(block.size, -1)
            values = values + jacobian @ (x - x.detach())
            violation = torch.cat([sign * (values - torch.tensor(ends)) for sign, ends in sides])
            loss = torch.tensor(fun.grad(at, drawn).mean(axis=0)) @ x
            return cooper.CMPState(loss, {self.limits: cooper.ConstraintState(violation=violation)})

    cmp = Sampled()
    primal, dual = (
        torch.optim.SGD([x], primal_rate),
        torch.optim.SGD(cmp.dual_parameters(), dual_rate, maximize=True),
    )
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=cmp, primal_optimizers=primal, dual_optimizers=dual)
    steps = BUDGET // (3 * batch)
    for step in range(steps):
        for part, rate in (primal, primal_rate), (dual, dual_rate):
            part.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.roll()
        if problem.bounds.bounded:
            x.data[:-1] = torch.tensor(onto_simplex(x.data[:-1].numpy()))
    return x.detach().numpy()


def onto_simplex(weights):
    ranked = np.sort(weights)[::-1]
    return np.maximum(weights - np.max((np.cumsum(ranked) - 1) / np.arange(1, len(ranked) + 1)), 0)


def cooper_table(only, seeds):
    """The rates are the best of a grid by their truly feasible runs, and are then run on new seeds."""
    show(
        "problem", "rates", "Cooper: truly feasible", "their median gap", "auto: truly feasible", "median gap"
    )
    for name in list(TOLERANCES)[:4]:
        if only not in name:
            continue
        (problem, least), runs = solved(name), seeds or 20
        truth = problem.truth()

        def gaps(points, truth=truth, least=least):
            return [truth.value(x) - least for x in points if np.isfinite(x).all() and truth.feasible(x)]

        scores = {}
        for rates in itertools.product((0.01, 0.03, 0.1, 0.3, 1.0), (0.003, 0.03, 0.3, 3.0)):
            if found := gaps(descent_ascent(problem, seed, *rates, 128) for seed in range(4)):
                scores[rates] = np.median(found)
        rates = min(scores, key=scores.get)
        theirs = gaps(descent_ascent(problem, FIRST + seed, *rates, 128) for seed in range(runs))
        ours = gaps(sqpkit.solve(problem, seed=FIRST + seed, max_samples=BUDGET).x for seed in range(runs))
        show(name, rates, f"{len(theirs)}/{runs}", np.median(theirs), f"{len(ours)}/{runs}", np.median(ours))


def simulated(name):
    """SimOpt's problem as it states it, with seeds as samples; and a function that gives replications."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.directory import problem_directory

    original = problem_directory[name]()

    @functools.lru_cache(maxsize=20_000)
    def replicate(point, seed):
        original.model.factors.update(original.vector_to_factor_dict(point))
        streams = [MRG32k3a(s_ss_sss_index=[1000, source, seed]) for source in range(original.model.n_rngs)]
        original.model.before_replicate(streams)
        original.before_replicate(streams)
        outcome = original.replicate(point)
        return [outcome.objectives[0].value(), *(row.value() for row in outcome.stochastic_constraints)]

    def outputs(x, seeds):
        return np.array([replicate(tuple(map(float, x)), int(seed)) for seed in seeds], float)

    def draw(rng, n):
        return rng.integers(10**6, 2**40, size=n)

    start, fun, jac = original.factors["initial_solution"], None, None
    if costs := original.factors.get("prev_cost") or original.factors.get("installation_costs"):
        fun, jac = np.array(costs, float).dot, lambda x: np.array(costs, float)
    problem = sqpkit.Problem(
        fun or sqpkit.Expectation(lambda x, seeds: outputs(x, seeds)[:, 0], sampler=draw),
        start,
        jac=jac,
        bounds=optimize.Bounds(original.lower_bounds, original.upper_bounds),
        constraints=sqpkit.SampledConstraint(
            sqpkit.Expectation(lambda x, seeds: outputs(x, seeds)[:, 1:], sampler=draw), ub=0
        ),
    )
    return problem, original.factors["budget"], outputs


def simopt(only, seeds):
    """Each point is scored on replications that no run has seen."""
    show("problem", "budget", "start", "its worst row", "shown feasible", "feasible", "objectives")
    for name, scoring in {"CHESS-1": 200, "CONTAM-2": 4000, "FACSIZE-1": 4000, "SAN-2": 4000}.items():
        if only not in name:
            continue
        problem, budget, outputs = simulated(name)
        results = [sqpkit.solve(problem, seed=FIRST + seed, max_samples=budget) for seed in range(seeds or 5)]
        start, *ends = (
            outputs(x, range(scoring)).mean(axis=0) for x in [problem.x0, *(r.x for r in results)]
        )
        show(
            name,
            budget,
            f"{start[0]:.4g}",
            start[1:].max(),
            f"{sum(result.feasible for result in results)}/{len(results)}",
            f"{sum(end[1:].max() <= 0 for end in ends)}/{len(results)}",
            " ".join(f"{end[0]:.4g}" for end in ends),
        )


if __name__ == "__main__":
    tables = {
        "noise": noise,
        "applied": applied,
        "budgets": functools.partial(applied, budget=BUDGET),
        "cooper": cooper_table,
        "simopt": simopt,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--only", default="", help="only the rows whose label has this text")
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables[arguments.table](arguments.only, arguments.seeds)
