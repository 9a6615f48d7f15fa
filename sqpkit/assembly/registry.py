"""Which components exist, and where each came from. One plugin's fault never hides the others."""

from __future__ import annotations

import functools
import os
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pluggy

from sqpkit.assembly.config import canonical
from sqpkit.assembly.hooks import KINDS, Specs, named_classes
from sqpkit.assembly.local import import_local
from sqpkit.engine.component import name_of
from sqpkit.errors import ConfigError, PluginWarning, unknown

FILE_HOOKS = {"preset": "sqpkit_presets", "study": "sqpkit_studies"}
"""The kinds that are TOML files, not components."""
_OBSERVER_HOOKS = ("sqpkit_start", "sqpkit_iteration", "sqpkit_end")


class Entry(NamedTuple):
    """A component class or a file, and the package or file that offered it."""

    item: Any
    origin: str


class Registry:
    """The plugins in use. The first to take a name keeps it, and sqpkit's own come first."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        """What went wrong with plugins so far; each was also given as a `PluginWarning`."""
        self._manager = pluggy.PluginManager("sqpkit")
        self._manager.add_hookspecs(Specs)
        self._plugins: dict[str, Any] = {}
        self._installed: set[str] = set()
        self._tables: dict[str, dict[str, Entry]] = {}
        self.presets: dict[Path, Any] = {}
        """The presets read so far. They hold components, so they go when the plugins change."""

    def load_installed(self) -> None:
        """Add every plugin in the ``sqpkit`` entry-point group."""
        from importlib import metadata

        points = [
            (point.dist.name if point.dist else "", point) for point in metadata.entry_points(group="sqpkit")
        ]
        for package, point in sorted(points, key=lambda pair: (pair[0] != "sqpkit", pair[0], pair[1].name)):
            try:
                self.add(
                    point.load(), package if package not in self._plugins else f"{package} ({point.name})"
                )
            except (Exception, SystemExit) as error:
                self._report(
                    f"the plugin of package {package!r} failed to load: {type(error).__name__}: {error}"
                )
        self._installed = set(self._plugins)

    def add(self, plugin: Any, origin: str) -> None:
        """Add a plugin, in place of any earlier one from the same origin."""
        if self._manager.is_registered(plugin):
            return
        hooks = [name for name in vars(Specs) if name.startswith("sqpkit_")]
        for name in hooks:
            defined = callable(getattr(plugin, name, None))
            if defined and self._manager.parse_hookimpl_opts(plugin, name) is None:
                raise ConfigError(f"{origin}: {name} would never be called; mark it @sqpkit.plugin.hookimpl")
        self.remove(origin)
        try:
            self._manager.register(plugin, origin)
            self._manager.check_pending()
        except pluggy.PluginValidationError as error:
            self._manager.unregister(plugin, origin)
            strays = [name for name in re.findall(r"unknown hook '(\w+)'", str(error)) if name not in hooks]
            raise ConfigError(f"{origin}: {unknown('hook', strays[0], hooks) if strays else error}") from None
        self._plugins[origin] = plugin

    def remove(self, origin: str) -> None:
        """Forget a plugin."""
        if origin in self._plugins:
            self._manager.unregister(self._plugins.pop(origin))
        self._tables.clear()
        self.presets.clear()

    def origins(self) -> list[str]:
        """The packages and files whose plugins are in use."""
        return list(self._plugins)

    def table(self, kind: str) -> dict[str, Entry]:
        """All that is offered of one kind, by name."""
        if kind not in self._tables:
            table: dict[str, Entry] = {}
            for origin, plugin in self._plugins.items():
                try:
                    for name, item in self._offers(kind, plugin):
                        taken = table.setdefault(canonical(name), Entry(item, origin))
                        if taken.item != item:
                            self._report(
                                f"{origin!r} offers the {kind} {name!r}, but {taken.origin!r} has taken that "
                                "name; it is left out until it is renamed"
                            )
                except (Exception, SystemExit) as error:
                    self._report(
                        f"{origin!r} failed to offer its {kind} components: {type(error).__name__}: {error}"
                    )
            self._tables[kind] = dict(sorted(table.items()))
        return self._tables[kind]

    def find(self, kind: str, name: str) -> Any:
        """The class or file of this kind and name."""
        table = self.table(kind)
        if canonical(name) not in table:
            error = self.missing(kind, name, table)
            if ".py:" in name or name.endswith(".py"):
                raise ConfigError(f"{error}\nNote: load a file with --plugin or plugins, then give the name")
            if others := [other for other in (*KINDS, *FILE_HOOKS) if canonical(name) in self.table(other)]:
                raise ConfigError(f"{error}\nNote: {name!r} is of the kind {' and '.join(others)}")
            raise error
        return table[canonical(name)].item

    def missing(self, what: str, name: str, known: Iterable[str]) -> ConfigError:
        """The error for an unknown name, with the faults of plugins that may explain it."""
        return ConfigError("\n".join([str(unknown(what, name, known)), *(f"Note: {f}" for f in self.faults)]))

    def listeners(self, hook: str, argument: str) -> list[Callable[[Any], Any]]:
        """An observer hook as a list of plain calls: empty when nobody listens."""
        caller = getattr(self._manager.hook, hook)
        return [lambda value: caller(**{argument: value})] if caller.get_hookimpls() else []

    def local_observers(self) -> dict[str, dict[str, Any]]:
        """The observer hooks of the plugins that are not installed, by origin and by name."""
        found: dict[str, dict[str, Any]] = {}
        for hook in _OBSERVER_HOOKS:
            for implementation in getattr(self._manager.hook, hook).get_hookimpls():
                if implementation.plugin_name not in self._installed:
                    hooks = found.setdefault(implementation.plugin_name, {})
                    # Only a function marked with a specname can go by another name than its hook's.
                    name = implementation.function.__name__ if implementation.opts.get("specname") else hook
                    hooks[name] = implementation.function
        return {origin: found[origin] for origin in self._plugins if origin in found}

    def _offers(self, kind: str, plugin: Any) -> Iterable[tuple[str, Any]]:
        hook = FILE_HOOKS[kind] if kind in FILE_HOOKS else KINDS[kind].hook
        implementations = [i for i in getattr(self._manager.hook, hook).get_hookimpls() if i.plugin is plugin]
        items = [item for implementation in implementations for item in implementation.function() or ()]
        if kind in FILE_HOOKS:
            return [(Path(item).stem, Path(item)) for item in items]
        contract = KINDS[kind].contract
        hooks = {caller.name for caller in self._manager.get_hookcallers(plugin) or ()}
        if isinstance(plugin, ModuleType) and hooks.isdisjoint(other.hook for other in KINDS.values()):
            items = named_classes(plugin, contract)
        for item in items:
            if not (isinstance(item, type) and issubclass(item, contract)):
                raise TypeError(f"{hook} must return subclasses of {contract.__name__}, not {item!r}")
        return [(name_of(item), item) for item in items]

    def _report(self, fault: str) -> None:
        if fault not in self.faults:
            self.faults.append(fault)
            warnings.warn(fault, PluginWarning, stacklevel=2)


@functools.cache
def registry() -> Registry:
    """This process's registry, with the installed plugins loaded."""
    loaded = Registry()
    loaded.load_installed()
    return loaded


def load_plugin(source: str | os.PathLike[str] | ModuleType) -> ModuleType:
    """Make the components of a ``.py`` file or a module available by name.

    A module that implements no component hook offers every component class that it defines with a ``name``.
    """
    if not isinstance(source, str | os.PathLike | ModuleType):
        raise ConfigError(
            f"a plugin is a .py file or a module, but got {source!r:.80}. A class needs no loading: "
            "pass it in place of its name"
        )
    module = source if isinstance(source, ModuleType) else import_local(source)
    registry().add(module, getattr(module, "__file__", None) or module.__name__)
    return module
