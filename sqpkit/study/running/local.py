"""Running jobs on this machine."""

from __future__ import annotations

import os
import queue
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeAlias

from sqpkit.assembly.registry import registry
from sqpkit.study.running.executor import Executor
from sqpkit.study.running.payloads import OBSERVERS, Part, installed_packages
from sqpkit.study.running.scoring import Job
from sqpkit.study.running.worker import Answer, Worker, versions

Answers: TypeAlias = Generator[tuple[str, Answer], None, None]


class Work(NamedTuple):
    """Jobs by key, the parts they refer to, and the seconds after which a run is ended from outside."""

    jobs: Mapping[str, Job]
    parts: Mapping[str, Part]
    timeout: float | None

    def payloads(self) -> dict[str, bytes]:
        """The parts that the jobs need, and the observers that a worker cannot find by itself, pickled."""
        installed, needed = installed_packages(), {digest for job in self.jobs.values() for digest in job[:3]}
        parts = {digest: self.parts[digest] for digest in needed}
        parts[OBSERVERS] = Part(registry().local_observers(), None, "an observer hook", {})
        return {digest: part.payload(installed) for digest, part in parts.items()}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(work: Work) -> Answers:
    """In the caller's process, where a debugger reaches; nothing guards against a hang or a crash."""
    executor, own = Executor(lambda digest: work.parts[digest].contents), versions()
    for key, job in work.jobs.items():
        yield key, Answer(executor.run(job), own)


def run_on_workers(work: Work, count: int) -> Answers:
    """In ``count`` child processes, each fed by a thread."""
    payloads = work.payloads()
    workers = [Worker() for _ in range(min(count, len(work.jobs)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def answer(key: str) -> tuple[str, Answer]:
        worker = idle.get()
        try:
            return key, worker.run(work.jobs[key], payloads, work.timeout)
        finally:
            idle.put(worker)

    pending: set[Future[tuple[str, Answer]]] = set()
    with ThreadPoolExecutor(len(workers)) as threads:
        try:
            keys = iter(work.jobs)
            while True:
                while len(pending) < 4 * len(workers) and (key := next(keys, None)):
                    pending.add(threads.submit(answer, key))
                if not pending:
                    return
                done, pending = wait(pending, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            for worker in workers:
                worker.close()
