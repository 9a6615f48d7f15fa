"""Error bars as a user meets them: their size, their coverage, and what they say of themselves."""

import pickle

import attrs
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import sqpkit
from sqpkit.plugin import Estimate, Oracle, Uncertainty
from support import core

BENDS, NOISE = np.array([1.0, 4.0, 9.0]), np.array([0.3, 0.1, 0.2])
CENTRE = np.array([1.0, 2.0, 3.0])
LEVEL = LinearConstraint(np.ones(3), 6, 6)


def bowl(bends=BENDS, noise=NOISE, centre=CENTRE, law="standard_normal", *shape):
    """Its gradient samples have the deviations ``noise``."""
    return sqpkit.Expectation(
        lambda x, batch: bends @ (x - centre) ** 2 / 2 + batch @ x,
        lambda x, batch: bends * (x - centre) + batch,
        sampler=lambda rng, n: noise * getattr(rng, law)(*shape, size=(n, len(bends))),
    )


def floor(bends, noise, samples):
    """The least covariance of a solution whose entries have a fixed sum."""
    inverse = np.diag(1 / bends) - np.outer(1 / bends, 1 / bends) / np.sum(1 / bends)
    return inverse * noise**2 @ inverse / samples


def solve(objective=None, **options):
    return sqpkit.minimize(
        objective or bowl(), [2.0, 2.0, 2.0], **{"constraints": LEVEL, "seed": 0, **options}
    )


@pytest.fixture(scope="module")
def result():
    return solve(max_samples=20_000)


def test_the_covariance_is_near_the_floor_and_keeps_the_constraint(result):
    least = floor(BENDS, NOISE, 20_000)
    np.testing.assert_allclose(result.covariance(), 1.25 * least, atol=0.25 * least.max())
    assert abs(result.covariance().sum()) < 1e-9 * least.max()
    np.testing.assert_allclose(result.x_error**2, result.covariance().diagonal())
    assert result["x_error"] is result.x_error and result.error_note == ""


def test_intervals_cover_as_often_as_they_say():
    size, rng = 8, np.random.default_rng(0)
    bends, noise = rng.uniform(1, 10, (2, size))
    problem = sqpkit.Problem(bowl(bends, noise, np.zeros(size)), np.ones(size))
    runs = [sqpkit.solve(problem, max_samples=3000, seed=seed) for seed in range(25)]
    assert 0.9 <= np.mean([np.abs(run.x) <= 1.96 * run.x_error for run in runs]) <= 0.99
    assert 0.8 <= np.std([run.x / run.x_error for run in runs]) <= 1.2
    assert 0.6 <= np.std([(run.fun - bends @ run.x**2 / 2) / run.fun_error for run in runs]) <= 1.4


def test_an_active_bound_holds_its_variable():
    held = solve(bounds=[(None, 0.5), (None, None), (None, None)], max_samples=20_000)
    least = np.sqrt(floor(BENDS[1:], NOISE[1:], 20_000).diagonal())
    assert 0.5 - held.x[0] <= 1.01 * held.x_error[0] < 0.2 * least[0]
    np.testing.assert_allclose(held.x_error[1:], 1.15 * least, rtol=0.25)


def test_part_of_the_covariance_can_be_asked_for(result):
    whole = result.covariance()
    for variables in ([0, 2], slice(0, None, 2), np.array([True, False, True])):
        np.testing.assert_array_equal(result.covariance(variables), whole[::2, ::2])
    assert result.covariance(-1) == whole[2, 2]
    for wrong in (3, "x", [[0]], 0.5):
        with pytest.raises(sqpkit.ConfigError, match="positions among the 3 of x"):
            result.covariance(wrong)


def test_they_are_printed_saved_and_pickled(result, tmp_path):
    lines = [line.split(":")[0].strip() for line in repr(result).splitlines()]
    assert lines[lines.index("x") :][:4] == ["x", "x_error", "fun", "fun_error"]
    result.save(tmp_path / "run.json")
    for copy in sqpkit.Result.load(tmp_path / "run.json"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_array_equal(copy.covariance(), result.covariance())
        assert repr(copy) == repr(result)


@pytest.mark.parametrize("method", ["auto", "tr-ssqp"])
def test_an_exact_objective_has_no_sampling_error(method):
    exact = core.minimize(method=method)
    assert not exact.x_error.any() and not exact.covariance().any() and exact.fun_error == 0
    assert "exact" in exact.error_note and "error" not in repr(exact)


def test_a_run_without_a_model_says_so():
    empty = solve(max_samples=0)
    assert np.isnan(empty.x_error).all() and np.isnan(empty.covariance()).all()
    assert "before it had a model" in repr(empty)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ValueError("lost")])
def test_a_run_that_is_cut_off_has_them(error):
    objective = bowl()
    broken = sqpkit.Expectation(
        objective.value, core.failing(objective.grad, error, 60), sampler=objective.sampler
    )
    cut = solve(broken, tol=1e-6)
    assert cut.status in ("interrupted", "evaluation-failed")
    assert 0.3 < np.linalg.norm(cut.x_error) / np.linalg.norm(cut.x - CENTRE) < 3


def collinear():
    def draw(rng, n):
        features = rng.normal(size=(n, 2))[:, [0, 0, 1]] * [1, 0.3, 1]
        return features, features.sum(axis=1) + rng.normal(size=n)

    return sqpkit.Expectation(
        lambda x, rows: (rows[0] @ x - rows[1]) ** 2 / 2,
        lambda x, rows: (rows[0] @ x - rows[1])[:, None] * rows[0],
        sampler=draw,
    )


@pytest.mark.parametrize(
    ("objective", "options", "words"),
    [
        (bowl(centre=100 * CENTRE), {"max_iter": 1}, "not at a solution"),
        (bowl(noise=NOISE / 1000), {"tol": 5.0}, "the way that the tolerance leaves"),
        (bowl(), {"max_samples": 60}, "fewer than 30 samples a variable"),
        (collinear(), {"constraints": ()}, "may be singular"),
        (bowl(BENDS, NOISE, CENTRE, "pareto", 1.3), {}, "If its variance is infinite"),
        (bowl(law="standard_cauchy"), {"max_samples": 60_000}, "trimmed mean"),
    ],
    ids=["far", "loose", "few samples", "singular", "infinite variance", "no mean"],
)
def test_they_say_when_they_mean_little(objective, options, words):
    doubtful = solve(objective, **{"max_samples": 20_000, **options})
    assert words in doubtful.error_note and "error_note" in repr(doubtful)


def test_a_constraint_can_determine_what_collinear_features_do_not():
    assert solve(collinear(), max_samples=5000).error_note == ""


def test_a_variable_without_noise_has_no_error():
    quiet = solve(bowl(noise=NOISE * [0, 1, 1]), constraints=(), max_samples=5000)
    assert quiet.x_error[0] < 0.02 * quiet.x_error[2] and quiet.error_note == ""


@pytest.mark.parametrize("preset", ["tr-ssqp", "tr-ssqp2", "step-search", "stochastic-sqp", "tr-stosqp"])
def test_published_presets_have_rough_ones_in_the_right_units(preset):
    """The identity, which three of them take for the Hessian, is 16 to 40 times too small."""
    objective = bowl(np.array([16.0, 24, 40]), 30 * NOISE)
    runs = [solve(objective, method=preset, max_iter=25, seed=seed) for seed in range(3)]
    misses, bars = (
        np.linalg.norm([part(run) for run in runs]) for part in (lambda r: r.x - CENTRE, lambda r: r.x_error)
    )
    assert 0.4 < bars / misses < 3
    assert all("rough" in run.error_note for run in runs)


def test_a_preset_knows_its_values_error_from_those_it_estimated_twice():
    runs = [solve(method="step-search", max_iter=30, seed=seed) for seed in range(3)]
    true = np.linalg.norm(NOISE * CENTRE) / np.sqrt(10_000)
    assert np.mean([run.fun_error for run in runs]) == pytest.approx(true, rel=0.5)


def test_values_alone_have_rough_ones():
    rng = np.random.default_rng(0)

    def noisy(x):
        return BENDS @ (x - CENTRE) ** 2 / 2 + 0.1 * rng.normal()

    runs = [solve(noisy, max_samples=400, seed=seed) for seed in range(6)]
    assert 0.4 < np.std([(run.x - CENTRE) / run.x_error for run in runs]) < 2
    assert "local fit of values" in runs[0].error_note and runs[0].fun_error > 0


@attrs.define
class Known(Oracle):
    """Claims an error that it does not have, so that the answer has a closed form."""

    gives = ("error",)
    handed: object = None

    def gradient(self, state):
        gradient = BENDS * (state.x - CENTRE)
        known = self.handed and (lambda: self.handed(gradient))
        return Estimate(gradient, 0.03, 100, uncertainty=known)

    def difference(self, state, trial):
        return Estimate(BENDS @ ((trial.x - CENTRE) ** 2 - (state.x - CENTRE) ** 2) / 2, 0.0, 1)

    def hessian(self, state, size=None):
        return Estimate(np.diag(BENDS), 0.0, 1)


def by_known(handed):
    return solve(method=core.method(oracle=Known(handed), hessian="oracle"), tol=1e-9)


def test_an_oracle_can_hand_over_its_covariance():
    found = by_known(
        lambda gradient: Uncertainty(gradient, np.diag(NOISE), variances=NOISE**2, caveat="Mine.")
    )
    np.testing.assert_allclose(found.covariance(), 2 * floor(BENDS, NOISE, 1), rtol=1e-6)
    assert found.error_note.startswith("Mine.")


def test_a_scalar_error_is_shared_among_the_entries():
    found = by_known(None)
    np.testing.assert_allclose(found.covariance(), floor(BENDS, np.full(3, 0.03), 3), rtol=1e-6)
    assert "only its error's size" in found.error_note


@pytest.mark.parametrize(
    ("handed", "words"),
    [
        (
            lambda gradient: Uncertainty(gradient, np.ones(3)),
            "deviations of the Uncertainty of oracle 'Known'",
        ),
        (lambda gradient: np.eye(3), "gave ndarray; expected an Uncertainty"),
    ],
)
def test_a_broken_uncertainty_is_named_and_costs_nothing_else(handed, words):
    found = by_known(handed)
    assert found.success and np.isnan(found.x_error).all() and words in found.error_note


@pytest.mark.parametrize("bounded", [False, True])
def test_a_large_problem_computes_them_when_asked(bounded, tmp_path):
    size, rng = 12, np.random.default_rng(1)
    bends, noise = rng.uniform(1, 3, (2, size))
    objective = bowl(bends, noise, np.zeros(size))
    products = core.Counted(lambda x, vector, batch: bends * vector)
    problem = sqpkit.Problem(
        sqpkit.Expectation(objective.value, objective.grad, hessp=products, sampler=objective.sampler),
        np.ones(size),
        bounds=[(1 if bounded else None, None), *[(None, None)] * (size - 1)],
        constraints=LinearConstraint(np.r_[0, np.ones(size - 1)], 0, 0),
        linear_algebra="sparse",
    )
    large = sqpkit.solve(problem, tol=0.1, seed=0)
    calls = len(products.sizes)
    assert "computed when first read" in repr(large) and "x_error" not in dict(large)
    assert len(products.sizes) == calls
    ratios = large.x_error[1:] / np.sqrt(floor(bends[1:], noise[1:], large.history["batch"][-1]).diagonal())
    assert 0.7 < ratios.min() < ratios.max() < 1.5 and "x_error" in dict(large)
    assert (large.x_error[0] < 0.2 * np.median(large.x_error)) == bounded
    whole = large.covariance()
    np.testing.assert_allclose(np.sqrt(whole.diagonal()), large.x_error, rtol=0.2)
    np.testing.assert_allclose(large.covariance([3, 5]), whole[3:6:2, 3:6:2])
    assert abs(whole[1:, 1:].sum()) < 1e-6 * whole.max()
    large.save(tmp_path / "run.json")
    for copy in sqpkit.Result.load(tmp_path / "run.json"), pickle.loads(pickle.dumps(large)):
        np.testing.assert_array_equal(copy.x_error, large.x_error)
        with pytest.raises(sqpkit.ConfigError, match="not saved or pickled"):
            copy.covariance()
