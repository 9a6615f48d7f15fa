"""Sharing out calls of one function among workers, and taking the outputs back in order."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import os
import pickle
import uuid
import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from sqpkit.problem.workers import remote
from sqpkit.problem.workers.parcel import pack
from sqpkit.problem.workers.pool import Pool, opened
from sqpkit.problem.workers.processes import WorkerDied
from sqpkit.problem.workers.remote import Answer, Task

Calls = Sequence[tuple[Any, ...]]

_SHORTEST_TASK = 0.02
"""Seconds of work that outweigh the millisecond that it takes to send a task."""
_LONGEST_TASK = 1.0
"""Seconds of work that may be wasted when an estimate is abandoned."""
_AHEAD = 8
"""Tasks for each worker that may be finished while an earlier one is awaited."""
_SMALL_PARCEL = 2**15
"""Bytes that are cheaper to send with each task than to be asked for."""


class _Sent(NamedTuple):
    task: Task
    future: Future[Any]


class Crew:
    """The workers of a pool, each with the same function."""

    died = object()
    """The output of a call that ended its worker's process twice."""

    def __init__(self, pool: Pool, function: Callable[..., Any]) -> None:
        self._pool, self._function = pool, function
        self._sender = pickle.dumps(remote.Sender(uuid.uuid4().hex, pool.entropy, os.getpid()))
        self._in_threads = isinstance(pool.executor, ThreadPoolExecutor)
        self._serial = self._tasks_sent = 0
        self._seconds: dict[Hashable, float] = {}
        self._warned = False

    @property
    def has_copies(self) -> bool:
        """Whether several copies of the function are at work."""
        return not self._in_threads and self._pool.count > 1

    def outputs(self, kind: Hashable, total: int, calls: Callable[[int, int], Calls]) -> Generator[Any]:
        """The outputs of ``total`` units of work, each about as dear as the earlier ones of its ``kind``.

        ``calls(first, stop)`` gives the arguments of the calls, at most one a unit, that do this range of it.
        Closing the generator abandons the rest.
        """
        count, first, serial = self._pool.count, 0, self._serial
        self._serial += total
        sent: collections.deque[tuple[_Sent, int]] = collections.deque()
        try:
            while first < total or sent:
                busy = [one.future for one, _ in sent if not one.future.done()]
                # One task waits behind each worker, so that none idles while its answer is on the way.
                while first < total and len(busy) < 2 * count and len(sent) < _AHEAD * count:
                    units = min(self._share(kind, total, total - first), total - first)
                    sent.append((self._send(Task(calls(first, first + units), serial + first)), units))
                    busy.append(sent[-1][0].future)
                    first += units
                if not sent[0][0].future.done():
                    wait(busy, return_when=FIRST_COMPLETED)
                    continue
                one, units = sent.popleft()
                answer = self._answer(one)
                self._seconds[kind] = answer.seconds / units
                yield from _in_order(answer)
        finally:
            for one, _ in sent:
                one.future.cancel()

    def on_two_copies(self, calls: Calls) -> list[list[Any]]:
        """The outputs of these calls in a row, on each of two new copies of the function."""
        serial, self._serial = self._serial, self._serial + 2 * len(calls)
        sent = [self._send(Task(calls, serial + side * len(calls), fresh=True)) for side in (0, 1)]
        return [list(_in_order(self._answer(one))) for one in sent]

    def _share(self, kind: Hashable, total: int, left: int) -> int:
        """Guided self-scheduling: tasks shrink towards the end, so that the workers finish together."""
        if not (seconds := self._seconds.get(kind)):
            return 1
        count = self._pool.count
        units = min(max(left / (2 * count), _SHORTEST_TASK / seconds), _LONGEST_TASK / seconds)
        return max(1, min(int(units), math.ceil(total / count)))

    @functools.cached_property
    def _parcel(self) -> bytes:
        return pack(self._function, "the objective")

    def _send(self, task: Task, *, with_parcel: bool = False) -> _Sent:
        pool = self._pool
        if self._in_threads:
            call = lambda _, arguments: self._function(*arguments)  # noqa: E731
            return _Sent(task, pool.executor.submit(remote.perform, call, task))
        self._tasks_sent += 1
        needed = with_parcel or task.fresh or self._tasks_sent <= pool.count
        parcel = self._parcel if needed or len(self._parcel) < _SMALL_PARCEL else None
        return _Sent(task, pool.submit(remote.perform_on_copy, self._sender, parcel, pack(task, "a batch")))

    def _answer(self, sent: _Sent, *, repeated: bool = False) -> Answer:
        task = sent.task
        try:
            answer = sent.future.result()
        except Exception as error:
            if not (isinstance(error, WorkerDied | BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                raise
            return Answer([self.died], None, 0.0) if repeated else self._repeated(task)
        if answer is None:
            return self._answer(self._send(task, with_parcel=True), repeated=repeated)
        return answer if self._in_threads else remote.unpacked(answer)

    def _repeated(self, task: Task) -> Answer:
        """The calls of a task whose worker died, each on its own, in case that one of them was the cause."""
        if not self._warned:
            self._warned = True
            warnings.warn("a worker died; its calls are made again", RuntimeWarning, stacklevel=2)
        outputs: list[Any] = []
        for serial, call in enumerate(task.calls, task.serial):
            answer = self._answer(self._send(Task([call], serial)), repeated=True)
            outputs += answer.outputs
            if answer.error is not None:
                return Answer(outputs, answer.error, 0.0)
        return Answer(outputs, None, 0.0)


@contextlib.contextmanager
def hiring(workers: Any, entropy: int) -> Iterator[Callable[[Callable[..., Any]], Crew] | None]:
    """What makes a crew for a function, from any form of ``workers=``; None if this process is to work."""
    with opened(workers, entropy) as pool:
        yield None if pool is None else functools.partial(Crew, pool)


def _in_order(answer: Answer) -> Iterator[Any]:
    yield from answer.outputs
    if answer.error is not None:
        raise answer.error
