"""A study runs the user's code and data as they are now, wherever it runs."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import sqpkit
from sqpkit.study import Study
from sqpkit.study.running import fingerprint
from sqpkit.study.running.payloads import OBSERVERS, Part
from sqpkit.study.running.worker import Worker
from support.studies import bowl, outcomes, write

# The residual at the start is the level, so a run without iterations tells which level it saw.
MODEL = """
import sqpkit
{top}
def gradient(x):
    {late}
    return params.LEVEL + 0 * x
problem = sqpkit.Problem(lambda x: 0.0, [0.0], jac=gradient, name="{name}")
"""
AT_THE_START = {"variants": "slsqp", "seeds": 1, "max_iter": 0}
READER = (
    "import pathlib, numpy\nLEVEL = float(numpy.loadtxt(pathlib.Path(__file__).parent / ('level' + '.csv')))"
)


@pytest.fixture(autouse=True)
def forget_params():
    yield
    sys.modules.pop("params", None)


def model(folder, late):
    places = {"top": "", "late": ""} | {"late" if late else "top": "import params"}
    return f"{write(folder / 'model.py', MODEL.format(name=folder.name, **places))}:problem"


def levels(study, workers=0):
    return study.run("out", workers=workers).runs["residual"].tolist()


@pytest.mark.parametrize("workers", [0, 1])
def test_files_keep_their_own_neighbours(tmp_path, workers):
    for level, name in enumerate("abcd", 1):
        write(tmp_path / name / "params.py", f"LEVEL = {level}")
    study = Study(AT_THE_START, problems=[model(tmp_path / name, late=name > "b") for name in "abcd"])
    assert levels(study, workers) == [1, 2, 3, 4]
    for name in "abcd":
        assert Study(AT_THE_START, problems=f"{name}/model.py:problem").missing("out", False) == 0


def test_a_worker_imports_a_late_neighbour_without_the_files(tmp_path):
    write(tmp_path / "a/params.py", "import threading\nLEVEL, unpicklable = 6, threading.Lock()")
    plan = Study(AT_THE_START, problems=model(tmp_path / "a", late=True)).grid.plan()
    payloads = {part.digest: part.payload({"sqpkit", "sqpkit_plugins"}) for part in plan.parts}
    payloads[OBSERVERS] = Part({}, None, "", {}).payload(set())
    shutil.rmtree(tmp_path / "a")
    worker = Worker()
    try:
        assert worker.run(*plan.jobs.values(), payloads, None).outcome.residual == 6
    finally:
        worker.close()


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("reader", ["params.py", "params/__init__.py"])
def test_edited_data_is_used_by_the_same_study_and_by_a_new_one(tmp_path, reader, late):
    data = write(tmp_path / reader, READER).with_name("level.csv")
    write(data, "1")
    study = Study(AT_THE_START, problems=model(tmp_path, late))
    assert levels(study) == [1]
    write(data, "20")
    assert levels(study) == [20]
    write(data, "300")
    assert levels(Study(AT_THE_START, problems="model.py:problem")) == [300]
    write(data, "1")
    assert study.missing("out", False) == 0


def test_edited_data_of_a_package_is_seen_by_a_new_process(tmp_path):
    data = write(tmp_path / "params/__init__.py", READER).with_name("level.csv")
    write(data, "1")
    settings = AT_THE_START | {"problems": model(tmp_path, late=False)}
    levels(Study(settings))
    write(data, "2")
    code = f"from sqpkit.study import Study; assert Study({settings}).missing('out', False) == 1"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_row_of_code_that_was_edited_after_its_import_serves_no_fresh_import(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    code = "import sqpkit\nproblem = sqpkit.Problem(lambda x: 0.0, [0.0], jac=lambda x: {} + 0 * x)"
    write(tmp_path / "params/__init__.py", code.format(1))
    stale = __import__("params").problem
    write(tmp_path / "params/__init__.py", code.format(20))
    assert levels(Study(AT_THE_START, problems=stale)) == [1]
    del sys.modules["params"]
    assert levels(Study(AT_THE_START, problems=__import__("params").problem)) == [20]


def test_what_no_run_would_import_is_not_imported(tmp_path):
    write(tmp_path / "params.py", "LEVEL = 1\ndef main():\n    import launch")
    write(tmp_path / "launch.py", "open('launched', 'w').close()")
    assert levels(Study(AT_THE_START, problems=model(tmp_path, late=True))) == [1]
    assert not os.path.exists("launched")


@pytest.mark.parametrize(
    ("held", "draw"),
    [
        ("import torch", "torch.rand(1).item()"),
        ("import torch\nown = torch.Generator()", "torch.rand(1, generator=own).item()"),
        ("import numpy\nown = numpy.random.PCG64()", "own.random_raw() / 2**64"),
    ],
)
def test_a_black_box_repeats_and_keeps_its_rows(tmp_path, held, draw):
    if "torch" in held:
        pytest.importorskip("torch")
    write(tmp_path / "params.py", f"{held}\ndef noise(): return {draw}")
    code = """
        import sqpkit
        def gradient(x):
            import params
            return x + params.noise()
        exact = sqpkit.Problem(lambda x: x @ x / 2, [3.0], jac=lambda x: x)
        problem = sqpkit.Problem(lambda x: x @ x / 2, [3.0], jac=gradient, exact=exact)
    """
    write(tmp_path / "model.py", code)
    variant = {"baseline": "slsqp", "batch_size": 2}
    study = Study(variants=variant, problems="model.py:problem", seeds=3, max_iter=2)
    first = study.run("first", workers=0)
    assert first.runs["residual"].nunique() == 3
    sys.modules["params"].noise()
    assert study.missing("first", False) == 0
    assert outcomes(study.run("again", workers=0 if "torch" in held else 1)) == outcomes(first)


def test_a_local_observer_hears_the_same_on_a_worker(tmp_path):
    code = """
        import json
        from sqpkit.plugin import hookimpl

        def note(*what):
            with open("heard", "a") as file:
                print(json.dumps(what), file=file)

        @hookimpl
        def sqpkit_start(state): note("start", state.nit)
        @hookimpl
        def sqpkit_iteration(state): note("iteration", state.nit)
        @hookimpl
        def sqpkit_end(result): note("end", result.nit)
    """
    write(tmp_path / "observer.py", code)
    study = Study(
        variants="tr-ssqp", problems=bowl(), plugins="observer.py", seeds=2, max_iter=1, tolerances=1e-99
    )
    for workers in (0, 1):
        study.run(f"out-{workers}", workers=workers)
    heard = [json.loads(line) for line in (tmp_path / "heard").read_text().splitlines()]
    assert heard == 4 * [["start", 0], ["iteration", 1], ["end", 1]]


def test_the_installed_packages_are_listed_once(monkeypatch):
    calls = []
    monkeypatch.setattr(fingerprint.metadata, "packages_distributions", lambda: calls.append(1) or {})
    monkeypatch.delattr(np, "__version__")
    fingerprint._distributions.cache_clear()
    Study(variants=["tr-ssqp", "slsqp"], problems=[sqpkit.Problem(np.sum, [1.0]), bowl()]).grid.plan()
    fingerprint._distributions.cache_clear()
    assert len(calls) == 1
