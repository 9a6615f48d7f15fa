"""What runs on a worker."""

from __future__ import annotations

import os
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from sqpkit.problem.workers.parcel import Copy

_KEPT_COPIES = 4
"""A cluster's worker may serve a few runs at once, and outlives them."""

_thread = threading.local()


class Task(NamedTuple):
    """Calls that one worker makes in a row."""

    calls: Sequence[tuple[Any, ...]]
    """The arguments of each."""
    serial: int
    """The number of the first in its run, which decides its random numbers."""
    fresh: bool = False
    """Whether to make them on a copy of the function that has never been called."""


class Answer(NamedTuple):
    """The outputs up to the first exception, if there was one."""

    outputs: list[Any]
    error: Exception | None
    seconds: float


class Sender(NamedTuple):
    """The run that a task belongs to."""

    token: str
    entropy: int
    process: int


def perform(call: Callable[[int, tuple[Any, ...]], Any], task: Task) -> Answer:
    """Make the calls. ``call`` gets each one's serial number and arguments."""
    outputs, began = [], time.perf_counter()
    try:
        for serial, arguments in enumerate(task.calls, task.serial):
            outputs.append(call(serial, arguments))
    except Exception as error:
        return Answer(outputs, error, 0.0)
    return Answer(outputs, None, time.perf_counter() - began)


def perform_on_copy(sender: bytes, parcel: bytes | None, packed_task: bytes) -> Answer | None:
    """`perform` in another process, with pickled outputs. None asks for the task again, with the parcel."""
    run, task = pickle.loads(sender), pickle.loads(packed_task)
    # A function that holds state must not be shared by the threads of a cluster's worker.
    copies: dict[str, Copy] = vars(_thread).setdefault("copies", {})
    if task.fresh or (copy := copies.get(run.token)) is None:
        if parcel is None:
            return None
        copy = copies[run.token] = Copy(parcel, own=os.getpid() != run.process)
        if len(copies) > _KEPT_COPIES:
            del copies[next(iter(copies))]

    def call(serial: int, arguments: tuple[Any, ...]) -> bytes:
        copy.reseed(run.entropy, serial)
        # Pickled at once, as the function may reuse its output array.
        return bytes(cloudpickle.dumps(copy.function(*arguments)))

    answer = perform(call, task)
    return answer if answer.error is None else answer._replace(error=_portable(answer.error))


def unpacked(answer: Answer) -> Answer:
    """An answer of `perform_on_copy`, with its objects back."""
    error = answer.error and pickle.loads(answer.error.args[0])
    return Answer([pickle.loads(output) for output in answer.outputs], error, answer.seconds)


def _portable(error: Exception) -> Exception:
    """An exception that any executor can carry. It holds the pickle of this one, or of one in its place."""
    note = "On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)[2:]).rstrip()
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(note)
    return Exception(cloudpickle.dumps(error))
