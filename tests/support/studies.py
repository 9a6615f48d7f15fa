"""Problems and files for the tests of studies."""

import sqlite3
import textwrap
from contextlib import closing

import numpy as np
from scipy.optimize import LinearConstraint

import sqpkit


def bowl(size=3, name=None, **changes):
    """A quadratic with curvatures from 1 to ``size`` squared, on a hyperplane."""
    weights = np.arange(1.0, size + 1) ** 2
    given = {
        "jac": lambda x: weights * x,
        "hess": lambda x: np.diag(weights),
        "constraints": LinearConstraint(np.ones((1, size)), 1, 1),
        "name": name or f"bowl-{size}",
    }
    return sqpkit.Problem(lambda x: weights @ x**2 / 2, np.arange(size) + 2.0, **given | changes)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def stored(folder, columns="key, seconds"):
    """The runs in a store. A run that is repeated takes another time."""
    with closing(sqlite3.connect(folder / "runs.sqlite")) as db:
        return set(db.execute(f"SELECT {columns} FROM runs"))


def outcomes(results):
    """All that must repeat."""
    return results.runs.drop(columns="seconds").astype(object).values.tolist()


OWN_CODE = """
    import os
    import time
    from pathlib import Path

    import attrs
    import numpy as np

    import sqpkit
    from sqpkit.plugin import HessianStrategy, option

    import helper

    rng = np.random.default_rng()
    plane = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: np.ones(3)}
    exact = sqpkit.Problem(helper.value, [3, 1, 2], jac=helper.gradient, constraints=plane, name="own")


    @attrs.frozen
    class Weights:
        scale: float = 1e-3


    def shaky():
        def gradient(x):
            return helper.gradient(x) + Weights().scale * (rng.normal(size=3) + np.random.normal(size=3))

        return sqpkit.Problem(helper.value, [3, 1, 2], jac=gradient, constraints=plane, exact=exact)


    @attrs.define
    class Scaled(HessianStrategy):
        name = "scaled"
        factor: float = option(2.5, "The multiple of the identity.", above=0)

        def start(self):
            # While the file exists, the runs of the last variant wait, and say whose children they are.
            gate = Path(os.environ.get("STUDY_GATE", "/no/gate"))
            while self.factor == 3 and gate.exists():
                gate.with_name(f"waiting-{os.getppid()}").touch()
                time.sleep(0.01)

        def update(self, state):
            return self.factor * np.eye(len(state.x))
"""
HELPER = """
    import numpy as np

    WEIGHTS = np.array([1.0, 2.0, 3.0])


    def value(x):
        return WEIGHTS @ x**2 / 2


    def gradient(x):
        return WEIGHTS * x
"""
OWN_STUDY = """
    plugins = "own.py"
    problems = ["own.py:exact", "own.py:shaky"]
    noise = ["none", "normal"]
    tolerances = [1e-1, 1e-2]
    seeds = 2
    max_iter = 12

    [variants.mine]
    preset = "tr-ssqp"
    hessian = "scaled"
    oracle.sample_size.most = 3
    sweep = { hessian.factor = [2, 2.5, 3] }
"""


def own_study(folder):
    """A study whose plugin and problems are local files; one problem has random generators of its own."""
    write(folder / "own.py", OWN_CODE)
    write(folder / "helper.py", HELPER)
    return write(folder / "own.toml", OWN_STUDY)
