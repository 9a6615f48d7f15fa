"""The forms of ``workers=``, as one executor."""

from __future__ import annotations

import contextlib
import math
import numbers
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import loky

from sqpkit.errors import ConfigError, require
from sqpkit.problem.workers.processes import Processes

_RECOUNT_SECONDS = 5.0
"""How often a cluster is asked for its size, which may change."""


class Pool:
    """An executor and its size. ``entropy`` seeds the generators that the workers hold copies of."""

    def __init__(
        self, executor: Executor, count: Callable[[], int], entropy: int, cleanup: contextlib.ExitStack
    ) -> None:
        self.executor, self.entropy = executor, entropy
        self._ask, self._cleanup = count, cleanup
        self._count, self._counted = 0, -math.inf

    @property
    def count(self) -> int:
        """How many calls can run at once."""
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._count, self._counted = max(1, self._ask()), time.monotonic()
        return self._count

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """One death breaks a caller's process pool for good, so as many processes of our own take over."""
        try:
            return self.executor.submit(function, *arguments)
        except BrokenExecutor:
            self.executor = self._cleanup.enter_context(Processes(self.count))
            return self.executor.submit(function, *arguments)


@contextlib.contextmanager
def opened(workers: Any, entropy: int) -> Iterator[Pool | None]:
    """None stands for this process. What is started here is ended here; what the caller gave stays open."""
    with contextlib.ExitStack() as cleanup:
        if isinstance(workers, str) and ":" in workers:
            workers = cleanup.enter_context(_connected(workers))
        if isinstance(workers, Executor):
            # The standard executors tell their size in no other way.
            size = getattr(workers, "_max_workers", None) or loky.cpu_count()
            yield Pool(workers, lambda: size, entropy, cleanup)
        elif hasattr(workers, "get_executor") and hasattr(workers, "nthreads"):
            executor = workers.get_executor(pure=False)
            yield Pool(executor, lambda: sum(workers.nthreads().values()), entropy, cleanup)
        elif isinstance(workers, numbers.Integral) and not isinstance(workers, bool) and int(workers) >= -1:
            count = loky.cpu_count() if workers == -1 else int(workers)
            if count > 1:
                yield Pool(cleanup.enter_context(Processes(count)), lambda: count, entropy, cleanup)
            else:
                yield None
        else:
            raise ConfigError(
                "workers must be a count (-1 for every core), a concurrent.futures executor, a Dask client "
                f"or a Dask scheduler's address, but is {workers!r:.80}"
            )


def _connected(address: str) -> Any:
    try:
        return require("distributed", extra="dask").Client(address, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise ConfigError(f"workers: no Dask scheduler answers at {address!r}: {error}") from None
