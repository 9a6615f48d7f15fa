"""Worker processes on this machine."""

from __future__ import annotations

import contextlib
import importlib
import os
import queue
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import loky

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_IDLE_SECONDS = 300
"""After so long without work a process leaves, as its parent may have been killed. It returns on demand."""


class WorkerDied(Exception):
    """A task's process ended. The executor has replaced it."""


class Processes(Executor):
    """A pool in which a death fails one task. A shared pool would fail all, so each process has its own."""

    def __init__(self, count: int) -> None:
        share = str(max(1, loky.cpu_count() // count))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_COUNTS}
        self._threads = ThreadPoolExecutor(count)
        self._lock, self._closed = threading.Lock(), False
        self._pools: list[Any] = []
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._started())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes, also in mid-call."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        pool = self._idle.get()
        try:
            return pool.submit(function, *args, **kwargs).result()
        except BrokenExecutor:
            with self._lock:
                if not self._closed:
                    self._pools.remove(pool)
                    pool = self._started()
            raise WorkerDied from None
        finally:
            self._idle.put(pool)

    def _started(self) -> Any:
        # Ctrl-C reaches the whole process group, and the parent decides what becomes of the run.
        pool = loky.ProcessPoolExecutor(
            1,
            timeout=_IDLE_SECONDS,
            env=self._environment,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
        )
        self._pools.append(pool)
        # All processes start now and together, and not each with its first task.
        with contextlib.suppress(BrokenExecutor):
            pool.submit(_load)
        return pool


def _load() -> None:
    importlib.import_module("sqpkit.problem.workers.remote")
