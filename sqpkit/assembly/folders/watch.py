"""Which files a user's code read while it was imported, and whether they have changed since."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_NO_DATA = ("/proc/", "/sys/", "/dev/")

_listening: list[set[str]] = []


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    return path.is_relative_to(_STANDARD_LIBRARY) or bool(
        {"site-packages", "dist-packages"} & set(path.parts)
    )


class Watch:
    """Files, each as it was when it was added."""

    def __init__(self) -> None:
        self._stamps: dict[Path, object] = {}

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._stamps:
                self._stamps[path] = _stamp(path)

    def changed(self) -> bool:
        return any(_stamp(path) != stamp for path, stamp in self._stamps.items())

    def listen(self) -> None:
        """Until `stop`, note the files that Python opens for reading."""
        _install_hook()
        _listening.append(set())

    def stop(self) -> None:
        paths = (Path(name) for name in _listening.pop() if not name.startswith(_NO_DATA))
        self.add(path for path in paths if path.suffix != ".pyc" and not is_installed(path))


def _stamp(path: Path) -> object:
    """Code counts by its text. Data is not opened: it may be large, or a database that is locked."""
    try:
        if path.suffix == ".py":
            return path.read_bytes()
        status = path.stat()
    except (OSError, ValueError):
        return None
    return path.is_dir() or (status.st_size, status.st_mtime_ns, status.st_ino)


@functools.cache
def _install_hook() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if not _listening:
            return
        if event == "sqlite3.connect" or (event == "open" and not arguments[2] & os.O_WRONLY):
            # A descriptor has no name, and another thread may have stopped listening.
            with contextlib.suppress(TypeError, OSError, IndexError):
                _listening[-1].add(os.path.abspath(os.fsdecode(arguments[0])))

    sys.addaudithook(hear)
