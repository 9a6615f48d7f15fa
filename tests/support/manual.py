"""The manual's pages, taken apart into blocks, commands and links."""

import contextlib
import itertools
import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

import sqpkit

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
PYTHON, SHELL = ("python", "py"), ("sh", "bash", "shell")

_FENCE = re.compile(r"^ *```(\w*).*\n((?:.*\n)*?) *```$", re.MULTILINE)
_FILE = r"([\w-]+\.(?:py|toml))"
_OPTIONAL = {"cyipopt", "dask", "distributed", "jax", "optiprofiler", "skfolio", "sklearn", "torch"}


class Block(NamedTuple):
    language: str
    text: str
    line: int
    """The line of the opening fence."""
    file: str | None
    """The file it stands for: named in a comment on its first line, or in the paragraph before it."""


def blocks(page, *languages):
    source, found = page.read_text(encoding="utf-8"), []
    for fence in _FENCE.finditer(source):
        before, text = source[: fence.start()], textwrap.dedent(fence[2])
        lead_in = before.rstrip().rpartition("\n\n")[2]
        name = re.match(f"# {_FILE}\n", text) or re.search(f"`{_FILE}`", lead_in)
        found.append(Block(fence[1], text, before.count("\n") + 1, name and name[1]))
    return [block for block in found if not languages or block.language in languages]


def prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


def code_spans(page):
    return [" ".join(span.split()) for span in re.findall("`([^`]+)`", prose(page))]


def commands(script):
    """The arguments of each call of sqpkit in a shell script, without redirections."""
    found = []
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.shlex(line, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        for _, group in itertools.groupby(words, lambda word: word in ("&&", "||", ";", "|", ">", ">>")):
            program, *arguments = group
            if arguments[:2] == ["-m", "sqpkit"]:
                found.append(arguments[2:])
            elif program == "sqpkit" or program.endswith("bin/sqpkit"):
                found.append(arguments)
    return found


def links(page):
    """The targets of links and images that stay in the repository."""
    targets = re.findall(r"\]\(([^)\s]+)", re.sub("`[^`]+`", "", prose(page)))
    return [target for target in targets if not re.match(r"\w+:", target)]


def anchors(page):
    """The anchors of the headings, as GitHub spells them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@contextlib.contextmanager
def skipping_without_extras():
    try:
        yield
    except sqpkit.MissingExtra as error:
        pytest.skip(str(error))
    except ModuleNotFoundError as error:
        if error.name not in _OPTIONAL:
            raise
        pytest.skip(f"needs {error.name}, which is not installed")
