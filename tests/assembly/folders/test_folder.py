"""A user's file imports as it would under ``python model.py``."""

import os
import pickle
import sqlite3
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import sqpkit
from sqpkit.assembly.local import import_local
from support.studies import write

WAYS = {
    "at the top": "import params\ndef level(): return params.LEVEL",
    "in a function": "def level():\n    from params import LEVEL\n    return LEVEL",
    "by a call": "import importlib\ndef level(): return importlib.import_module('params').LEVEL",
    "through a package": "def level():\n    import lab.inner\n    return lab.inner.level()",
    "a folder without __init__": "def level():\n    from plain.values import LEVEL\n    return LEVEL",
    "on an added path": (
        "import os, sys\nsys.path.append(os.path.join(os.path.dirname(__file__), 'plain'))\n"
        "def level():\n    import values\n    return values.LEVEL"
    ),
}


@pytest.fixture(autouse=True)
def restore_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    yield
    for name in [name for name in sys.modules if name.split(".")[0] in ("params", "lab", "plain", "values")]:
        del sys.modules[name]


def project(folder, level, model):
    for name in ("params.py", "lab/constants.py", "plain/values.py"):
        write(folder / name, f"LEVEL = {level}")
    write(folder / "lab/__init__.py", "")
    write(folder / "lab/inner.py", "def level():\n    from . import constants\n    return constants.LEVEL")
    return write(folder / "model.py", model)


@pytest.mark.parametrize("model", WAYS.values(), ids=WAYS)
def test_each_file_gets_its_own_neighbours(tmp_path, model):
    a, b = (import_local(project(tmp_path / name, level, model)) for name, level in (("a", 1), ("b", 2)))
    assert [a.level(), b.level(), a.level(), b.level()] == [1, 2, 1, 2]
    assert str(tmp_path / "a") not in sys.path


@pytest.mark.parametrize("model", WAYS.values(), ids=WAYS)
def test_an_edit_of_the_same_size_and_second_is_seen(tmp_path, model):
    first = import_local(project(tmp_path, 1, model))
    assert first.level() == 1 and import_local(tmp_path / "model.py") is first
    times = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.py")}
    project(tmp_path, 2, model)
    for path, time in times.items():
        os.utime(path, ns=(time, time))
    assert import_local(tmp_path / "model.py").level() == 2


def test_a_neighbour_of_another_folder_is_not_found(tmp_path):
    import_local(project(tmp_path / "a", 1, "import params"))
    with pytest.raises(sqpkit.ConfigError, match="No module named 'params'"):
        import_local(write(tmp_path / "b/model.py", "import params"))


def test_a_neighbour_comes_before_an_installed_module_but_only_for_its_folder(tmp_path):
    write(tmp_path / "statistics.py", "LEVEL = 3")
    model = import_local(write(tmp_path / "model.py", WAYS["in a function"].replace("params", "statistics")))
    assert model.level() == 3
    assert sys.modules["statistics"] is statistics


def test_a_module_that_the_caller_imported_is_shared_until_it_is_edited(tmp_path):
    path = project(tmp_path, 1, WAYS["at the top"])
    sys.path.insert(0, str(tmp_path))
    __import__("params").LEVEL = 7
    assert import_local(path).level() == 7
    write(tmp_path / "params.py", "LEVEL = 20")
    assert import_local(path).level() == 20


def test_a_neighbour_s_objects_pickle_by_its_name(tmp_path):
    write(tmp_path / "params.py", "import dataclasses\n@dataclasses.dataclass\nclass Setting: level: int")
    code = "import pickle, params\nsetting = pickle.loads(pickle.dumps(params.Setting(4)))"
    setting = import_local(write(tmp_path / "model.py", code)).setting
    assert pickle.loads(pickle.dumps(setting)) == setting


def test_threads_may_import_at_once_and_leave_nothing_behind(tmp_path):
    model, before = import_local(project(tmp_path, 5, WAYS["in a function"])), (sys.path[:], sys.meta_path[:])
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(lambda _: model.level(), range(400))) == {5}
    assert (sys.path, sys.meta_path) == before


def test_a_changed_database_is_seen(tmp_path):
    query = "sqlite3.connect(__file__[:-8] + 'data').execute('PRAGMA user_version').fetchone()[0]"
    path = write(tmp_path / "model.py", f"import sqlite3\nlevel = {query}")
    for level in (1, 2):
        with closing(sqlite3.connect(tmp_path / "data")) as db:
            db.executescript(f"PRAGMA user_version = {level}; CREATE TABLE t{level} (x)")
        assert import_local(path).level == level


def test_a_named_file_that_is_read_unheard_is_seen(tmp_path):
    path = write(
        tmp_path / "model.py",
        "import pathlib\nsize = pathlib.Path(__file__).with_name('a.h5').stat().st_size",
    )
    for size in (1, 2):
        write(tmp_path / "a.h5", "x" * size)
        assert import_local(path).size == size
