"""A CasADi model as sqpkit's arguments, the Ipopt that CasADi ships, and a residual that neither computes."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint
from speed_tools import timed

CAP = 20


def compiled(inputs, output, *, matrix=False):
    """A function of arrays that writes straight into its result: a vector, or compressed rows."""
    function = ca.Function("f", inputs, [output.T if matrix else ca.densify(output)])
    (buffer, call), pattern = function.buffer(), function.sparsity_out(0)
    columns, starts = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)

    def evaluate(*arguments):
        arguments, entries = [np.array(each, float) for each in arguments], np.empty(len(columns))
        for index, argument in enumerate(arguments):
            buffer.set_arg(index, memoryview(argument))
        buffer.set_res(0, memoryview(entries))
        call()
        return sparse.csr_array((entries, columns, starts), output.shape) if matrix else entries

    return evaluate


def arguments_of(model):
    """What `sqpkit.minimize` takes, with exact sparse derivatives."""
    x, weights, constraints = model.x, ca.SX.sym("weights", model.rows.numel()), ()
    if model.rows.numel():
        constraints = NonlinearConstraint(
            compiled([x], model.rows),
            model.floor,
            model.ceiling,
            compiled([x], ca.jacobian(model.rows, x), matrix=True),
            compiled([x, weights], ca.hessian(ca.dot(weights, model.rows), x)[0], matrix=True),
        )
    cost, (hessian, gradient) = compiled([x], model.cost), ca.hessian(model.cost, x)
    return {
        "fun": lambda x: cost(x)[0],
        "x0": model.start,
        "jac": compiled([x], gradient),
        "hess": compiled([x], hessian, matrix=True),
        "bounds": Bounds(model.lower, model.upper),
        "constraints": constraints,
    }


def residual(arguments, x, multipliers):
    """The KKT residual at these multipliers of the rows, and the best ones of the bounds."""
    pull, rows, box, parts = arguments["jac"](x), arguments["constraints"], arguments["bounds"], []
    if rows:
        values = rows.fun(x)
        limit = np.where(multipliers > 0, rows.ub, rows.lb)
        multipliers = np.where(np.isfinite(limit), multipliers, 0)
        gaps = np.where(np.isfinite(limit) & (rows.lb < rows.ub), values - limit, 0)
        pull = pull + multipliers @ rows.jac(x)
        parts += [multipliers * gaps, values - np.clip(values, rows.lb, rows.ub)]
    distances = np.minimum(np.abs(x - np.where(pull > 0, box.lb, box.ub)), 1e100)
    parts += [pull * distances / np.hypot(1, distances), x - np.clip(x, box.lb, box.ub)]
    return float(np.linalg.norm(np.concatenate(parts)))


class Run(NamedTuple):
    seconds: float
    iterations: int


def ipopt(model, accurate):
    """Ipopt's quickest run whose end is ``accurate(x, multipliers)``; NaN seconds if there is none.

    Each of its two barrier rules gets the loosest tolerance that will do. Building the solver is not timed.
    """
    problem, runs = {"x": model.x, "f": model.cost, "g": model.rows}, []
    limits = {"lbx": model.lower, "ubx": model.upper, "lbg": model.floor, "ubg": model.ceiling}
    shared = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
    # By default Ipopt widens each limit by 1e-8, which many limits would add up to more than the tolerance.
    options = {"print_level": 0, "sb": "yes", "max_cpu_time": CAP, "bound_relax_factor": 1e-11}
    for rule in ("monotone", "adaptive"):
        for digits in range(7, 13):
            chosen = options | {"mu_strategy": rule, "tol": 10.0**-digits}
            solver = ca.nlpsol("peer", "ipopt", problem, shared | {"ipopt": chosen})
            for option, name in (
                ("grad_f", "nlp_grad_f"),
                ("jac_g", "nlp_jac_g"),
                ("hess_lag", "nlp_hess_l"),
            ):
                shared[option] = solver.get_function(name)
            seconds, end = timed(solver, x0=model.start, **limits)
            if seconds > min((run.seconds for run in runs), default=CAP):
                break
            if accurate(end["x"].full().ravel(), end["lam_g"].full().ravel()):
                runs.append(
                    Run(
                        min(seconds, timed(solver, x0=model.start, **limits)[0]), solver.stats()["iter_count"]
                    )
                )
                break
    return min(runs, default=Run(math.nan, 0))
