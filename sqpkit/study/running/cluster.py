"""Running jobs on Dask distributed. Each thread of a Dask worker drives a child process."""

from __future__ import annotations

import collections
import contextlib
import itertools
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

from sqpkit.errors import ConfigError, SqpkitError, require
from sqpkit.study.running.local import Answers, Work
from sqpkit.study.running.payloads import OBSERVERS
from sqpkit.study.running.scoring import Job
from sqpkit.study.running.worker import Answer, Worker

_IN_FLIGHT = 2048
_POLL_SECONDS = 2.0

# On a Dask worker: the child processes of each study that is using it, and those of them that are idle.
_started: dict[str, list[Worker]] = collections.defaultdict(list)
_idle: dict[str, list[Worker]] = collections.defaultdict(list)


def run_on_cluster(work: Work, client_or_address: Any) -> Answers:
    """Dask repeats the runs of a lost worker. A run that it gives up on stays missing, for the next time."""
    if isinstance(client_or_address, str) and not client_or_address.strip():
        raise ConfigError("the scheduler's address is empty")
    distributed = require("distributed", extra="dask")
    token = uuid.uuid4().hex
    with _connected(client_or_address) as client, _minding_workers(client):
        # As tasks and not scattered data, so that a lost worker does not take the only copy with it.
        parts = {
            digest: client.submit(bytes, payload, key=f"sqpkit-part-{token}-{digest}")
            for digest, payload in work.payloads().items()
        }
        keys: dict[Any, str] = {}
        waiting, arrivals = iter(work.jobs.items()), distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for key, job in itertools.islice(waiting, count):
                arguments = (token, _Opaque(job), work.timeout, *(parts[digest] for digest in _needed(job)))
                future = client.submit(_run, *arguments, key=f"sqpkit-run-{token}-{key}")
                keys[future] = key
                arrivals.add(future)

        try:
            submit(_IN_FLIGHT)
            for future in arrivals:
                key = keys.pop(future)
                try:
                    answer = future.result()
                except distributed.KilledWorker:
                    answer = Answer(None, {})
                except Exception as error:
                    raise SqpkitError(
                        f"the cluster failed: {type(error).__name__}: {error}. Its workers need the same "
                        "sqpkit and installed plugins as this process. Finished runs are kept"
                    ) from None
                yield key, answer
                submit(1)
        finally:
            with contextlib.suppress(Exception):
                client.cancel(list(keys))
                client.run(_release, token, on_error="ignore")


class _Opaque:
    """Dask looks into tuples for keys and futures."""

    def __init__(self, job: Job) -> None:
        self.job = job


@contextlib.contextmanager
def _connected(client_or_address: Any) -> Iterator[Any]:
    distributed = require("distributed", extra="dask")
    if isinstance(client_or_address, distributed.Client):
        yield client_or_address
        return
    if not isinstance(client_or_address, str):
        raise ConfigError(f"client must be a Dask client or a scheduler's address, not {client_or_address!r}")
    try:
        client = distributed.Client(client_or_address, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise ConfigError(f"cannot reach a Dask scheduler at {client_or_address!r}: {error}") from None
    with client:
        yield client


@contextlib.contextmanager
def _minding_workers(client: Any) -> Iterator[None]:
    """Warn whenever the cluster is left without workers. The study waits: a batch queue may bring some."""
    done = threading.Event()

    def mind() -> None:
        had_some = True
        while not done.wait(_POLL_SECONDS):
            try:
                has_some = bool(client.nthreads())
            except Exception:
                # A lost scheduler is reported by the runs.
                return
            if had_some and not has_some:
                address = client.scheduler.address
                warnings.warn(
                    f"the Dask scheduler at {address} has no workers, so the study waits. Start one with: "
                    f"dask worker {address}",
                    stacklevel=1,
                )
            had_some = has_some

    threading.Thread(target=mind, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _needed(job: Job) -> tuple[str, ...]:
    return (*job[:3], OBSERVERS)


def _run(token: str, held: _Opaque, timeout: float | None, *payloads: bytes) -> Answer:
    idle = _idle[token]
    try:
        worker = idle.pop()
    except IndexError:
        _started[token].append(worker := Worker())
    try:
        return worker.run(held.job, dict(zip(_needed(held.job), payloads, strict=True)), timeout)
    finally:
        idle.append(worker)


def _release(token: str) -> None:
    _idle.pop(token, None)
    for worker in _started.pop(token, ()):
        worker.close()
