"""The things that a run is made of, ready to store and to send to workers."""

from __future__ import annotations

import pickle
import sys
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.engine.saving import plain
from sqpkit.errors import ConfigError
from sqpkit.study.running.fingerprint import Fingerprint
from sqpkit.study.running.late_imports import LateImport

OBSERVERS = "observers"
"""The key of the payload that holds the observer hooks. They are no part of a run's own key."""


class Contents(NamedTuple):
    """A part's object, the random generators that it holds, and the modules that it imports when called."""

    thing: Any
    generators: list[Any]
    imports: list[LateImport]

    def every_generator(self) -> list[Any]:
        """Those of the late imports too, which each process makes for itself."""
        modules = tuple(late.module() for late in self.imports)
        return [*self.generators, *Fingerprint(modules, {}).generators]


class Part:
    """A solver, a problem or a noise setting, as it is now. ``sources`` is shared by a study's parts."""

    def __init__(self, thing: Any, config: Any, label: str, sources: dict[Path, str]) -> None:
        fingerprint = Fingerprint(thing, sources)
        self.contents = Contents(thing, list(fingerprint.generators), fingerprint.follow_imports())
        self.digest = fingerprint.digest
        self.config = plain(config)
        self._label, self._local = label, fingerprint.local

    def payload(self, installed: set[str]) -> bytes:
        """`contents`, pickled. Local code goes by value, unless it is in the ``installed`` packages."""
        import cloudpickle

        registered = cloudpickle.list_registry_pickle_by_value()
        by_value = [
            module
            for name, module in self._local.items()
            # A module that has lost its name to another goes by value unasked.
            if name.partition(".")[0] not in installed
            and module.__name__ in sys.modules
            and module.__name__ not in registered
        ]
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(self.contents))
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            raise ConfigError(
                f"{self._label} cannot be sent to a worker: {error}. Open files, locks and connections "
                "inside the function that uses them, or run with 0 workers"
            ) from None
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)


def installed_packages() -> set[str]:
    """The packages that a worker imports by itself, even if they are under development."""
    return {"sqpkit", *(point.module.partition(".")[0] for point in metadata.entry_points(group="sqpkit"))}
