"""The ways in for a plugin, and what becomes of a faulty one."""

import sys
from pathlib import Path

import pytest

import sqpkit
from sqpkit import ConfigError, PluginWarning, Variant
from sqpkit.assembly.registry import Registry, registry

HEADER = "import numpy as np\nfrom sqpkit.plugin import *\n"


def component(name, matrix="np.eye(self.run.dimension)"):
    return (
        f"class Mine(HessianStrategy):\n    name = {name!r}\n    def update(self, state): return {matrix}\n"
    )


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, code):
        Path(name).write_text(HEADER + code)
        return name

    yield write
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def run(hessian):
    method = Variant("tr-ssqp", hessian=hessian)
    return sqpkit.minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x, method=method)


@pytest.mark.parametrize("source", ["my_parts.py", Path("my_parts.py"), "my_parts"])
def test_a_file_or_a_module_with_a_neighbour(write, source):
    write("my_neighbour.py", "FACTOR = 2")
    write("my_parts.py", "from my_neighbour import FACTOR\n" + component("mine", "FACTOR * np.eye(2)"))
    before = list(sys.path)
    assert sqpkit.load_plugin(source) is sqpkit.load_plugin(source)
    assert run("mine").success
    assert sys.path == before


def test_an_edited_file_replaces_its_old_self_and_its_presets(write):
    Path("quick.toml").write_text('preset = "tr-ssqp"\nhessian = "mine"')
    hook = "@hookimpl\ndef sqpkit_presets(): return ['quick.toml']\n"
    for _ in range(2):
        module = sqpkit.load_plugin(write("parts.py", component("mine", str(_)) + hook))
        assert type(Variant("quick").fresh()["hessian"][0]) is module.Mine


def test_a_notebook_class_needs_no_module():
    cell = (
        HEADER + "import attrs\n@attrs.define\n" + component("mine") + "    size: 'Unknown' = option(1, '')\n"
    )
    exec(cell, namespace := {"__name__": "a_cell"})
    assert run({"name": namespace["Mine"], "size": "3"}).variant["hessian"] == {"name": "mine", "size": 3}


@pytest.mark.parametrize(
    ("matrix", "words"), [("np.eye(3)", r"shape \(3, 3\)"), ("np.eye(2) * np.nan", "NaN")]
)
def test_a_wrong_answer_names_the_component(write, matrix, words):
    sqpkit.load_plugin(write("parts.py", component("mine", matrix)))
    with pytest.raises(sqpkit.PluginError, match=f"hessian 'mine'.*{words}"):
        run("mine")


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("1 / 0", r"ZeroDivisionError: division by zero \(parts.py, line 3\)"),
        ("def (", "SyntaxError.*line 3"),
        ("raise SystemExit(1)", "SystemExit"),
        ("@hookimpl\ndef sqpkit_oracle(): pass", "Did you mean 'sqpkit_oracles'"),
        ("@hookimpl\ndef sqpkit_end(outcome): pass", "outcome"),
    ],
)
def test_a_file_that_fails_is_refused_and_leaves_nothing(write, code, words):
    before = registry().origins()
    with pytest.raises(ConfigError, match=f"(?s)parts.py.*{words}"):
        sqpkit.load_plugin(write("parts.py", code))
    assert registry().origins() == before
    assert run("sr1").success


def test_an_incomplete_class_says_what_it_lacks(write):
    sqpkit.load_plugin(write("parts.py", "class Mine(HessianStrategy):\n    name = 'mine'"))
    with pytest.raises(ConfigError, match="must define update"):
        run("mine")


def test_observers_hear_every_run_beside_components(write):
    hooks = "".join(
        f"@hookimpl\ndef sqpkit_{hook}({argument}): heard.append(({hook!r}, {argument}.nit))\n"
        for hook, argument in (("start", "state"), ("iteration", "state"), ("end", "result"))
    )
    module = sqpkit.load_plugin(write("parts.py", "heard = []\n" + hooks + component("mine")))
    nit = run("mine").nit
    assert module.heard == [("start", 0), *(("iteration", k + 1) for k in range(nit)), ("end", nit)]


def test_faulty_packages_are_named_and_the_rest_work(write, monkeypatch, tmp_path):
    packages = {
        "a_crash": "import not_there",
        "a_clash": component("SR1") + component("spare").replace("Mine", "Spare"),
        "a_muddle": "@hookimpl\ndef sqpkit_hessians(): return [3]",
        "sound": component("sound"),
    }
    for name, code in packages.items():
        write(f"{name}_module.py", code)
        (info := Path(f"{name}-1.dist-info")).mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[sqpkit]\nparts = {name}_module\n")
    monkeypatch.syspath_prepend(tmp_path)
    fresh = Registry()
    with pytest.warns(PluginWarning) as warned:
        fresh.load_installed()
        origins = {name: entry.origin for name, entry in fresh.table("hessian").items()}
    crash, clash, muddle = (str(warning.message) for warning in warned)
    assert "'a_crash'" in crash and "not_there" in crash
    assert "'a_clash'" in clash and "'sqpkit' has taken" in clash
    assert "'a_muddle'" in muddle and "subclasses of HessianStrategy" in muddle
    assert [origins[name] for name in ("sr1", "spare", "sound")] == ["sqpkit", "a_clash", "sound"]
    with pytest.raises(ConfigError, match="Note: the plugin of package 'a_crash'"):
        fresh.find("hessian", "from-the-crashed-one")
