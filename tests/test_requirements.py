"""What the source imports is declared, with a lowest version for CI to test."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
CORE = [Requirement(line) for line in PROJECT["dependencies"]]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_the_source_imports_exactly_the_declared_dependencies():
    """Extras are loaded through `require`, which gives the install command."""
    files = [*(ROOT / "sqpkit").rglob("*.py"), *(ROOT / "plugins").rglob("*.py")]
    modules = {module for file in files for module in imported(file)}
    outside = modules - sys.stdlib_module_names - {"sqpkit", "sqpkit_plugins"}
    assert {"pillow" if module == "PIL" else module for module in outside} == {one.name for one in CORE}


def test_ci_pins_all_that_a_user_installs_at_its_lower_bound():
    done = subprocess.run(
        [sys.executable, ROOT / ".ci/lowest.py"], capture_output=True, text=True, check=True
    )
    pins = [line.split("==") for line in done.stdout.split()]
    extras = (
        lines for name, lines in PROJECT["optional-dependencies"].items() if name not in ("test", "dev")
    )
    for one in [*CORE, *(Requirement(line) for lines in extras for line in lines)]:
        bounds = [bound.version for bound in one.specifier if bound.operator == ">="]
        assert [version for name, version in pins if name == one.name] == bounds != [], one
