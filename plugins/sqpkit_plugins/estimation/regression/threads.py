"""Keeping a fit off the cores that the simulator needs."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """BLAS threads spin for a while after their work, which would slow the calls that follow a fit.

    The limit holds without workers too, so that rounding does not depend on their number. It belongs to the
    process, so solves in several threads take turns, and each restores the caller's setting.
    """
    with _lock, _controller().limit(limits=1, user_api="blas"):
        yield
