"""Ending a process together with the programs that it has started."""

from __future__ import annotations

import collections
import contextlib
import os
import signal
from pathlib import Path


def kill_family(leader: int) -> None:
    """The process group of ``leader``, and on Linux also its descendants that have left the group."""
    if hasattr(os, "killpg"):
        for pid in _descendants(leader):
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _descendants(ancestor: int) -> list[int]:
    children = collections.defaultdict(list)
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            # The parent is the second field after the name, which is in brackets and may hold anything.
            parent = (entry / "stat").read_bytes().rpartition(b")")[2].split()[1]
            children[int(parent)].append(int(entry.name))
    family = [ancestor]
    for pid in family:
        family += children.pop(pid, ())
    return family[1:]
