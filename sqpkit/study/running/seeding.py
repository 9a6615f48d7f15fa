"""Seeding the random generators that a user's code draws from, so that a black box repeats."""

from __future__ import annotations

import contextlib
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_KINDS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


def is_generator(thing: object) -> bool:
    return isinstance(thing, (_KINDS, getattr(sys.modules.get("torch"), "Generator", ())))


@contextlib.contextmanager
def seeded(seed: int, generators: list[Any]) -> Iterator[None]:
    """For one run, seed these and the global generators of NumPy, Python and PyTorch."""
    numbered = list(enumerate([np.random, random, *generators], 1))
    if torch := sys.modules.get("torch"):
        # Under a number of their own, so that no other stream depends on whether PyTorch is loaded.
        numbered += [(0, one) for one in (torch.default_generator, *torch.cuda.default_generators)]
    with contextlib.ExitStack() as restore:
        for index, generator in numbered:
            own = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
            bits = getattr(generator, "bit_generator", generator) if generator is not np.random else None
            if isinstance(bits, np.random.BitGenerator):
                restore.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)(own).state
            elif hasattr(generator, "set_state"):
                restore.callback(generator.set_state, generator.get_state())
                getattr(generator, "manual_seed", generator.seed)(own)
            elif not isinstance(generator, random.SystemRandom):
                restore.callback(generator.setstate, generator.getstate())
                generator.seed(own)
        yield
