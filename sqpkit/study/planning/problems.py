"""The problems of a study."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.assembly.catalog import ProblemSet
from sqpkit.assembly.config import canonical
from sqpkit.assembly.options import configure, describe
from sqpkit.assembly.problems import load_problem
from sqpkit.assembly.registry import registry
from sqpkit.errors import ConfigError, MissingExtra, ProblemError
from sqpkit.problem.problem import Problem
from sqpkit.study.planning.settings import as_list, beside, blaming


class Subject(NamedTuple):
    """A user's own problem, or a member of a set, which only a worker loads."""

    name: str
    source: Problem | ProblemSet

    @property
    def config(self) -> dict[str, Any]:
        if isinstance(self.source, ProblemSet):
            return {"name": self.name, "set": describe(self.source)}
        return {"name": self.name, "variables": self.source.dimension, "rows": self.source.constraints.size}

    def load(self) -> Problem:
        return self.source if isinstance(self.source, Problem) else self.source.load(self.name)


def read_subjects(problems: Any, folder: Path) -> list[Subject]:
    """A problem that two sets share is taken once, from the first."""
    subjects: dict[str, Subject] = {}
    with blaming("problems"):
        for position, entry in enumerate(as_list(problems), 1):
            for subject in _subjects(entry, position, folder):
                first = subjects.setdefault(subject.name.lower(), subject)
                own = isinstance(first.source, Problem) or isinstance(subject.source, Problem)
                if own and first.source is not subject.source:
                    raise ConfigError(f"two problems are called {subject.name!r}; give each its own name")
        if not subjects:
            raise ConfigError("these sets have no members")
    return list(subjects.values())


def check_scorable(subject: Subject) -> None:
    """Refuse a user's problem that has no true residual, before any run fails on it."""
    if isinstance(subject.source, Problem):
        try:
            subject.source.truth().kkt(subject.source.start())
        except ProblemError as error:
            raise ConfigError(f"problems: {subject.name}: {error}") from None
        except Exception:
            # The user's function failed. Its runs will record that, and the other problems go on.
            return


def _subjects(entry: Any, position: int, folder: Path) -> Iterator[Subject]:
    if isinstance(entry, Problem):
        yield Subject(entry.name or f"problem {position}", entry)
    elif isinstance(entry, str) and ":" in entry:
        source, _, attribute = entry.rpartition(":")
        problem = load_problem(f"{beside(folder, source, '.py')}:{attribute}")
        yield Subject(problem.name, problem)
    elif isinstance(entry, str) and canonical(entry) not in registry().table("problems"):
        yield _member(entry.strip())
    elif isinstance(entry, str | Mapping | ProblemSet | type):
        members = configure("problems", entry)
        yield from (Subject(name, members) for name in members.names())
    else:
        raise ConfigError(f"expected a set, a problem's name, file.py:name or a Problem, but got {entry!r}")


def _member(name: str) -> Subject:
    sets = [configure("problems", entry.item) for entry in registry().table("problems").values()]
    for members in sorted(sets, key=lambda members: members.fallback):
        with contextlib.suppress(MissingExtra):
            if name in members:
                spelled = (member for member in members.names() if member.lower() == name.lower())
                return Subject(next(spelled, None) or members.load(name).name, members)
    # No set has it: this raises the error that offers the nearest name.
    return Subject(name, load_problem(name))
