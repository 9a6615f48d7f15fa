"""A component that breaks its contract is named."""

import numpy as np
import pytest
from scipy import sparse

import sqpkit
from sqpkit import plugin
from sqpkit.plugin import Curvature, Ending, Estimate, Step, Verdict
from support import core

NAN = np.full(2, np.nan)


class PlainOracle(plugin.Oracle):
    """The least that an oracle must define."""

    def gradient(self, state):
        return Estimate(self.run.sampler.gradients(state.x).mean(9), samples=9)

    def difference(self, state, trial):
        return Estimate(self.run.sampler.differences(state.x, trial.x, common=True).mean(9), samples=9)


class PlainRadius(plugin.RadiusPolicy):
    def initial(self, state):
        return 1

    def after_step(self, state, step, verdict):
        return 1


class PlainStep(plugin.StepComputer):
    gives = ("trust-region",)


class PlainAcceptance(plugin.AcceptanceTest):
    gives = ("ratio",)


class PlainStop(plugin.StoppingRule):
    def check(self, state):
        return None


BASES = {
    "oracle": PlainOracle,
    "hessian": plugin.HessianStrategy,
    "step": PlainStep,
    "acceptance": PlainAcceptance,
    "radius": PlainRadius,
    "stopping": PlainStop,
}


def run(**parts):
    return core.minimize(
        hess=lambda x: np.eye(2), method=core.method(**{"hessian": "oracle", **parts}), max_iter=3
    )


@pytest.mark.parametrize(
    ("slot", "method", "answer", "fault"),
    [
        ("oracle", "gradient", np.zeros(2), "ndarray; expected an Estimate"),
        ("oracle", "gradient", Estimate([0.0, 0.0]), "list; expected a NumPy array"),
        ("oracle", "gradient", Estimate(np.zeros(3)), r"shape \(3,\); expected \(2,\)"),
        ("oracle", "gradient", Estimate(NAN), "gradient with NaN"),
        ("oracle", "gradient", Estimate(np.ones(2), np.ones(2)), "one number as its gradient's error"),
        ("oracle", "difference", Estimate(0.0, None), "one number as its difference's error"),
        ("oracle", "difference", 0.0, "float; expected an Estimate"),
        ("oracle", "difference", Estimate(np.zeros(2)), r"difference of shape \(2,\); expected \(\)"),
        ("oracle", "difference", Estimate(np.nan), "difference with NaN"),
        ("oracle", "difference", Estimate(None), "NoneType"),
        ("oracle", "value", Estimate(np.inf), "value with NaN or infinity"),
        ("oracle", "hessian", Estimate(np.eye(3)), r"shape \(3, 3\); expected \(2, 2\)"),
        ("oracle", "hessian", Estimate(np.diag(NAN)), "hessian with NaN"),
        ("hessian", "update", None, "NoneType; expected a matrix"),
        ("hessian", "update", np.ones(2), r"shape \(2,\); expected \(2, 2\)"),
        ("hessian", "update", np.diag(NAN), "matrix with NaN"),
        ("hessian", "update", sparse.diags(NAN), "matrix with NaN"),
        ("hessian", "update", sparse.eye(2, 3), r"shape \(2, 3\)"),
        ("hessian", "update", Curvature(np.copy, 5), r"shape \(5, 5\)"),
        ("step", "compute", np.zeros(2), "ndarray; expected a Step"),
        ("step", "compute", Step(np.zeros((2, 1))), r"shape \(2, 1\); expected \(2,\)"),
        ("step", "compute", Step(NAN), "step with NaN"),
        ("step", "compute", Step(np.ones(2), correction=NAN), "correction with NaN"),
        ("acceptance", "test", True, "bool; expected a Verdict"),
        ("radius", "initial", 0.0, "0.0; expected a positive"),
        ("radius", "before_step", None, "None; expected a positive"),
        ("radius", "after_step", np.nan, "nan; expected a positive"),
        ("stopping", "check", True, "bool; expected an Ending"),
        ("stopping", "check", Ending("converged", "", 0, NAN), "gradient with NaN"),
        ("stopping", "conclude", None, "NoneType; expected an Ending"),
    ],
)
def test_a_broken_answer_names_the_component_and_the_fault(slot, method, answer, fault):
    broken = type("Broken", (BASES[slot],), {"name": "mine", method: lambda self, *arguments: answer})
    with pytest.raises(sqpkit.PluginError, match=f"{slot} 'mine' .* returned .*{fault}"):
        run(**{slot: [broken] if slot == "stopping" else broken})


def test_a_broken_inner_choice_is_named_too():
    class Lost(plugin.SubproblemSolver):
        name = "lost"
        gives = ("global",)

        def solve(self, tangent, gradient, radius):
            return NAN

    with pytest.raises(sqpkit.PluginError, match=r"step 'trust-region' .*using 'lost'.* NaN"):
        run(step={"subproblem": Lost})


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_the_least_oracle_gets_values_and_hessians_for_free(path):
    problem = sqpkit.Problem(
        core.expectation(scale=0), core.START, constraints=core.CIRCLE, linear_algebra=path
    )
    result = sqpkit.solve(problem, core.method(oracle=PlainOracle, hessian="oracle"), tol=1e-6, seed=0)
    np.testing.assert_allclose([*result.x, result.fun], [*core.SOLUTION, 8], atol=1e-5)
    assert result.nhev == result.njev == 9 * (result.nit + 1)


def test_asking_for_a_hessian_that_the_problem_lacks_says_what_to_declare():
    class Undeclared(plugin.HessianStrategy):
        def update(self, state):
            return self.run.oracle.hessian(state).value

    class WithoutSlope(PlainOracle):
        needs = ()

        def gradient(self, state):
            return plugin.Estimate(np.ones(2), samples=1)

    with pytest.raises(sqpkit.PluginError, match="need 'oracle:hessian'"):
        sqpkit.minimize(np.sum, [1.0, 2.0], method=core.method(oracle=WithoutSlope, hessian=Undeclared))


def test_a_method_that_never_evaluates_the_objective_reports_no_value():
    class Always(plugin.AcceptanceTest):
        gives = ("objective-free", "ratio")

        def test(self, state, step, trial):
            return Verdict(True)

    result = run(acceptance=Always)
    assert result.nfev == 0
    assert np.isnan([result.fun, *result.history["fun"]]).all()


def test_converging_without_a_bound_says_why_it_is_no_success():
    class Hasty(plugin.StoppingRule):
        def check(self, state):
            return Ending("converged", "Done.")

    result = run(stopping=[Hasty])
    assert not result.success and "no kkt_bound within tol" in result.message


def test_an_unknown_status_offers_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'converged'"):
        Ending("converge", "")
