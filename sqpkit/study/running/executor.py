"""Where a job meets its parts: in a worker process, or in the caller's."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

from sqpkit.study.reference.record import Reference
from sqpkit.study.running import fixed_budget, scoring
from sqpkit.study.running.payloads import Contents
from sqpkit.study.running.scoring import Job, Outcome
from sqpkit.study.running.seeding import seeded


class Executor:
    """Runs jobs. ``contents`` gives a part's contents, by digest."""

    def __init__(self, contents: Callable[[str], Contents]) -> None:
        def unpack(digest: str) -> tuple[Any, list[Any]]:
            part = contents(digest)
            return part.thing, part.every_generator()

        self._unpack = functools.lru_cache(maxsize=64)(unpack)
        self._problem = functools.lru_cache(maxsize=2)(lambda digest: self._unpack(digest)[0].load())

    def run(self, job: Job, loaded: Callable[[], None] = lambda: None) -> Outcome | Reference:
        """``loaded`` is called once the parts are, which takes longer in a new process."""
        try:
            parts = [self._unpack(digest) for digest in job[:3]]
            (solver, _), _, (noise, _) = parts
            problem = noise.apply(self._problem(job.subject))
            loaded()
            with seeded(job.seed, [one for _, held in parts for one in held]), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if job.stop == scoring.REFERENCE:
                    return solver(problem)
                return (fixed_budget if job.stop == scoring.BUDGET else scoring).run(solver, problem, job)
        except (Exception, SystemExit) as error:
            return scoring.failure(error)
