"""Sending a user's function to another process, with the random generators that it draws from."""

from __future__ import annotations

import functools
import io
import os
import pickle
import random
import sys
import sysconfig
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from sqpkit.errors import ProblemError

_GENERATORS = (np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random)
_INSTALLED = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


class _Packer(cloudpickle.Pickler):
    """Notes the generators and packages it meets. A user's lone file goes by value, as a notebook does.

    A worker may be unable to import that file, and would miss what was changed in it since.
    """

    def __init__(self, file: io.BytesIO, goes_by_value: Callable[[str], bool]) -> None:
        super().__init__(file)
        self.generators: list[Any] = []
        self.packages: set[str] = set()
        self.by_value: list[ModuleType] = []
        self._met: set[str] = set()
        self._goes_by_value = goes_by_value

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, _GENERATORS):
            self.generators.append(thing)
        elif isinstance(thing, ModuleType | FunctionType | type):
            name = thing.__name__ if isinstance(thing, ModuleType) else str(thing.__module__)
            if name not in self._met:
                self._met.add(name)
                self.packages.add(name.partition(".")[0])
                module = sys.modules.get(name)
                chosen = name in cloudpickle.list_registry_pickle_by_value()
                if module and not chosen and _is_own_code(module) and self._goes_by_value(name):
                    cloudpickle.register_pickle_by_value(module)
                    self.by_value.append(module)
        return super().reducer_override(thing)


def _is_own_code(module: ModuleType) -> bool:
    """Whether it is Python source that is not installed, or was made at run time."""
    if (file := getattr(module, "__file__", None)) is None:
        return getattr(module, "__spec__", None) is None and module.__name__.isidentifier()
    installed = file.startswith(_INSTALLED) or {"site-packages", "dist-packages"} & set(file.split(os.sep))
    return file.endswith(".py") and not installed


def _is_lone(name: str) -> bool:
    """Whether a module is part of no package that a worker could import."""
    package = sys.modules.get(name.partition(".")[0])
    return not (getattr(package, "__file__", None) or "").endswith("__init__.py") or _is_hidden(name)


@functools.cache
def _is_hidden(name: str) -> bool:
    """Whether a new process would fail to find a module's top-level package."""
    top = name.partition(".")[0]
    return not any(finder.find_spec(top, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))


def pack(thing: Any, what: str) -> bytes:
    """A pickle of ``thing``, followed by one of its generators and of the names of its packages."""
    # If a file holds something that cannot be pickled, a worker may still be able to import it.
    for goes_by_value in (_is_lone, _is_hidden):
        packer = _Packer(file := io.BytesIO(), goes_by_value)
        try:
            packer.dump(thing)
            packer.dump((list(packer.generators), sorted(packer.packages)))
            return file.getvalue()
        except Exception as error:
            cause = error
        finally:
            for module in packer.by_value:
                cloudpickle.unregister_pickle_by_value(module)
    raise ProblemError(
        f"{what} cannot be sent to a worker: {cause}. Open files, locks and connections inside the function "
        "that uses them, or pass a ThreadPoolExecutor as workers"
    )


class Copy:
    """A function out of its parcel. In a process of its ``own``, the global generators count as its too."""

    def __init__(self, parcel: bytes, *, own: bool) -> None:
        unpacker = pickle.Unpickler(io.BytesIO(parcel))
        try:
            self.function: Callable[..., Any] = unpacker.load()
            generators, packages = unpacker.load()
        except Exception as error:
            raise ProblemError(
                f"a worker could not load the objective: {type(error).__name__}: {error}. It must be able "
                "to import the packages that the objective uses"
            ) from None
        if own:
            generators += [np.random, random]
            generators += [sys.modules["torch"].default_generator] if "torch" in sys.modules else []
            generators += _at_top_level(set(packages) - {"numpy", *sys.stdlib_module_names})
        bare = (g.bit_generator if isinstance(g, np.random.Generator) else g for g in generators)
        self._generators = list({id(generator): generator for generator in bare}.values())

    def reseed(self, entropy: int, serial: int) -> None:
        """Give each generator a stream that belongs to this call alone, whichever worker makes it."""
        seeds = np.random.SeedSequence([entropy, serial]).generate_state(len(self._generators), np.uint64)
        for generator, seed in zip(self._generators, seeds.tolist(), strict=True):
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)(seed).state
            elif generator is np.random or isinstance(generator, np.random.RandomState):
                generator.seed(divmod(seed, 2**32))
            elif hasattr(generator, "manual_seed"):
                generator.manual_seed(seed)
            else:
                generator.seed(seed)


def _at_top_level(packages: set[str]) -> list[Any]:
    """The generators that the modules of these packages hold, which a pickle does not reach."""
    modules = [module for name, module in sorted(sys.modules.items()) if name.partition(".")[0] in packages]
    items = (item for module in modules for item in list(getattr(module, "__dict__", {}).values()))
    return [item for item in items if issubclass(type(item), _GENERATORS)]
