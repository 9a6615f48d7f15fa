"""Digests that change when a user's code or data does."""

from __future__ import annotations

import ast
import hashlib
import json
import random
import sys
import sysconfig
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_ATOMS = (type(None), bool, int, float, complex, str, bytes)
_RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
# Caches, and what varies with the process or with the place of the file. From Python 3.13 attrs gives every
# class the same `__replace__`, and renames it after the latest one.
_INCIDENTAL = ("_abc_impl", "__slotnames__", "__hash__", "__firstlineno__", "__module__", "__replace__")


def digest(value: Any) -> str:
    """A short hash of JSON types."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


class Fingerprint:
    """A hash of all that an object reaches. A pickle will not do: its bytes differ between processes.

    Installed code counts by its version, a package under development by its files, and other code by its
    instructions and the values it refers to. ``sources`` remembers the files that were read.
    """

    def __init__(self, thing: Any, sources: dict[Path, str]) -> None:
        self.local: dict[str, ModuleType] = {}
        """The modules reached that are not installed."""
        self.generators: list[Any] = []
        """The random generators reached. Their state is no part of the hash."""
        self._sources = sources
        self.digest = self._walk(thing)

    def _walk(self, root: Any) -> str:
        hashed, stack = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}
        while stack:
            thing = stack.pop()
            if type(thing) in _ATOMS:
                hashed.update(thing if isinstance(thing, bytes) else ascii(thing).encode() + b",")
            elif type(thing) is tuple:
                stack += [*thing, len(thing)]
            elif id(thing) in seen:
                stack.append(f"again {seen[id(thing)][0]}")
            else:
                # Held, so that the id of a temporary is not used again.
                seen[id(thing)] = len(seen), thing
                stack += self._inside(thing)
        return hashed.hexdigest()[:32]

    def _inside(self, thing: Any) -> list[Any]:
        if isinstance(thing, _RANDOM):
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
        stamp, loose = self._origin(name)
        found: list[Any] = [stamp, getattr(thing, "__qualname__", None)]
        if isinstance(thing, type):
            found += thing.__bases__
        elif not is_module:
            found += [thing.__defaults__, thing.__kwdefaults__, *_captured(thing)]
        if not loose:
            return [*found, name]
        if isinstance(thing, FunctionType):
            scope = thing.__globals__
            return [*found, thing.__code__, *(scope[key] for key in _names(thing.__code__) if key in scope)]
        members = sorted(vars(thing).items())
        if is_module:
            return [*found, *(member for member in members if not member[0].startswith("__"))]
        return [*found, *(member for member in members if member[0] not in _INCIDENTAL)]

    def _origin(self, name: str) -> tuple[str, bool]:
        """What stands for a module's code, and whether it is a script or a lone file, to be looked into."""
        module, top = sys.modules.get(name), name.partition(".")[0]
        file = getattr(module, "__file__", None)
        if name == "__main__" or (file is None and top not in sys.stdlib_module_names):
            return "", True
        path = Path(file or _STANDARD_LIBRARY)
        if path.is_relative_to(_STANDARD_LIBRARY) or {"site-packages", "dist-packages"} & set(path.parts):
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
            self._sources[root] = digest([hashlib.sha256(file.read_bytes()).hexdigest() for file in files])
        return self._sources[root], root is path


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
    return " ".join(map(metadata.version, metadata.packages_distributions().get(package, ())))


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
