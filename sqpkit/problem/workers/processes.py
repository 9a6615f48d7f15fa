"""Worker processes on this machine."""

from __future__ import annotations

import contextlib
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import loky
from loky.backend import get_context
from loky.backend.utils import kill_process_tree

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerDied(Exception):
    """A task's process ended. The executor has replaced it."""


class Processes(Executor):
    """A pool in which a death fails one task, where the usual pools fail all and cannot go on.

    loky starts the processes without running the caller's script again, so it needs no ``__main__`` guard.
    """

    def __init__(self, count: int) -> None:
        share = str(max(1, loky.cpu_count() // count))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_COUNTS}
        self._threads = ThreadPoolExecutor(count)
        self._lock, self._closed = threading.Lock(), False
        self._processes: dict[Any, Any] = {}
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for _ in range(count):
            self._idle.put(self._started())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, (fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes and the programs they have started, also in mid-call."""
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes.values():
            kill_process_tree(process)

    def _run(self, job: tuple[Any, ...]) -> Any:
        pipe = self._idle.get()
        try:
            pipe.send(job)
            result, error = pipe.recv()
        except (EOFError, OSError):
            with self._lock:
                if not self._closed:
                    kill_process_tree(self._processes.pop(pipe))
                    pipe = self._started()
            raise WorkerDied from None
        finally:
            self._idle.put(pipe)
        if error is not None:
            raise error
        return result

    def _started(self) -> Any:
        """The pipe to a new process."""
        context = get_context("loky")
        pipe, far_end = context.Pipe()
        with far_end:
            process = context.Process(target=_serve, args=(far_end,), env=self._environment)
            process.start()
        self._processes[pipe] = process
        return pipe


def _serve(pipe: Any) -> None:
    """A process's life, which ends with its parent's at the latest."""
    # Ctrl-C reaches the whole process group, and the parent decides what becomes of the run.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        # A program that the simulator starts must not hold the pipe open.
        os.set_inheritable(pipe.fileno(), False)
    with contextlib.suppress(EOFError, OSError):
        while True:
            function, args, kwargs = pipe.recv()
            answer: tuple[Any, Exception | None]
            try:
                answer = function(*args, **kwargs), None
            except Exception as error:
                answer = None, error
            sys.stdout.flush()
            pipe.send(answer)
