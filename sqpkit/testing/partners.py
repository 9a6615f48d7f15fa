"""Finding variants in which a component can run: presets first, then partners that meet its needs."""

from __future__ import annotations

import contextlib
import functools
from collections import deque
from collections.abc import Collection, Iterator, Sequence

from sqpkit.assembly.compatibility import Parts, gifts, needs, unmet
from sqpkit.assembly.hooks import SLOTS
from sqpkit.assembly.options import configure
from sqpkit.assembly.registry import registry
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Component, name_of, options_of
from sqpkit.errors import SqpkitError

_MOST_TRIED = 60


class Partners:
    """Hosts for one component. Given a ``method``, only that variant is tried, as it is."""

    def __init__(self, kind: str, component: Component, method: Variant | None) -> None:
        self._kind, self._component, self._repair = kind, component, method is None
        self._bases = [method.parts] if method else [preset.parts for preset in _presets()]

    def hosts(self, traits: Collection[str]) -> Iterator[Parts]:
        """Combinations with the component that fit a problem with these traits, least changed first."""
        queue, seen, found = deque(self.placements()), set(), False
        for _ in range(len(queue) + _MOST_TRIED):
            if not queue:
                return
            parts, held, changes = queue.popleft()
            key = repr([(slot, [_identity(one) for one in part]) for slot, part in parts.items()])
            if key in seen or (found and changes):
                continue
            seen.add(key)
            if not (missing := unmet(parts, traits)):
                found = True
                yield parts
            elif self._repair and not any(_hopeless(slot, need, held) for slot, need in missing):
                queue += ((new, held, changes + 1) for new in self._repairs(parts, held, missing[0], traits))

    def placements(self) -> Iterator[tuple[Parts, str, int]]:
        """Each base with the component in place, the hook point that holds it, and how much else changed."""
        kind, component = self._kind, self._component
        if kind == "stopping":
            for base in self._bases:
                others = [rule for rule in base[kind] if "budget" in rule.gives]
                yield {**base, kind: (component, *(() if "budget" in component.gives else others))}, kind, 0
        elif kind in SLOTS:
            yield from (({**base, kind: (component,)}, kind, 0) for base in self._bases)
        else:
            for base in self._bases:
                for slot in SLOTS:
                    yield from (({**base, slot: part}, slot, 0) for part in self._holding(slot, base[slot]))
            for slot in SLOTS if self._repair else ():
                for outer in self._choices[slot]:
                    parts = self._holding(slot, (outer,))
                    yield from (({**self._bases[0], slot: part}, slot, 1) for part in parts)

    def _holding(self, slot: str, part: Sequence[Component]) -> Iterator[tuple[Component, ...]]:
        """``part`` with the component as an inner choice of its first member, in each way that it can be."""
        for field in options_of(type(part[0])):
            if field.metadata.get("kind") == self._kind:
                yield configure(slot, {field.alias or field.name: self._component}, part[0]), *part[1:]

    def _repairs(
        self, parts: Parts, held: str, missing: tuple[str, str], traits: Collection[str]
    ) -> Iterator[Parts]:
        """Bring in a component that gives what is missing, or replace the one that needs it."""
        needer, need = missing
        giver, _, feature = need.partition(":")
        if giver in SLOTS and (giver != held or giver == "stopping"):
            for other in self._choices[giver]:
                if feature in gifts(other, traits):
                    yield {**parts, giver: (*parts[giver], other) if giver == "stopping" else (other,)}
        if needer == "stopping" != held:
            yield {**parts, needer: tuple(rule for rule in parts[needer] if need not in rule.needs)}
        elif needer in SLOTS and needer != held:
            for other in self._choices[needer]:
                if need not in needs({needer: (other,)}):
                    yield {**parts, needer: (other,)}

    @functools.cached_property
    def _choices(self) -> dict[str, list[Component]]:
        """For each hook point, the presets' components and then every other with its default options."""
        choices = {slot: [one for base in self._bases for one in base[slot]] for slot in SLOTS}
        for slot in SLOTS:
            for name in registry().table(slot):
                with contextlib.suppress(SqpkitError):
                    choices[slot].append(configure(slot, name))
        return {slot: list({_identity(one): one for one in part}.values()) for slot, part in choices.items()}


def _presets() -> Iterator[Variant]:
    for name in registry().table("preset"):
        # Another plugin's broken preset is no fault of the component under test.
        with contextlib.suppress(SqpkitError):
            yield Variant.of(name)


def _identity(component: Component) -> str:
    """What matters of a component when it comes to fitting with others."""
    return f"{name_of(component)} {sorted(needs({'': (component,)}))} {sorted(component.gives)}"


def _hopeless(needer: str, need: str, held: str) -> bool:
    """Whether neither side of an unmet need can be replaced."""
    return {needer, need.partition(":")[0]} <= {"problem", held} - {"stopping"}
