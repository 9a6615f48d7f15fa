"""The result: its fields, its saved form, its log and its plot."""

import json
import os
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot

import sqpkit
from sqpkit import Result
from support import core

VERSION_1 = Path(__file__).with_name("result-version-1.json")
VERSION_2 = Path(__file__).with_name("result-version-2.json")
VERSION_2_SAMPLED = Path(__file__).with_name("result-version-2-sampled.json")


@pytest.fixture(scope="module")
def result():
    return core.minimize(method={"preset": "tr-ssqp", "hessian": "sr1"}, tol=1e-5)


def assert_equal(first, second):
    np.testing.assert_equal({**first, "variant": None}, {**second, "variant": None})


def test_it_reads_like_scipys(result):
    assert result["x"] is result.x
    assert result.status == "converged"
    assert result.success is True
    assert {"x", "fun", "success", "status", "message", "nit", "nfev", "njev", "nhev"} <= set(result)
    assert len(result) == len(dict(result))
    assert (result.fun, *result.multipliers) == pytest.approx((8, core.MULTIPLIER), abs=1e-4)
    assert max(result.kkt, result.constr_violation) <= result.kkt_bound <= result.tol


def test_it_prints_on_one_screen(result):
    lines = repr(attrs.evolve(result, x=np.arange(1e4))).splitlines()
    assert len(lines) < 20
    assert "status: converged" in lines[1]


def test_its_variant_and_seed_repeat_the_run(tmp_path):
    first = core.minimize(core.expectation(), method="tr-ssqp", seed=None, max_iter=5)
    first.save(tmp_path / "run.json")
    for stored in (first, Result.load(tmp_path / "run.json")):
        again = core.minimize(core.expectation(), method=stored.variant, seed=stored.seed, max_iter=5)
        assert again.to_json() == first.to_json()


def test_the_logged_value_is_the_mean_of_the_largest_draw():
    """A median would be biased for skewed samples, and the last draw may be a small remainder."""
    objective = sqpkit.FiniteSum(lambda x, batch: x * batch, data=np.arange(1000.0) ** 4)
    sampler = sqpkit.Problem(objective, 0.0).sampler(0)
    draws = sampler.differences(np.zeros(1), x := np.ones(1))
    mean = draws.take(1, 500).mean()
    draws.take(1)
    assert sampler.recent_value(x) == pytest.approx(mean)


@pytest.mark.parametrize("options", [{}, {"max_samples": 0}], ids=["finished", "NaN and infinity"])
def test_saving_and_pickling_lose_nothing(tmp_path, options):
    result, path = core.minimize(**options), tmp_path / "new" / "result.json"
    result.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_equal(Result.load(path), result)
    assert_equal(pickle.loads(pickle.dumps(result)), result)
    assert os.listdir(path.parent) == ["result.json"]


def test_saving_follows_a_link_and_writes_into_a_pipe(result, tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "file")
    result.save(link)
    assert link.is_symlink()
    assert_equal(Result.load(tmp_path / "file"), result)
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        result.save(pipe)
        assert json.load(reader)["nit"] == result.nit


def test_a_file_of_version_1_loads_and_resumes():
    stored = Result.load(VERSION_1)
    assert (stored.status, stored.nit, stored.kkt_bound, stored.seed) == ("max-iter", 2, np.inf, 0)
    assert stored.variant["hessian"]["name"] == "sr1"
    assert np.isnan(stored.history["merit_parameter"][0])
    assert stored.fun == pytest.approx(core.value(stored.x))
    assert np.isnan([*stored.x_error, *stored.jac, *stored.covariance().ravel(), stored.fun_error]).all()
    assert (stored.gap_bound, stored.tolerances, stored.feasible) == (np.inf, {"tol": stored.tol}, None)
    assert core.minimize(resume=stored).success


@pytest.mark.parametrize("path", [VERSION_2, VERSION_2_SAMPLED], ids=["exact rows", "sampled rows"])
def test_version_2_is_written_as_it_was_stored(path, result):
    """If this fails, the format has changed: raise its version, and keep reading this one."""
    stored = json.loads(path.read_text())
    assert json.loads(Result.load(path).to_json()) == stored
    written = json.loads(result.to_json())
    assert (set(written), written["version"]) == (set(stored), 2)


def test_a_file_of_version_2_has_the_new_fields_and_resumes_from_its_memory():
    stored = Result.load(VERSION_2)
    assert (stored.status, stored.tolerances, stored.error_note) == (
        "max-samples",
        {"tol": 1e-4, "rtol": 1e-6},
        "",
    )
    assert (np.abs(stored.x - core.SOLUTION) < 3 * stored.x_error).all() and stored.x_error.max() < 1e-3
    np.testing.assert_allclose(stored.covariance().diagonal(), stored.x_error**2)
    np.testing.assert_allclose(stored.jac, core.gradient(stored.x), atol=0.01)
    assert stored.maxcv == pytest.approx(abs(stored.x @ stored.x - 1), abs=1e-15)
    assert 0 < stored.gap_bound < 1e-4 < stored.fun_error < 0.1
    resumed = core.minimize(
        core.expectation(), method=stored.variant, resume=stored, max_iter=1, max_samples=400
    )
    assert resumed.history["batch"][-1] > 600


def test_a_file_of_version_2_keeps_sampled_constraints():
    stored = Result.load(VERSION_2_SAMPLED)
    assert stored.feasible is True and stored.constr[0] + stored.constr_error[0] < 2
    assert 0 < stored.constr_error[0] < 0.1 and (stored.x_error > 0).all()
    assert f"constr_error: [{stored.constr_error[0]:.2g}]" in repr(stored)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:100], "is not a result"),
        (lambda text: "[]", "is not a result"),
        (lambda text: text.replace("sqpkit-result", "other"), "its format is 'other'"),
        (lambda text: text.replace('"nfev"', '"calls"'), "it has no 'nfev'"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99; upgrade sqpkit"),
    ],
)
def test_a_foreign_damaged_or_newer_file_is_explained(tmp_path, edit, message):
    (path := tmp_path / "result.json").write_text(edit(VERSION_1.read_text()))
    with pytest.raises(sqpkit.ConfigError, match=message):
        Result.load(path)


def test_the_log_shows_the_history_and_is_silent_by_default(capsys):
    core.minimize()
    assert capsys.readouterr() == ("", "")
    result = core.minimize(verbose=True)
    header, *lines = capsys.readouterr().out.splitlines()
    rows, last = lines[: result.nit + 1], lines[result.nit + 1]
    assert header.split()[:3] == ["iter", "objective", "residual"]
    np.testing.assert_allclose([float(row.split()[2]) for row in rows], result.history["kkt"], rtol=1e-2)
    assert [not row.endswith("rejected") for row in rows] == list(result.history["accepted"])
    assert last.startswith(f"converged after {result.nit} iterations")


def test_a_long_log_thins_out(capsys):
    core.minimize(method=core.method(stopping=["budget"]), max_iter=125, verbose=True)
    rows = capsys.readouterr().out.partition("max-iter after")[0].splitlines()[1:]
    assert [int(row.split()[0]) for row in rows] == [*range(101), 110, 120]


def test_the_plot_shows_residual_radius_and_sample_size(result, tmp_path):
    figure = result.plot(tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    for axes, column in zip(figure.axes, ("kkt", "radius", "batch"), strict=True):
        np.testing.assert_array_equal(axes.lines[0].get_ydata()[:-1], result.history[column][:-1])
    assert figure.axes[0].get_title() == f"converged after {result.nit} iterations"


@pytest.mark.filterwarnings("error")
def test_a_run_without_estimates_can_be_plotted():
    figure = core.minimize(max_samples=0).plot()
    figure.canvas.draw()
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_through_scipy_the_run_is_the_same(result):
    seen = []
    through = scipy.optimize.minimize(
        lambda x: (core.value(x), core.gradient(x)),
        core.START,
        jac=True,
        constraints=core.CIRCLE,
        method=sqpkit.scipy_method,
        tol=1e-5,
        callback=seen.append,
        options={"method": result.variant, "seed": 0, "maxiter": 200},
    )
    assert isinstance(through, scipy.optimize.OptimizeResult)
    assert (through.success, through.nit, len(seen)) == (True, result.nit, result.nit)
    np.testing.assert_array_equal([through.x, seen[-1]], [result.x] * 2)
