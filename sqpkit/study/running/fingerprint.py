"""Digests that change when a user's code or data does."""

from __future__ import annotations

import ast
import collections
import functools
import hashlib
import json
import sys
import time
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sqpkit.assembly.folders.folder import Folder, module_of
from sqpkit.assembly.folders.watch import is_installed
from sqpkit.study.running.late_imports import LateImport, late_imports
from sqpkit.study.running.seeding import is_generator

_ATOMS = (type(None), bool, int, float, complex, str, bytes)
_LOADED_AT = time.time()
# Caches, and what varies with the process or with the place of the file. From Python 3.13 attrs gives every
# class the same `__replace__`, and renames it after the latest one.
_INCIDENTAL = ("_abc_impl", "__slotnames__", "__hash__", "__firstlineno__", "__module__", "__replace__")


def digest(value: Any) -> str:
    """A short hash of JSON types."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


class Fingerprint:
    """A hash of all that an object reaches. A pickle will not do: its bytes differ between processes.

    Installed code counts by its version, and a checkout of sqpkit by its files. Other code counts by its
    files, and also as it is in memory, with the values it refers to: that is what a run will use.
    ``sources`` remembers the files that were read.
    """

    def __init__(self, thing: Any, sources: dict[Path, str]) -> None:
        self.local: dict[str, ModuleType] = {}
        """The modules reached that are not installed."""
        self.generators: list[Any] = []
        """The random generators reached. Their state is no part of the hash."""
        self._sources = sources
        self._functions: list[FunctionType] = []
        self._mentioned: set[str] = set()
        # How often each object was met, other than as a member of a module.
        self._uses: collections.Counter[int] = collections.Counter()
        self._seen: dict[int, tuple[int, Any]] = {}
        self.digest = self._walk(thing)

    def follow_imports(self) -> list[LateImport]:
        """Make the imports of a user's modules that the functions reached would, and hash those too."""
        made: dict[LateImport, ModuleType | None] = {}
        while called := [
            f for f in self._functions if self._uses[id(f)] > 0 or f.__name__ in self._mentioned
        ]:
            self._functions = [function for function in self._functions if function not in called]
            for late in (late for function in called for late in late_imports(function) if late not in made):
                made[late] = module = late.module()
                if module is not None:
                    self.digest = self._walk((self.digest, module))
        return [late for late, module in made.items() if module is not None]

    def _walk(self, root: Any) -> str:
        hashed, stack, seen = hashlib.sha256(), [root], self._seen
        while stack:
            thing = stack.pop()
            if type(thing) in _ATOMS:
                hashed.update(thing if isinstance(thing, bytes) else ascii(thing).encode() + b",")
            elif type(thing) is tuple:
                stack += [*thing, len(thing)]
            elif id(thing) in seen:
                self._uses[id(thing)] += 1
                stack.append(f"again {seen[id(thing)][0]}")
            else:
                # Held, so that the id of a temporary is not used again.
                seen[id(thing)] = len(seen), thing
                self._uses[id(thing)] += 1
                stack += self._inside(thing)
        return hashed.hexdigest()[:32]

    def _inside(self, thing: Any) -> list[Any]:
        if isinstance(thing, Folder):
            return []
        if is_generator(thing):
            self.generators.append(thing)
            return ["generator"]
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).digest()]
        if type(thing) in (list, dict):
            return [tuple(thing.items() if isinstance(thing, dict) else thing)]
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        if isinstance(thing, ModuleType | FunctionType | type):
            return self._code(thing)
        if isinstance(thing, property | staticmethod | classmethod):
            return [getattr(thing, "fget", None), getattr(thing, "__func__", None)]
        try:
            if hasattr(type(thing), "detach") and hasattr(type(thing), "numpy"):
                # A tensor's pickle holds its address.
                return [thing.detach().cpu().numpy()]
            recipe = thing.__reduce_ex__(4)
        except Exception:
            return [type(thing)]
        if isinstance(recipe, str):
            return [recipe, getattr(thing, "__wrapped__", None)]
        return [type(thing), *(tuple(step) if isinstance(step, Iterator) else step for step in recipe)]

    def _code(self, thing: Any) -> list[Any]:
        is_module = isinstance(thing, ModuleType)
        name = thing.__name__ if is_module else str(thing.__module__)
        stamp, loose = self._origin(name, thing if is_module else module_of(thing))
        found: list[Any] = [stamp, getattr(thing, "__qualname__", None)]
        if isinstance(thing, type):
            found += thing.__bases__
        elif not is_module:
            found += [thing.__defaults__, thing.__kwdefaults__, *_captured(thing)]
        if not loose:
            return [*found, name]
        if isinstance(thing, FunctionType):
            scope, names = thing.__globals__, list(_names(thing.__code__))
            self._functions.append(thing)
            self._mentioned.update(names)
            return [*found, thing.__code__, *(scope[key] for key in names if key in scope)]
        members = sorted(vars(thing).items())
        if is_module:
            members = [member for member in members if not member[0].startswith("__")]
            self._uses.subtract(id(value) for _, value in members if isinstance(value, FunctionType))
            return [*found, *members]
        return [*found, *(member for member in members if member[0] not in _INCIDENTAL)]

    def _origin(self, name: str, module: ModuleType | None) -> tuple[str, bool]:
        """What stands for a module's code, and whether it is a user's own, to be looked into."""
        top, file = name.partition(".")[0], getattr(module, "__file__", None)
        if name == "__main__" or (file is None and top not in sys.stdlib_module_names):
            return "", True
        if file is None or is_installed(path := Path(file)):
            return _version(top), False
        assert module is not None
        self.local[name] = module
        root = path
        while (root.parent / "__init__.py").is_file():
            root = root.parent
        if root is not path and top in sys.modules:
            self.local[top] = sys.modules[top]
        if root not in self._sources:
            files = sorted(_source_files(root, set()))
            hashes = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
            # An edited checkout is not what this process runs, so its rows must serve no other.
            edited = top in _own_packages() and any(
                _LOADED_AT < f.stat().st_mtime <= time.time() for f in files
            )
            self._sources[root] = digest(hashes + [str(_LOADED_AT)] * edited)
        return self._sources[root], top not in _own_packages()


@functools.cache
def _own_packages() -> set[str]:
    points = (
        point for point in metadata.entry_points(group="sqpkit") if point.dist and point.dist.name == "sqpkit"
    )
    return {"sqpkit", *(point.module.partition(".")[0] for point in points)}


def _source_files(root: Path, found: set[Path]) -> set[Path]:
    """A package's files, or a lone file and the neighbours that it imports."""
    if root.is_dir():
        data = (file for file in root.rglob("*.toml") if file.parent.name not in ("presets", "studies"))
        found.update(root.rglob("*.py"), data)
    elif root.is_file() and root not in found:
        found.add(root)
        for name in _imports(root):
            package = root.parent / name
            _source_files(package if (package / "__init__.py").is_file() else root.with_stem(name), found)
    return found


def _imports(path: Path) -> Iterator[str]:
    try:
        nodes = ast.walk(ast.parse(path.read_bytes()))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]


def _version(package: str) -> str:
    if package in sys.stdlib_module_names:
        return ""
    if version := getattr(sys.modules.get(package), "__version__", None):
        return str(version)
    return " ".join(map(metadata.version, _distributions().get(package, ())))


@functools.cache
def _distributions() -> Mapping[str, list[str]]:
    """Cached, because it reads the file list of every installed package."""
    return metadata.packages_distributions()


def _captured(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
