import json
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import attrs
import numpy as np
import pytest

import sqpkit
from sqpkit.plugin import Baseline, Claim
from sqpkit.study import Results, Study
from sqpkit.study.running import store
from sqpkit.study.running.fingerprint import Fingerprint
from support.studies import HELPER, OWN_CODE, bowl, outcomes, own_study, stored, write

SMALL = {"variants": ["tr-ssqp"], "noise": "normal", "seeds": 2, "tolerances": 0.1}


def test_running_again_does_only_what_is_missing(tmp_path):
    first = Study(SMALL, problems=bowl()).run(tmp_path, workers=0)
    before = stored(tmp_path)
    wider = Study(
        SMALL, problems=[bowl(4), bowl()], variants={"new": "tr-ssqp2", "renamed": "tr-ssqp"}, seeds=3
    )
    assert wider.missing(tmp_path, False) == 10
    wider.run(tmp_path, workers=0)
    assert before < stored(tmp_path)
    assert len(stored(tmp_path)) == 12
    assert outcomes(Study(SMALL, problems=bowl()).run(tmp_path, workers=0)) == outcomes(first)
    assert len(stored(tmp_path)) == 12


@pytest.mark.parametrize(
    "changes",
    [
        {"variants": [{"preset": "tr-ssqp", "hessian.window": 7}]},
        {"scale": 0.02},
        {"irreducible": {"value": 1e-9}},
        {"max_iter": 500},
        {"tolerances": 0.2},
        {"stop": "own"},
        {"problems": bowl(4, "bowl-3")},
        {"problems": bowl(jac=lambda x: x)},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_changed_setting_reuses_no_row(tmp_path, changes):
    Study(SMALL, problems=bowl()).run(tmp_path, workers=0)
    assert Study(SMALL | {"problems": bowl()}, **changes).missing(tmp_path, False) == 2


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("own.py", OWN_CODE.replace("self.factor * np", "2 * self.factor * np")),
        ("helper.py", HELPER.replace("3.0", "30.0")),
    ],
    ids=["plugin", "neighbour"],
)
def test_a_changed_file_reuses_no_row(tmp_path, file, text):
    path, small = own_study(tmp_path), {"seeds": 1, "noise": "none", "problems": "own.py:exact"}
    before = Study(path, **small).run("out", workers=0)
    assert Study(path, **small).missing("out", False) == 0
    write(tmp_path / file, text)
    assert Study(path, **small).missing("out", False) == 3
    assert outcomes(Study(path, **small).run("out", workers=0)) != outcomes(before)


def test_a_notebook_s_changed_data_or_function_reuses_no_row():
    cell = {"__name__": "__main__", "np": np}
    exec("centre = np.ones(2)\ndef f(x): return shift(x) @ shift(x)\ndef shift(x): return x - centre", cell)
    study = Study(variants=[{"baseline": "slsqp"}], problems=sqpkit.Problem(cell["f"], [3, 3]), seeds=1)
    for edit in ("centre[0] = 2", "def shift(x): return x + centre"):
        study.run("out", workers=0)
        exec("unrelated = object()", cell)
        assert study.missing("out", False) == 0
        exec(edit, cell)
        assert study.missing("out", False) == 1


def test_a_changed_package_under_development_reuses_no_row(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    write(tmp_path / "lab/__init__.py", "import sqpkit\nproblem = sqpkit.Problem(lambda x: x @ x, [1.0])")
    monkeypatch.syspath_prepend(tmp_path)
    study = Study(variants="slsqp", problems="lab:problem", seeds=1)
    study.run("out", workers=0)
    write(tmp_path / "lab/used_lazily.py", "weight = 2")
    assert study.missing("out", False) == 1
    del sys.modules["lab"]


def test_a_run_is_stored_with_its_configuration_and_versions(tmp_path):
    results = Study(SMALL, problems="HS6", seeds=1, max_iter=77).run(tmp_path, workers=0)
    ((*digests, settings, seed),) = stored(tmp_path, "variant, problem, noise, versions, settings, seed")
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as db:
        configs = dict(db.execute("SELECT digest, json FROM configs"))
    variant, problem, noise, versions = (json.loads(configs[digest]) for digest in digests)
    assert (versions["numpy"], versions["sqpkit"]) == (np.__version__, sqpkit.__version__)
    assert json.loads(settings)["max_iter"] == 77
    noisy = sqpkit.with_noise(sqpkit.load_problem(problem["name"]), noise["law"], scale=noise["scale"])
    again = sqpkit.solve(noisy, {**variant["variant"], "stopping": "true-kkt"}, tol=0.1, seed=seed)
    assert again.nit == results.runs["iterations"].item()


def test_failures_stay_until_they_are_retried(tmp_path):
    study = Study(SMALL, problems=[bowl(), bowl(4, jac=None, hess=None)])
    assert study.run(tmp_path, workers=0).summary()["failed"].item() == 2
    before = stored(tmp_path)
    study.run(tmp_path, workers=0)
    assert stored(tmp_path) == before
    study.run(tmp_path, workers=0, retry_failed=True)
    assert len(stored(tmp_path) & before) == 2


def test_a_store_from_a_newer_version_is_refused_untouched(tmp_path):
    study = Study(SMALL, problems=bowl())
    study.run(tmp_path, workers=0)
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as db:
        db.execute(f"PRAGMA user_version = {store.VERSION + 1}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for use in (study.run, Results):
        with pytest.raises(sqpkit.ConfigError, match=r"format version 3.*upgrade sqpkit"):
            use(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_other_files_are_not_taken_for_a_store(tmp_path):
    study = Study(SMALL, problems=bowl())
    with pytest.raises(sqpkit.ConfigError, match="there are no results"):
        Results("nowhere")
    notes = write(tmp_path / "runs.sqlite", "my notes")
    with pytest.raises(sqpkit.ConfigError, match="not a store"):
        study.run(tmp_path)
    with pytest.raises(sqpkit.ConfigError, match="cannot use"):
        study.run(notes)
    assert notes.read_text() == "my notes"
    study.run("cut", workers=0)
    (tmp_path / "cut/runs.sqlite").write_bytes((tmp_path / "cut/runs.sqlite").read_bytes()[:5000])
    with pytest.raises(sqpkit.ConfigError, match="cannot use"):
        Results("cut")


def test_the_default_folder_stays_inside_sqpkit_results(tmp_path):
    Study(SMALL, problems=bowl(), name="../up/'; DROP TABLE runs").run(workers=0)
    assert [str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.sqlite")] == [
        "sqpkit-results/up-DROP-TABLE-runs/runs.sqlite"
    ]


def test_a_store_of_format_version_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / store.FILE_NAME)) as db:
        db.executescript(Path(__file__).with_name("store-version-1.sql").read_text())
    results = Results(tmp_path)
    runs = results.runs
    assert runs["variant"].tolist() == 2 * (2 * ["tr-ssqp"] + 2 * ["tr-ssqp+identity"])
    assert runs["solved"].tolist() == [True, True, False, False, True, False, False, False]
    assert runs["iterations"].tolist() == [1, 2, 30, 30, 28, 30, 30, 30]
    assert runs["samples"].tolist()[:3] == [17298, 27623, 751708]
    assert "HS28" in results.report().read_text(encoding="utf-8")


def test_a_class_defined_later_does_not_change_a_fingerprint():
    def make(name):
        cls = attrs.make_class(name, {"size": attrs.field(default=1)})
        cls.__module__ = "__main__"
        return cls

    first = make("First")
    before = Fingerprint(first(), {}).digest
    make("Second")
    assert Fingerprint(first(), {}).digest == before != Fingerprint(first(2), {}).digest


class Meddler(Baseline):
    """Does something else in the middle of a study."""

    act = None

    def solve(self, problem, tol, seed, limits, callback):
        Meddler.act()
        return Claim(problem.x0, False, "", 0, 0)


def meddled(monkeypatch, act, seeds):
    study = Study(variants={"first": Meddler}, problems=bowl(), seeds=seeds)
    plan = study.grid.plan()
    monkeypatch.setattr(study.grid, "plan", lambda: plan)
    monkeypatch.setattr(Meddler, "act", act)
    return study.run("out", workers=0)


def test_readers_in_and_outside_the_process_do_not_cost_a_running_study_its_log(monkeypatch):
    count = (
        "import sqlite3; db = sqlite3.connect('out/runs.sqlite'); "
        "print(len(db.execute('SELECT key FROM runs').fetchall())); db.close()"
    )
    seen = []

    def look():
        Results("out")
        seen.append(int(subprocess.check_output([sys.executable, "-S", "-c", count])))

    meddled(monkeypatch, look, seeds=4)
    # What another process sees is what would be left after kill -9.
    assert seen == [0, 1, 2, 3]


def test_each_of_two_studies_in_one_folder_gets_its_own_results(monkeypatch):
    inner = []
    first = meddled(
        monkeypatch, lambda: inner.append(Study(SMALL, problems=bowl(4)).run("out", workers=0)), 1
    )
    assert first.runs["variant"].tolist() == ["first"]
    assert inner[0].runs["variant"].tolist() == ["tr-ssqp"] * 2
    assert outcomes(Results("out")) == outcomes(first)


def test_a_store_opens_while_another_study_is_setting_it_up(tmp_path):
    with store.opened(tmp_path / "runs.sqlite", write=True):
        pass
    with closing(sqlite3.connect(tmp_path / "runs.sqlite", check_same_thread=False)) as other:
        # SQLite does not wait for this lock when it changes the journal.
        other.execute("BEGIN IMMEDIATE")
        (release := threading.Timer(0.3, other.rollback)).start()
        try:
            with store.opened(tmp_path / "runs.sqlite", write=True) as kept:
                assert kept.finished(None, False) == set()
        finally:
            release.join()


def test_a_store_whose_writer_died_in_mid_commit_opens_as_it_was(tmp_path):
    before = outcomes(Study(SMALL, problems=bowl()).run(tmp_path, workers=0))
    die = (
        "import os, sqlite3; db = sqlite3.connect('runs.sqlite'); db.execute('PRAGMA cache_size = 1'); "
        "db.execute('UPDATE runs SET curve = zeroblob(500000)'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-S", "-c", die], check=True)
    assert (tmp_path / "runs.sqlite-journal").exists()
    assert outcomes(Results(tmp_path)) == before
