"""The progress line: where it shows, what it says, and that it changes nothing."""

import io
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sqpkit
from sqpkit.engine import progress
from sqpkit.problem.objective.source import Tally


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when a test says so."""
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    monkeypatch.setenv("TERM", "xterm")
    return now


def solved(clock, seconds_a_call, inside=lambda: None, **keywords):
    def fun(x):
        clock.seconds += seconds_a_call
        inside()
        return np.cosh(x - 1).sum()

    return sqpkit.minimize(fun, [0.0, 3.0], seed=0, **keywords)


@pytest.mark.parametrize(
    ("stream", "seconds", "switch", "shown"),
    [
        (Terminal, 1, None, True),
        (Terminal, 1e-3, None, False),
        (Terminal, 1, False, False),
        (io.StringIO, 1, None, False),
        (io.StringIO, 1, True, True),
    ],
)
def test_only_a_long_solve_shows_and_only_where_wanted(clock, monkeypatch, stream, seconds, switch, shown):
    monkeypatch.setattr(sys, "stderr", written := stream())
    result = solved(clock, seconds, progress=switch)
    assert ("samples | f = " in written.getvalue()) is shown
    assert shown or not written.getvalue()
    assert sys.stderr is written
    assert result.to_json() == solved(clock, 0, progress=False).to_json()


def test_the_line_is_erased_also_after_an_exception(clock, monkeypatch):
    monkeypatch.setattr(sys, "stderr", written := Terminal())
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            solved(clock, 1, callback=lambda state: 1 / 0)
        assert written.getvalue().endswith("\x1b[2K")
        written.seek(0), written.truncate()


def test_a_notebook_gets_one_output_also_with_solves_inside(clock, monkeypatch):
    texts, outputs = [], []

    def display(data, **_):
        outputs.append(data)
        return SimpleNamespace(update=lambda data, raw: texts.append(data["text/plain"]))

    shell, module = SimpleNamespace(kernel=None), SimpleNamespace(display=display)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell, display=module))
    solved(clock, 1, inside=lambda: solved(clock, 1, max_iter=0), max_iter=1)
    assert len(outputs) == 1
    assert "f = " in texts[-2]
    assert texts[-1] == ""


@pytest.mark.parametrize(
    ("fields", "end"),
    [
        ({}, "f = 1234.57 +/- 0.12 | needs ~6,000 more, 10 min"),
        ({"needed": np.nan, "fun_error": 0.0}, "f = 1234.57 | residual 0.25, tol 0.01"),
        ({"constr_violation": 3.0, "fun": np.nan}, "violation 3"),
    ],
)
def test_what_the_line_says(clock, fields, end):
    texts, tally = [], Tally()
    state = {"fun": 1234.5678, "fun_error": 0.123, "kkt": 0.25, "constr_violation": 0.0, "needed": 6000}
    with progress.Progress(SimpleNamespace(show=texts.append, erase=list), tally, 0.01, 10**7) as display:
        tally.spend(0, 1500)
        tally.lost, clock.seconds = 4, 150
        display.observe(SimpleNamespace(**state | fields))
    assert texts == [f"2 min | 1,500/1.0e7 samples (4 lost) | {end}"]


@pytest.mark.parametrize("gradient", [None, lambda x, batch: x - batch], ids=["values", "gradients"])
def test_a_solve_says_roughly_what_it_still_needs(clock, monkeypatch, gradient):
    texts = []
    monkeypatch.setattr(progress, "_Log", lambda: SimpleNamespace(show=texts.append, erase=list))
    objective = sqpkit.Expectation(
        lambda x, batch: np.sum((x - batch) ** 2, axis=1) / 2,
        gradient,
        sampler=lambda rng, n: rng.normal(size=(n, 2)),
    )

    def wait(state):
        clock.seconds += 1

    result = sqpkit.minimize(objective, [3, 3], tol=0.05, seed=0, callback=wait, progress=True)
    needs = [int(need.replace(",", "")) for need in re.findall(r"needs ~([\d,]+) more", " ".join(texts))]
    assert result.success and 0.1 < np.median(needs) / (result.nfev + result.njev) < 3
