from pathlib import Path

import pytest

from sqpkit.cli import main
from sqpkit.study import Results, Study
from support.studies import stored, write

STUDY = """
    problems = ["HS6", "HS7"]
    variants = { "[bold]mine" = "tr-ssqp" }
    noise = "normal"
    tolerances = 0.1
    seeds = 2
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "small.toml", STUDY)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("sqpkit.study.reporting.figures.plots", lambda *given: [])


def test_a_dry_run_shows_the_grid_and_writes_nothing(capsys, tmp_path):
    assert (
        main(["compare", "small.toml", "--dry-run", "--set", "noise=normal,t2", "--set", "max-iter=1e3"]) == 0
    )
    shown = capsys.readouterr().out
    assert all(
        text in shown for text in ("small: 8 runs", "HS6, HS7", "t2: 0.1", "max_iter 1,000", "to do: 8")
    )
    assert [path.name for path in tmp_path.iterdir()] == ["small.toml"]


def test_compare_then_report(capsys, no_figures):
    assert main(["compare", "small.toml", "--workers", "0"]) == 0
    shown, progress = capsys.readouterr()
    assert "4/4" in progress
    assert "left" in progress
    assert "[bold]mine     4    100%" in shown
    page = Path(shown.splitlines()[-1].removeprefix("Report: "))
    assert page == Path("sqpkit-results/small/report.html")
    before = stored(page.parent)
    for source in ("small", "small.toml", "sqpkit-results/small", "sqpkit-results/small/runs.sqlite"):
        page.unlink()
        assert main(["report", source]) == 0
        assert shown.endswith(capsys.readouterr().out)
        assert page.is_file()
    assert main(["report", "small", "-o", "other"]) == main(["compare", "small.toml"]) == 0
    assert Path("other/report.html").is_file()
    assert stored(page.parent) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "lost.toml"], "cannot read lost.toml"),
        (["compare", "small.toml", "--set", "seeds=many"], "small.toml: seeds must be a whole number"),
        (["compare", "small.toml", "--set", "quick=1"], "unknown key"),
        (["compare", "small.toml", "--quick"], "no [quick] table"),
        (["compare", "small.toml", "--scheduler", ""], "scheduler's address"),
        (["report", "small.toml"], "there are no results"),
    ],
)
def test_bad_input_is_one_message(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_a_study_in_which_every_run_fails_exits_with_1(capsys, no_figures):
    write(Path("own.py"), "import sqpkit\nproblem = sqpkit.Problem(lambda x: x @ x, [1.0])")
    assert main(["compare", "small.toml", "--workers=0", "--set=problems=own.py:problem"]) == 1
    assert "Failed (error), 2 of the runs" in capsys.readouterr().out


def test_ctrl_c_says_how_to_go_on(capsys, monkeypatch):
    def interrupt(*given, **more):
        raise KeyboardInterrupt

    monkeypatch.setattr(Study, "run", interrupt)
    assert main(["compare", "small.toml"]) == 130
    assert "the same command does the rest" in capsys.readouterr().err


def test_the_demo_solves_a_problem_and_ends_with_a_table_and_the_report(capsys):
    assert main(["demo", "--workers", "0", "-o", "out"]) == 0
    shown = capsys.readouterr().out
    rows = [line.split()[1:] for line in shown.splitlines() if line.startswith(("loaves", "rolls", "cakes"))]
    assert "success: True" in shown and len(rows) == 3
    assert all(abs(float(x) - float(best)) <= 4 * float(error) + 0.1 for x, error, best in rows)
    assert shown.endswith(f"Report: {Path('out/report.html')}\n")
    assert all(word in shown for word in ("auto", "slsqp", "claimed", "false"))
    assert not Results("out").summary()["failed"].any()
