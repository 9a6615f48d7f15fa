"""Where a job meets its parts: in a worker process, or in the caller's."""

from __future__ import annotations

import contextlib
import functools
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqpkit.study.reference.record import Reference
from sqpkit.study.running import fixed_budget, scoring
from sqpkit.study.running.scoring import Job, Outcome


class Executor:
    """Runs jobs. ``contents`` gives a part's object and its random generators, by digest."""

    def __init__(self, contents: Callable[[str], tuple[Any, list[Any]]]) -> None:
        self._unpack = functools.lru_cache(maxsize=64)(contents)
        self._problem = functools.lru_cache(maxsize=2)(lambda digest: self._unpack(digest)[0].load())

    def run(self, job: Job, loaded: Callable[[], None] = lambda: None) -> Outcome | Reference:
        """``loaded`` is called once the parts are, which takes longer in a new process."""
        try:
            parts = [self._unpack(digest) for digest in job[:3]]
            (solver, _), _, (noise, _) = parts
            problem = noise.apply(self._problem(job.subject))
            loaded()
            with _seeded(job.seed, [one for _, held in parts for one in held]), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if job.stop == scoring.REFERENCE:
                    return solver(problem)
                return (fixed_budget if job.stop == scoring.BUDGET else scoring).run(solver, problem, job)
        except (Exception, SystemExit) as error:
            return scoring.failure(error)


@contextlib.contextmanager
def _seeded(seed: int, generators: list[Any]) -> Iterator[None]:
    """For one run, seed the global generators and those that a user's code holds, so a black box repeats."""
    with contextlib.ExitStack() as restore:
        for index, generator in enumerate([np.random, random, *generators], 1):
            own = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                restore.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)(own).state
            elif hasattr(generator, "set_state"):
                restore.callback(generator.set_state, generator.get_state())
                generator.seed(own)
            elif not isinstance(generator, random.SystemRandom):
                restore.callback(generator.setstate, generator.getstate())
                generator.seed(own)
        yield
