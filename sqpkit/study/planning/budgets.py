"""The fixed budgets of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sqpkit.errors import ConfigError
from sqpkit.study.planning.noise_settings import Condition
from sqpkit.study.planning.settings import BUDGET_KEYS
from sqpkit.study.planning.solvers import Entrant

NO_TOLERANCE = 1e-30
"""What a solver is asked for when only the budget may end its run: no noisy problem comes near it."""


class Budget(NamedTuple):
    """A number of samples, in all or for each variable."""

    amount: int
    per_variable: bool

    @property
    def label(self) -> str:
        return f"{self.amount:,}" + " a variable" * self.per_variable

    def samples(self, dimension: int) -> int:
        return self.amount * dimension if self.per_variable else self.amount


def read_budgets(settings: Mapping[str, Any]) -> list[Budget]:
    return [
        Budget(amount, per_variable)
        for key, per_variable in zip(BUDGET_KEYS, (False, True), strict=True)
        for amount in sorted(set(settings[key]))
    ]


def check_stops(entrants: Sequence[Entrant], conditions: Sequence[Condition], budgets: list[Budget]) -> None:
    """Refuse what needs budgets if there are none, and what cannot be had with them if there are."""
    fix = f"add {' or '.join(BUDGET_KEYS)} to the study"
    for entrant in entrants:
        if not budgets and entrant.stop == "budget":
            fault = f'stop is "budget", but there is none; {fix}'
        elif not budgets and entrant.setting:
            fault = f"hindsight chooses by the gap at a fixed budget; {fix}, or use sweep"
        elif budgets and entrant.stop == "true-kkt":
            fault = 'at fixed budgets, stop must be "budget" or "own"'
        elif budgets and entrant.stop == "own" and any(len(c.tolerances) > 1 for c in conditions):
            fault = 'at fixed budgets, stop = "own" takes one tolerance'
        else:
            continue
        raise ConfigError(f"variants.{entrant.label}: {fault}")
