"""What one hook point tells another, as a typed record and as the mapping ``state.shared``."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping

import attrs

from sqpkit.engine.records import Estimate


@attrs.define(eq=False)
class Handover:
    """Each field is None until its writer has run."""

    reduction: float | None = None
    """From a step that gives "line-search": what its whole direction d takes off the linearised violation."""
    excess: float | None = None
    """From the same step: ``g.d + max(d.H.d, 0)``."""
    normal_limit: float | None = None
    """From a radius policy that gives "normal-limit": the largest share of the normal step to take."""
    predicted_decrease: float | None = None
    """From an acceptance test, before it asks for a difference: the merit function's predicted decrease."""
    break_even: float | None = None
    """From the same test: the change in the objective that would leave the merit function level."""
    refuted_size: float | None = None
    """From a stopping rule whose own samples contradicted the oracle: the least sample size from now on."""
    samples_needed: float | None = None
    """From a stopping rule: about how many more samples the tolerance needs."""
    target: float | None = None
    """From a stopping rule that waits for another residual than tol. Read it as `State.target`."""
    allowed_violation: float | None = None
    """From the same rule: the infeasibility that it would accept here. Read it as `State.feasible`."""
    value: Estimate | None = None
    """From an oracle that knows the objective at the iterate better than a sum of differences does."""
    restarted_at: int | None = None
    """From an oracle that has changed its model: the iteration before which rejections no longer count."""
    exhausted: str | None = None
    """From an oracle that can get no closer to a solution: why, and what to do about it."""


_FIELDS = {
    field.name.replace("_", "-"): field.name
    for field in attrs.fields(Handover)
    if field.type == "float | None"
}


class SharedScalars(MutableMapping[str, float]):
    """A dictionary in which a key such as "normal-limit" is that field of a `Handover`."""

    def __init__(self, handover: Handover) -> None:
        self._handover = handover
        self._others: dict[str, float] = {}

    def __getitem__(self, key: str) -> float:
        if key not in _FIELDS:
            return self._others[key]
        if (value := getattr(self._handover, _FIELDS[key])) is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: str, value: float) -> None:
        if key in _FIELDS:
            setattr(self._handover, _FIELDS[key], value)
        else:
            self._others[key] = value

    def __delitem__(self, key: str) -> None:
        if key in _FIELDS and key in self:
            setattr(self._handover, _FIELDS[key], None)
        else:
            del self._others[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*(key for key in _FIELDS if key in self), *self._others])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(self.copy())

    def __or__(self, other: dict[str, float]) -> dict[str, float]:
        return self.copy() | other

    def __ior__(self, other: dict[str, float]) -> SharedScalars:
        self.update(other)
        return self

    def copy(self) -> dict[str, float]:
        return dict(self)
