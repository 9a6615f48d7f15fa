"""A child process that runs jobs, so that a run can hang or crash and take nothing with it.

Process pools fail every pending task when one worker dies, and cannot start inside a Dask worker.
"""

from __future__ import annotations

import contextlib
import math
import os
import pickle
import platform
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from importlib import metadata
from types import SimpleNamespace
from typing import IO, Any, NamedTuple, NoReturn

from sqpkit.assembly.registry import registry
from sqpkit.errors import SqpkitError
from sqpkit.study.reference.record import Reference
from sqpkit.study.running.executor import Executor
from sqpkit.study.running.payloads import OBSERVERS
from sqpkit.study.running.processes import kill_family
from sqpkit.study.running.scoring import Job, Outcome

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from sqpkit.study.running.worker import serve; serve()"
)
# A Dask worker outlives a client that was killed, so the child must leave by itself.
_IDLE_SECONDS = 600
_LOADING_SECONDS = 600
_LOADED = "loaded"
_PACKAGES = ("sqpkit", "numpy", "scipy", "sympy", "cyipopt", "optiprofiler", "jax", "torch")


class Answer(NamedTuple):
    """A run's outcome, or None if it was interrupted, and the versions that it ran on."""

    outcome: Outcome | Reference | None
    versions: dict[str, str]


def versions() -> dict[str, str]:
    """The versions of Python, of the numerical packages and of the installed plugins."""
    found = {"python": platform.python_version(), "platform": f"{sys.platform} {platform.machine()}"}
    plugins = (point.dist.name for point in metadata.entry_points(group="sqpkit") if point.dist)
    for package in (*_PACKAGES, *sorted(plugins)):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


class Worker:
    """The parent's handle. The child starts on first use, and anew after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._sent: set[str] = set()
        self._versions: dict[str, str] = {}
        self._closed = False
        self._lock = threading.Lock()

    def run(self, job: Job, payloads: Mapping[str, bytes], timeout: float | None) -> Answer:
        """A job whose process dies gets a second one, as the cause may have lain outside the run."""
        for _ in range(2):
            process = self._process or self._start()
            if process is None:
                return Answer(None, {})
            overdue = threading.Event()
            try:
                # Loading has its own limit, or a run's fate would depend on how new its process is.
                with _deadline(process, timeout and max(timeout, _LOADING_SECONDS), overdue):
                    new = {*job[:3], OBSERVERS} - self._sent
                    _send(process.stdin, (job, {key: payloads[key] for key in new}))
                    self._sent |= new
                    reply = _receive(process.stdout)
                if reply == _LOADED:
                    with _deadline(process, timeout, overdue):
                        reply = _receive(process.stdout)
                return Answer(reply, self._versions)
            except (EOFError, OSError, pickle.UnpicklingError):
                code = self._reap(process)
            if timeout and overdue.is_set():
                late = Outcome("timeout", f"Ended after {timeout:g} s.", seconds=timeout)
                return Answer(late, self._versions)
        crash = Outcome("crashed", f"The run ended its process twice, with exit code {code}.")
        return Answer(None if self._closed else crash, self._versions)

    def close(self) -> None:
        """End the child, also in mid-run. Any thread may call this."""
        with self._lock:
            self._closed = True
            process = self._process
        if process is not None:
            self._reap(process)

    def _start(self) -> subprocess.Popen[bytes] | None:
        with self._lock:
            if self._closed:
                return None
            # In its own process group, Ctrl-C does not reach it; the parent decides what becomes of the run.
            process = self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                process_group=0,
            )
        self._sent = set()
        try:
            _send(process.stdin, sys.path)
            self._versions = _receive(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self._reap(process)
            if self._closed:
                return None
            raise SqpkitError(
                f"a worker process failed to start (exit code {code}); see its output"
            ) from None
        return process

    def _reap(self, process: subprocess.Popen[bytes]) -> int:
        _kill(process)
        code = process.wait()
        self._process = None
        for pipe in (process.stdin, process.stdout):
            with contextlib.suppress(OSError):
                assert pipe is not None
                pipe.close()
        return code


def serve() -> None:
    """The child's life: answer jobs until the parent's pipe closes."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a run reads or prints must not touch the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(_receive(requests))
        finally:
            _leave()

    threading.Thread(target=listen, daemon=True).start()
    payloads: dict[str, bytes] = {}
    executor = Executor(lambda digest: pickle.loads(payloads[digest]))
    registry()
    _send(answers, versions())
    while True:
        try:
            job, more = jobs.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            _leave()
        payloads.update(more)
        if OBSERVERS in more:
            for origin, hooks in pickle.loads(more[OBSERVERS]).thing.items():
                if origin not in registry().origins():
                    registry().add(SimpleNamespace(**hooks), origin)
        try:
            outcome = executor.run(job, lambda: _send(answers, _LOADED))
        except KeyboardInterrupt:
            outcome = None
        sys.stdout.flush()
        _send(answers, outcome)


def _leave() -> NoReturn:
    """At once, and with the programs that runs have started: the parent may be gone, and cannot end them."""
    kill_family(os.getpid())
    os._exit(0)


@contextlib.contextmanager
def _deadline(
    process: subprocess.Popen[bytes], seconds: float | None, overdue: threading.Event
) -> Iterator[None]:
    def end() -> None:
        overdue.set()
        _kill(process)

    timer = threading.Timer(min(seconds or math.inf, threading.TIMEOUT_MAX), end)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With the programs that a run has started, where the system has process groups."""
    if process.returncode is None:
        kill_family(process.pid)
    process.kill()


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe is not None
    if pipe.closed:
        raise EOFError
    pickle.dump(message, pipe)
    pipe.flush()


def _receive(pipe: IO[bytes] | None) -> Any:
    assert pipe is not None
    if pipe.closed:
        raise EOFError
    return pickle.load(pipe)
