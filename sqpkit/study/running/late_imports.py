"""The imports that a user's functions make only when they are called."""

from __future__ import annotations

import contextlib
import dis
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

from sqpkit.assembly.folders.compiling import FOLDER, IMPORTERS
from sqpkit.assembly.folders.folder import Folder
from sqpkit.assembly.folders.watch import is_installed


class LateImport(NamedTuple):
    """``from name import members``, by a function of this folder, or of a script if there is none."""

    folder: Folder | None
    name: str
    members: tuple[str, ...]

    def module(self) -> ModuleType | None:
        """Import it now, if it is a user's own, or PyTorch, whose generator must be seeded before a run.

        None otherwise. An import that fails is left for the run to report.
        """
        top = self.name.partition(".")[0]
        with contextlib.suppress(Exception, SystemExit), self.folder or contextlib.nullcontext():
            spec = importlib.util.find_spec(top)
            places = [] if spec is None else [*(spec.submodule_search_locations or ()), spec.origin or ""]
            own = bool(places) and Path(places[0]).is_absolute() and not is_installed(Path(places[0]))
            if top == "torch" or (own and top != "sqpkit"):
                __import__(self.name, fromlist=self.members)
                return sys.modules[self.name]
        return None


def late_imports(function: FunctionType) -> Iterator[LateImport]:
    scope = function.__globals__
    for name, members in _statements(function.__code__):
        with contextlib.suppress(ImportError):
            yield LateImport(
                scope.get(FOLDER), importlib.util.resolve_name(name, scope.get("__package__")), members
            )


def _statements(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            # The two steps before it load the number of leading dots and the members.
            yield "." * steps[index - 2].argval + step.argval, steps[index - 1].argval or ()
        elif step.argval in IMPORTERS and step.opname.startswith("LOAD_"):
            argument = next(
                (later.argval for later in steps[index:][:3] if later.opname == "LOAD_CONST"), None
            )
            if isinstance(argument, str):
                yield argument, ()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _statements(constant)
