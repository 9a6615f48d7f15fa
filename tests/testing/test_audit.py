import math

import numpy as np
import pytest
from scipy import stats

import sqpkit
from sqpkit.plugin import Estimate, Oracle
from sqpkit.testing.audit import audit_oracle
from support.core import expectation
from support.rivals import on_sphere, quadratic


class Biased(Oracle):
    """Its gradients are off by 0.1 in each entry."""

    def gradient(self, state):
        return Estimate(self.run.sampler.gradients(state.x).mean(10**6) + 0.1, samples=10**6)

    def difference(self, state, trial):
        return Estimate(float(self.run.sampler.differences(state.x, trial.x).mean(10**6)), samples=10**6)


def test_the_papers_oracle_keeps_its_promise_until_its_sample_is_capped():
    audit = audit_oracle(radii=[2, 1e-3], repeats=20)
    assert [row.estimate for row in audit.rows] == ["value", "difference", "gradient", "hessian"] * 2
    assert [row.passed for row in audit.rows] == [True] * 4 + [False] * 4 and not audit.passed
    lines = str(audit).splitlines()
    assert "'sample-average' on HS7" in lines[0] and "promised" in lines[1]
    assert lines[4].split()[:3] == ["gradient", "2", "1.00e-01"] and lines[4].split()[-2:] == [
        "100.0%",
        "90.0%",
    ]
    assert lines[-1].endswith("short")


@pytest.mark.parametrize("order", [1, 2])
def test_shares_match_the_normal_law(order):
    oracle = {"sample_size": {"name": "fixed", "samples": 4}, "kappa_f": 0.2, "kappa_g": 0.1, "failure": 0.3}
    problem = sqpkit.with_noise(quadratic([[1]], [1]), scale=0.05)
    rows = audit_oracle(oracle, problem, radii=0.5, order=order, repeats=400).rows
    allowed = np.array([0.2 * 0.5 ** (order + 1), 0.4 * 0.5 ** (order + 1), 0.1 * 0.5**order, 0.025])
    shares = stats.halfnorm.cdf(allowed / (0.025 * np.array([1, math.sqrt(2), 1, 1]))) ** [2, 1, 1, 1]
    assert [row.allowed for row in rows] == pytest.approx(allowed)
    assert [row.share for row in rows] == pytest.approx(shares, abs=0.07)
    assert {(row.promised, row.samples) for row in rows} == {(0.7, 4)}


def test_a_biased_oracle_is_caught_in_the_right_row():
    audit = audit_oracle(Biased, radii=[1], repeats=10)
    assert [row.estimate for row in audit.rows if not row.passed] == ["gradient"]


@pytest.mark.filterwarnings("error")
def test_declared_irreducible_noise_is_allowed_for():
    noise = sqpkit.Irreducible(0.1, 0.1, 0.1, per_entry=False)
    problem = sqpkit.with_noise(on_sphere(linear_algebra="sparse"), irreducible=noise)
    assert audit_oracle(problem=problem, radii=[1], repeats=10).passed
    assert not audit_oracle({"epsilon_h": 0.0}, problem, radii=[1], repeats=10).passed


def test_the_same_seed_gives_the_same_audit():
    first, again, other = (audit_oracle(radii=[1], repeats=3, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_a_trial_point_stays_in_the_domain():
    problem = sqpkit.Problem(lambda x: x[0] if x[0] > -0.1 else math.nan, [0.0], jac=lambda x: [1.0])
    audit = audit_oracle(problem=problem, repeats=1)
    assert audit.passed


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"radii": []}, sqpkit.ConfigError, "radii"),
        ({"radii": [1, -1]}, sqpkit.ConfigError, "radii"),
        ({"repeats": 0}, sqpkit.ConfigError, "repeats"),
        ({"order": 3}, sqpkit.ConfigError, "order"),
        ({"oracle": "sample-avg"}, sqpkit.ConfigError, "sample-average"),
        ({"problem": "HS6"}, sqpkit.ProblemError, "takes a sqpkit.Problem"),
        ({"problem": sqpkit.Problem(expectation(), [0, 0])}, sqpkit.ProblemError, "no true values"),
    ],
)
def test_bad_input_is_named(arguments, error, match):
    with pytest.raises(error, match=match):
        audit_oracle(**arguments)
