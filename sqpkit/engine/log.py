"""The iteration log that ``verbose=True`` prints."""

from __future__ import annotations

import textwrap

from sqpkit.engine.history import Iterate
from sqpkit.engine.result import Result

_WIDTH = 80
_ROW = "{:>4} {:>12} {:>8} {:>9} {:>7} {:>6} {:>7} {}"
_ALL_UNTIL = 100


def start(state: Iterate) -> None:
    print(_ROW.format("iter", "objective", "residual", "violation", "radius", "batch", "samples", "step"))
    _row(state)


def iteration(state: Iterate) -> None:
    """Print every iteration at first, then every tenth, hundredth and so on."""
    if state.nit <= _ALL_UNTIL or state.nit % 10 ** (len(str(state.nit)) - 2) == 0:
        _row(state)


def end(result: Result) -> None:
    samples = result.nfev + result.njev + result.nhev
    text = f"{result.status} after {result.nit} iterations and {samples:,} samples. {result.message}"
    print(textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False), flush=True)


def _row(state: Iterate) -> None:
    sizes = f"{state.kkt:.2e}", f"{state.constr_violation:.2e}", f"{state.radius:.1e}"
    row = _ROW.format(state.nit, f"{state.fun:.6g}", *sizes, _count(state.batch), _count(state.samples), "")
    outcome = "" if state.accepted else ", rejected"
    room = _WIDTH - len(row) - len(outcome)
    # Why a step failed matters more than its kind.
    kind = "not finite" if state.step.endswith("(not finite)") else state.step
    print(row + (kind if len(kind) <= room else f"{kind[: room - 1]}.") + outcome, flush=True)


def _count(number: int) -> str:
    return str(number) if number < 10**6 else f"{number:.1e}".replace("e+0", "e").replace("e+", "e")
