import numpy as np
import pytest
from scipy import stats

import sqpkit
from sqpkit import ConfigError

CODE = """
import sqpkit
problem = sqpkit.Problem(lambda x: x @ x, [3.0])
def make(): return problem
def broken(): return [][0]
number = 3
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "my problems.py").write_text(CODE)
    return tmp_path / "my problems.py"


@pytest.mark.parametrize("name", ["problem", "make"])
def test_a_problem_from_a_file(path, name):
    problem = sqpkit.load_problem(f"{path}:{name}")
    assert (problem.x0.tolist(), problem.name) == ([3.0], f"my problems.py:{name}")


@pytest.mark.parametrize(
    ("name", "words"), [("broken", "IndexError.*line 5"), ("number", "gave 3"), ("problm", "mean 'problem'")]
)
def test_what_is_no_problem_is_refused(path, name, words):
    with pytest.raises(ConfigError, match=words):
        sqpkit.load_problem(f"{path}:{name}")


def test_an_unknown_name_gets_the_nearest_and_the_missing_extra(tmp_path):
    (tmp_path / "sets.py").write_text(
        "from sqpkit.plugin import ProblemSet, require\n"
        "class Absent(ProblemSet):\n"
        "    name, fallback, load = 'absent', True, None\n"
        "    def names(self): require('not_there', extra='more')\n"
    )
    sqpkit.load_plugin(tmp_path / "sets.py")
    with pytest.raises(ConfigError, match=r"Did you mean 'MARATOS'.*sqpkit\[more\]"):
        sqpkit.load_problem("maratoss")


@pytest.mark.parametrize("name", [None, 7])
def test_a_name_must_be_text(name):
    with pytest.raises(ConfigError, match="must be text"):
        sqpkit.load_problem(name)


def test_noise_has_the_scale_asked_for():
    exact = sqpkit.Problem(lambda x: x @ x, [3.0])
    for law in ("Normal", stats.norm()):
        values = sqpkit.with_noise(exact, law, scale=0.5).sampler(0).values(exact.x0).take(1, 4000)
        np.testing.assert_allclose([values.mean(), values.std()], [9, 0.5], atol=0.03)


@pytest.mark.parametrize(
    ("problem", "keywords", "words"),
    [
        (None, {"scale": -1}, "not negative"),
        (None, {"irreducible": 0.1}, "sqpkit.Irreducible"),
        ("HS7", {}, "load_problem"),
    ],
)
def test_bad_noise_is_refused(problem, keywords, words):
    with pytest.raises(sqpkit.SqpkitError, match=words):
        sqpkit.with_noise(problem or sqpkit.Problem(sum, [1.0]), **keywords)


def test_a_member_that_needs_an_extra_gets_the_install_advice(tmp_path):
    (tmp_path / "sets.py").write_text(
        "from sqpkit.plugin import ProblemSet, require\n"
        "class Listed(ProblemSet):\n"
        "    name = 'listed'\n"
        "    def names(self): return ['visits']\n"
        "    def load(self, name): require('not_there', extra='more')\n"
    )
    sqpkit.load_plugin(tmp_path / "sets.py")
    with pytest.raises(sqpkit.MissingExtra, match=r"sqpkit\[more\]"):
        sqpkit.load_problem("visits")
