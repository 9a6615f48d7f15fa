"""What plugins written for the released manual rely on."""

import numpy as np
import pytest

import sqpkit
from sqpkit.plugin import AcceptanceTest, Estimate, Oracle, State, Step, StepComputer, Verdict

PROBLEM = sqpkit.load_problem("HS28")


def test_shared_is_a_dictionary_whose_documented_keys_are_the_handover():
    state = State(PROBLEM.start())
    shared = state.shared
    assert shared == {} and "excess" not in shared and shared.get("refuted-size", 3) == 3
    shared.update({"normal-limit": 0.5, "mine": 2.0})
    state.handover.excess = 0.0
    assert state.handover.normal_limit == 0.5
    assert dict(shared) == shared.copy() == {"excess": 0.0, "normal-limit": 0.5, "mine": 2.0}
    assert shared.pop("normal-limit") == 0.5 and state.handover.normal_limit is None and len(shared) == 2
    with pytest.raises(KeyError):
        del shared["normal-limit"]


class KeyedStep(StepComputer):
    gives = ("line-search",)

    def compute(self, state):
        direction = state.point.geometry.least_norm(state.point.c) - state.residual
        state.shared["reduction"] = np.abs(state.point.c).sum()
        state.shared["excess"] = state.slope @ direction + direction @ direction
        return Step(state.radius * direction)


class KeyedTest(AcceptanceTest):
    def test(self, state, step, trial):
        assert state.shared["reduction"] == pytest.approx(np.abs(state.point.c).sum())
        return Verdict(self.run.oracle.difference(state, trial).value < 0)


class OldStyle(StepComputer):
    def provides(self, traits):
        return ("trust-region",) if "dense" in traits else ()

    def compute(self, state):
        return Step(-state.residual * min(0.1, state.radius / np.linalg.norm(state.residual)))


@pytest.mark.parametrize(
    "method",
    [
        {"preset": "step-search", "step": KeyedStep},
        {"preset": "step-search", "acceptance": KeyedTest},
        {"preset": "tr-ssqp", "step": OldStyle},
    ],
)
def test_outside_parts_work_with_built_in_ones(method):
    assert sqpkit.solve(PROBLEM, method, tol=1e-2).success


def test_a_plugin_reaches_its_own_oracle_which_is_not_patched():
    class Mine(Oracle):
        asked = 0

        def gradient(self, state):
            assert not {"difference", "value", "hessian"} & set(vars(self))
            return Estimate(self.run.sampler.gradients(state.x).mean(1), samples=1)

        def difference(self, state, trial):
            return Estimate(-float(self.asked))

    class Asking(AcceptanceTest):
        def test(self, state, step, trial):
            oracle = self.run.oracle
            oracle.asked += 1
            assert isinstance(oracle, Mine) and oracle.difference(state, trial).value == -state.iteration - 1
            return Verdict(True)

    method = {"preset": "tr-ssqp", "oracle": Mine, "acceptance": Asking, "hessian": "identity"}
    assert sqpkit.solve(PROBLEM, method, max_iter=2).nit == 2
