"""Importing a user's own file or module."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import os
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from sqpkit.assembly.folders.folder import Folder, folder_at
from sqpkit.assembly.folders.watch import is_installed
from sqpkit.errors import ConfigError

LOCAL_PREFIX = "sqpkit_local_"
"""How the module names of files loaded by path begin."""

_noting: list[dict[Folder, int]] = []


def import_local(source: str | os.PathLike[str]) -> ModuleType:
    """A module, from the path of a ``.py`` file or from its name.

    The file's neighbours, or modules in the working folder, import as they would for a script. All are run
    again once one has changed, or a file that one read.
    """
    is_file = not isinstance(source, str) or source.lower().endswith(".py")
    if is_file and not os.path.isfile(source):
        raise ConfigError(f"there is no file {str(source)!r}")
    folder = folder_at(Path(source).resolve().parent if is_file else Path.cwd().resolve())
    edition = folder.refresh()
    for editions in _noting:
        editions.setdefault(folder, edition)
    try:
        return _run(Path(source).resolve(), folder) if is_file else _import(str(source), folder)
    except (Exception, SystemExit) as error:
        raise ConfigError(f"{source} failed to import: {located(error)}") from error


@contextlib.contextmanager
def noting_folders() -> Iterator[dict[Folder, int]]:
    """Collects the folders that `import_local` uses in the block, each with its edition."""
    _noting.append({})
    try:
        yield _noting[-1]
    finally:
        _noting.pop()


def located(error: BaseException) -> str:
    """An exception in one line, with the last place in a user's own code that it passed."""
    installed = (*(sysconfig.get_path(key) for key in ("stdlib", "purelib")), str(Path(__file__).parents[1]))
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not Path(frame.filename).name.startswith("<")]
    own = [frame for frame in own if not any(map(Path(frame.filename).is_relative_to, installed))]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _run(path: Path, folder: Folder) -> ModuleType:
    code = path.read_bytes()
    stem = "".join(letter if letter.isalnum() else "_" for letter in path.stem)
    return folder.run(
        path, f"{LOCAL_PREFIX}{stem}_{hashlib.sha256(bytes(path) + code).hexdigest()[:12]}", code
    )


def _import(name: str, folder: Folder) -> ModuleType:
    """An installed module comes before one in the working folder."""
    spec = None
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name.partition(".")[0])
    installed = spec is not None and spec.origin is not None and is_installed(Path(spec.origin))
    with contextlib.nullcontext() if installed else folder:
        return importlib.import_module(name)
