"""The modules of one folder, kept apart from those of the same name in another.

Python has one ``sys.modules`` and one ``sys.path``. Inside ``with folder:`` both are as they would be for a
script in that folder. A file is run in such a block, and so is each import in its functions.
"""

from __future__ import annotations

import ast
import importlib
import pkgutil
import sys
import threading
from collections.abc import Mapping, Sequence
from importlib.machinery import BuiltinImporter, FrozenImporter, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from sqpkit.assembly.folders.compiling import FOLDER, compiled, named_files
from sqpkit.assembly.folders.watch import Watch, is_installed


class _Source(NamedTuple):
    """A module as it was found. A namespace package has no file."""

    file: str | None
    code: bytes
    package_path: list[str] | None


class _Visit(NamedTuple):
    """An open block, and what it must put back. A block directly inside its like has changed nothing."""

    folder: Folder
    path: list[str]
    hidden: dict[str, ModuleType] | None


_folders: dict[Path, Folder] = {}
_visits: list[_Visit] = []
_lock = threading.RLock()


def folder_at(path: Path) -> Folder:
    """The one `Folder` of a resolved path."""
    return _folders.get(path) or _folders.setdefault(path, Folder(path))


def module_of(thing: Any) -> ModuleType | None:
    """The module of a function or a class, also where another has taken its name."""
    name = str(thing.__module__)
    if (folder := getattr(thing, "__globals__", {}).get(FOLDER)) and name in folder.modules:
        return folder.modules[name]
    held = (folder.modules[name] for folder in _folders.values() if name in folder.modules)
    return next(
        (module for module in held if vars(module).get(thing.__name__) is thing), sys.modules.get(name)
    )


class Folder:
    """Use `folder_at` to get one. It pickles with its modules' source, so a worker needs no files."""

    modules: dict[str, ModuleType]
    """Those imported by name from here."""
    added: list[str]
    """What its code has added to ``sys.path``."""
    _watch: Watch

    def __init__(self, path: Path) -> None:
        self.path = path
        self.edition = 0
        """How often its modules were dropped because a file had changed."""
        self._adopted, self._adopting = Watch(), True
        self._forget()

    def refresh(self) -> int:
        """Drop every module if a file that one has read has changed. Returns the `edition`."""
        with _lock:
            if not any(visit.folder is self for visit in _visits):
                self._adopting &= not self._adopted.changed()
                if self._watch.changed():
                    self.edition += 1
                    self._drop()
            self._list()
            # What the caller has imported from here is shared with it, until it is edited.
            shared = {top for top in self._offered if self._adopts(top)}
            files = [_file(m) for name, m in list(sys.modules.items()) if _top(name) in shared]
            for watch in (self._watch, self._adopted):
                watch.add(filter(None, files))
        return self.edition

    def offers(self, name: str) -> bool:
        return _top(name) in self._offered

    def run(self, path: Path, name: str, code: bytes) -> ModuleType:
        """A file as the module ``name``. It runs once in each edition."""
        if name not in self._scripts:
            module = self._scripts[name] = sys.modules[name] = ModuleType(name)
            module.__file__ = str(path)
            try:
                with self:
                    self.execute(module, path, code)
            except BaseException:
                del self._scripts[name], sys.modules[name]
                raise
        return self._scripts[name]

    def execute(self, module: ModuleType, path: Path, code: bytes) -> None:
        """From source: cached bytecode misses an edit that keeps the size and the second."""
        self._watch.add([path])
        tree = ast.parse(code, path)
        vars(module)[FOLDER] = self
        try:
            exec(compiled(tree, path, self._may_be_local), vars(module))
        finally:
            self._watch.add(named_files(tree, path))

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        """As a finder of ``sys.meta_path``: the modules beside the file, or on a path that it has added."""
        if not _visits or _visits[-1].folder is not self:
            return None
        if name not in self._sources:
            if path is not None and _top(name) not in self._names:
                return None
            spec = PathFinder.find_spec(name, path)
            if spec is None or (path is None and not self._holds(spec)):
                return None
            self._names.add(name)
            if spec.origin is not None and not isinstance(spec.loader, SourceFileLoader):
                return spec
            code = Path(spec.origin).read_bytes() if spec.origin else b""
            self._sources[name] = _Source(
                spec.origin, code, list(spec.submodule_search_locations or ()) or None
            )
        self._names.add(name)
        file, code, package_path = self._sources[name]
        spec = ModuleSpec(name, _Loader(name, file, self, code) if file else None, origin=file)
        spec.has_location, spec.submodule_search_locations = (
            file is not None,
            package_path and [*package_path],
        )
        return spec

    def __enter__(self) -> None:
        with _lock:
            if _visits and _visits[-1].folder is self:
                _visits.append(_visits[-1]._replace(hidden=None))
                return
            if _visits:
                _visits[-1].folder.collect()
            others = [folder for folder in _folders.values() if folder is not self]
            names = {n for other in others for n, m in other.modules.items() if sys.modules.get(n) is m}
            if shadowed := {top for top in self._offered & sys.modules.keys() - names if self._shadows(top)}:
                names.update(name for name in list(sys.modules) if _top(name) in shadowed)
            _visits.append(_Visit(self, sys.path[:], {name: sys.modules.pop(name) for name in names}))
            sys.modules.update(self.modules)
            foreign = {entry for other in others for entry in other.added}
            sys.path[:] = [
                str(self.path),
                *self.added,
                *(entry for entry in sys.path if entry not in foreign),
            ]
            sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
            self._watch.listen()

    def __exit__(self, *error: object) -> None:
        with _lock:
            # Threads may leave in any order, so it is the innermost block that closes.
            visit = _visits.pop()
            if visit.hidden is not None:
                Folder._leave(visit.folder, visit.path, visit.hidden)

    def collect(self) -> None:
        """Take note of the modules that the open block has imported."""
        self.modules = {name: sys.modules[name] for name in self._names if name in sys.modules}

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.path, self.added, self._sources)

    def receive(self, added: list[str], sources: Mapping[str, _Source]) -> None:
        """Take another process's modules in place of any that differ."""
        with _lock:
            if self._watch.changed() or any(self._sources.get(n, new) != new for n, new in sources.items()):
                self._drop()
            self.added = list(dict.fromkeys(self.added + added))
            self._sources.update(sources)
            self._list()

    def _leave(self, path: list[str], hidden: dict[str, ModuleType]) -> None:
        self._watch.stop()
        sys.meta_path.remove(self)
        self.collect()
        new = [entry for entry in dict.fromkeys(sys.path) if entry not in (*path, str(self.path))]
        self.added = list(dict.fromkeys(self.added + new))
        sys.path[:] = [*path, *new]
        # A module stays under its name, where pickle looks for it, unless the name is another's.
        taken = {_top(name) for name in hidden}
        for name in self.modules:
            if _top(name) in taken or self._has_namesake(_top(name)):
                del sys.modules[name]
        sys.modules.update(hidden)

    def _forget(self) -> None:
        self.modules, self.added = {}, []
        self._scripts: dict[str, ModuleType] = {}
        self._sources: dict[str, _Source] = {}
        self._names: set[str] = set()
        self._offered: set[str] = set()
        self._namesakes: dict[str, bool] = {}
        self._watch = Watch()

    def _drop(self) -> None:
        for name, module in self.modules.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
        sys.path[:] = [entry for entry in sys.path if entry not in self.added]
        importlib.invalidate_caches()
        self._forget()

    def _list(self) -> None:
        names = {found.name for found in pkgutil.iter_modules([str(self.path)])} | set(
            map(_top, self._sources)
        )
        self._offered = {
            name
            for name in names - {"__main__", "sqpkit"}
            if not (BuiltinImporter.find_spec(name) or FrozenImporter.find_spec(name))
        }

    def _adopts(self, top: str) -> bool:
        module = sys.modules.get(top)
        return self._adopting and module is not self.modules.get(top) and _place(_file(module)) == self.path

    def _shadows(self, top: str) -> bool:
        return sys.modules[top] is not self.modules.get(top) and not self._adopts(top)

    def _holds(self, spec: ModuleSpec) -> bool:
        place = _place(
            Path(spec.origin or Path(*list(spec.submodule_search_locations or ())[:1], "__init__.py"))
        )
        outer = (Path(entry).resolve() for entry in _visits[-1].path if entry not in self.added)
        return place == self.path or not (place is None or is_installed(place) or place in outer)

    def _has_namesake(self, top: str) -> bool:
        if top not in self._namesakes:
            spec = PathFinder.find_spec(top, [entry for entry in sys.path if entry not in self.added])
            self._namesakes[top] = bool(spec and spec.origin and _place(Path(spec.origin)) != self.path)
        return self._namesakes[top]

    def _may_be_local(self, name: str) -> bool:
        top = _top(name)
        file = _file(sys.modules.get(top))
        known = top == "sqpkit" or top in sys.stdlib_module_names or (file is not None and is_installed(file))
        return self.offers(top) or not known


class _Loader(SourceFileLoader):
    def __init__(self, name: str, file: str, folder: Folder, code: bytes) -> None:
        super().__init__(name, file)
        self._folder, self._code = folder, code

    def exec_module(self, module: ModuleType) -> None:
        self._folder.execute(module, Path(self.path), self._code)


def _received(path: Path, added: list[str], sources: Mapping[str, _Source]) -> Folder:
    folder = folder_at(path)
    folder.receive(added, sources)
    return folder


def _top(name: str) -> str:
    return name.partition(".")[0]


def _file(module: object) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file) if isinstance(file, str) else None


def _place(file: Path | None) -> Path | None:
    """The entry of ``sys.path`` under which a top-level module's file is found."""
    if file is None:
        return None
    return (file.parent.parent if file.name.startswith("__init__.") else file.parent).resolve()
