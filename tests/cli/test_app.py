import subprocess
import sys

import pytest

import sqpkit


@pytest.mark.parametrize("command", ["", "solve", "list", "check", "new-plugin", "compare", "report", "demo"])
def test_help_fits_the_terminal(cli, command):
    code, out, _ = cli(f"{command} --help")
    assert code == 0
    assert out.startswith(f"Usage: sqpkit {command}")
    assert max(map(len, out.splitlines())) <= 80


def test_version(cli):
    assert cli("--version")[:2] == (0, f"sqpkit {sqpkit.__version__}\n")


def test_an_unknown_command_or_flag_is_bad_input(cli):
    assert cli("slove").code == cli("solve HS7 --tolerance 1").code == 2


def test_listing_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "sqpkit", "list"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "tr-ssqp" in done.stdout
    assert "numpy" in imported
    # Older versions of typer import the bare package rich, which is light.
    heavy = {"sympy", "pandas", "matplotlib", "scipy.optimize", "scipy.stats", "rich.console", "dask"}
    assert not imported & heavy
