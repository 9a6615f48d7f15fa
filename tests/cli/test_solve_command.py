import json
from pathlib import Path

import numpy as np
import pytest

import sqpkit


def result_of(cli, line):
    return json.loads(cli(f"solve {line} --json").out)


def test_the_log_and_the_summary(cli, mine):
    code, out, _ = cli("solve mine.py:problem --tol 1e-8")
    assert code == 0
    assert "mine.py:problem: variables 2, constraints 1, method auto" in out
    assert all(words in out for words in ("iter", "start", "converged after", "x: [-1. -1.]", "seed:"))
    quiet = cli("solve mine.py:problem -q").out
    assert "start" not in quiet and "status: converged" in quiet


def test_it_is_the_run_that_python_gives(cli):
    shown = result_of(
        cli,
        "hs7 -m TR_SSQP --set hessian=estimated --set hessian.samples=3 --noise pareto,shape=3 "
        "--noise-scale 0.02 --irreducible value=1e-6,per-entry=false "
        "--tol 0.01 --seed 4 --max-iter 1e1 --max-samples 1e7",
    )
    floor = sqpkit.Irreducible(1e-6, per_entry=False)
    problem = sqpkit.with_noise(
        sqpkit.load_problem("HS7"), {"name": "pareto", "shape": 3}, scale=0.02, irreducible=floor
    )
    method = sqpkit.Variant("tr-ssqp", hessian={"name": "estimated", "samples": 3})
    result = sqpkit.solve(problem, method, tol=0.01, seed=4, max_iter=10, max_samples=10**7)
    assert shown == json.loads(result.to_json())


def test_workers_give_the_same_run(cli, mine):
    line = "mine.py:problem --seed 0 --no-progress"
    assert result_of(cli, f"{line} --workers 2")["x"] == result_of(cli, line)["x"]
    code, _, error = cli(f"solve {line} --workers many")
    assert (code, "--workers must be a whole number" in error) == (2, True)


def test_a_plugin_by_flag_and_by_file(cli, mine):
    Path("variant.toml").write_text('plugins = "mine.py"\nhessian = { name = "multiple", factor = 2 }')
    for method in ("--plugin mine.py --set hessian=multiple --set hessian.factor=2", "-m variant.toml"):
        shown = result_of(cli, f"mine.py:problem {method}")
        assert shown["variant"]["hessian"] == {"name": "multiple", "factor": 2.0}
        np.testing.assert_allclose(shown["x"], -1, atol=1e-2)


def test_a_failed_run_is_saved_drawn_and_continued(cli, mine):
    code, out, _ = cli(
        "solve mine.py:problem --set hessian=bfgs --tol 1e-7 --max-iter 2 --save a/r.json --plot b/r.svg"
    )
    assert code == 1
    assert "--resume a/r.json" in out
    assert "<svg" in Path("b/r.svg").read_text()
    shown = result_of(cli, "mine.py:problem --resume a/r.json")
    assert (shown["success"], shown["tol"], shown["variant"]["hessian"]["name"]) == (True, 1e-7, "bfgs")
    assert shown["history"]["kkt"][:3] == sqpkit.Result.load("a/r.json").history["kkt"].tolist()


def test_an_interrupted_run_is_saved(cli, mine):
    assert cli("solve mine.py:interrupted -m tr-ssqp --set hessian=sr1 --save r.json").code == 130
    assert sqpkit.Result.load("r.json").status == "interrupted"


def test_a_bug_in_a_component_keeps_its_traceback_and_the_run(cli, mine):
    with pytest.raises(AssertionError):
        cli(
            "solve mine.py:problem --plugin mine.py --set hessian=multiple --set hessian.factor=13 "
            "--save r.json"
        )
    assert sqpkit.Result.load("r.json").nit == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("mine.py", "mine.py:problem"),
        ("mine.py:problme", "Did you mean 'problem'?"),
        ("gone.py:problem", "no file 'gone.py'"),
        ("mine.py:raising", "raised KeyError: '[red]' (mine.py, line"),
        ("mine.py:problem --set hessian=a[/sr2]", "'a[/sr2]'"),
        ("mine.py:problem --set hessian=sr2", "Did you mean 'sr1'?"),
        ("mine.py:problem --set hesian=sr1", "Did you mean 'hessian'?"),
        ("mine.py:problem -m tr-ssqp --set radius.gamma=1", "must be > 1"),
        ("mine.py:problem -m tr-ssqp2 --set hessian=sr1", "needs 'measured' from hessian 'sr1'"),
        ("mine.py:problem -m [/bold]", "unknown preset '[/bold]'"),
        ("mine.py:problem -m gone.toml", "cannot read gone.toml"),
        ("mine.py:problem --plugin mine.py --set hessian=multiple --set hessian.factor=99", "'multiple'"),
        ("mine.py:problem --noise t3", "unknown noise 't3'"),
        ("mine.py:problem --irreducible grad=1", "Did you mean 'gradient'?"),
        ("mine.py:problem --tol 0", "tol must be positive"),
        ("mine.py:problem --max-iter 1.5", "--max-iter must be a whole number"),
        ("mine.py:problem --resume gone.json", "gone.json"),
        ("mine.py:problem --resume mine.py", "is not a result"),
        ("mine.py:problem --plot run.txt", ".png"),
        ("mine.py:problem --save .", "is a folder"),
        ("mine.py:problem --save mine.py/r.json", "cannot write"),
    ],
)
def test_bad_input_gets_a_plain_message_and_no_iteration(cli, mine, line, words):
    code, out, err = cli(f"solve {line}")
    assert code == 2
    assert err.startswith("Error: ") and words in err
    assert "start" not in out


@pytest.mark.parametrize(
    ("flags", "kept"), [("", {}), ("--rtol 0.01", {"rtol": 0.01}), ("--tol 1", {"tol": 1})]
)
def test_a_resumed_run_keeps_the_tolerances_that_were_given(cli, tmp_path, flags, kept):
    cli(f"solve HS7 {flags} --max-iter 1 --save {tmp_path / 'run.json'}")
    assert result_of(cli, f"HS7 --resume {tmp_path / 'run.json'}")["tolerances"] == kept


def test_a_noisy_run_shows_its_error_bars(cli):
    line = "HS28 --noise normal --seed 0 --tol 0.01"
    shown = result_of(cli, line)
    np.testing.assert_allclose(np.sqrt(np.diag(shown["covariance"])), shown["x_error"])
    assert f"x_error: [{shown['x_error'][0]:.2g} " in cli(f"solve {line} -q").out
