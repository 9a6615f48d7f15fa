"""The line that tells how a long solve is going, on a terminal or in a notebook."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import threading
import time
from typing import Any, Protocol

from sqpkit.engine.history import Iterate
from sqpkit.problem.objective.source import Tally

QUIET_SECONDS = 3.0
"""A solve that ends sooner shows nothing."""
_REDRAW_SECONDS = 0.25

_screen = threading.Lock()
"""Held by the run that shows its progress, so that solves inside it or beside it do not."""


class Line(Protocol):
    """A place for one line of text."""

    def show(self, text: str) -> None: ...
    def erase(self) -> None: ...


class Progress:
    """An observer of iterations. It listens to the tally too, as one iteration may take minutes."""

    def __init__(self, line: Line, tally: Tally, tol: float, most_samples: float | None) -> None:
        self._line, self._tally, self._tol, self._most = line, tally, tol, most_samples
        self._began = time.monotonic()
        self._due = self._began + QUIET_SECONDS
        self._latest: Iterate | None = None
        self._spent_then = 0
        self._shown = False

    def __enter__(self) -> Progress:
        if _screen.acquire(blocking=False):
            self._tally.listener = self._tick
        else:
            self._due = math.inf
        return self

    def __exit__(self, *_: object) -> None:
        if self._tally.listener is not None:
            self._tally.listener = None
            _screen.release()
        self.erase()

    def observe(self, state: Iterate) -> None:
        self._latest, self._spent_then = state, self._tally.total
        self._tick()

    def erase(self, *_: object) -> None:
        if self._shown:
            self._shown = False
            with contextlib.suppress(OSError):
                self._line.erase()

    def _tick(self) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due, self._shown = now + _REDRAW_SECONDS, True
            # A terminal that has gone away must not end the run.
            with contextlib.suppress(OSError):
                self._line.show(self._text(now - self._began))

    def _text(self, seconds: float) -> str:
        tally, state = self._tally, self._latest
        budget = f"/{_count(self._most)}" if self._most is not None and self._most < math.inf else ""
        lost = f" ({_count(tally.lost)} lost)" if tally.lost else ""
        parts = [_duration(seconds), f"{_count(tally.total)}{budget} samples{lost}"]
        if state is None:
            return " | ".join([*parts, "first estimates"])
        if math.isfinite(state.fun):
            parts.append(f"f = {_with_error(state.fun, state.fun_error)}")
        if state.constr_violation > self._tol:
            parts.append(f"violation {state.constr_violation:.2g}")
        elif 0 < (needed := state.needed - (tally.total - self._spent_then)) < math.inf:
            wait = _duration(needed * seconds / max(tally.total, 1))
            parts.append(f"needs ~{_count(float(f'{needed:.2g}'))} more, {wait}")
        else:
            parts.append(f"residual {state.kkt:.2g}, tol {self._tol:.2g}")
        return " | ".join(parts)


def line_for(wanted: bool | None) -> Line | None:
    """Where progress goes. Unless it is ``wanted``, only to a terminal or a notebook."""
    if wanted is False:
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook()
    if _is_terminal(sys.stderr):
        return _Terminal()
    return _Log() if wanted and sys.stderr is not None else None


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty()) and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):
        return False


class _Terminal:
    """The last line of the screen. What is printed meanwhile appears above it."""

    def __init__(self) -> None:
        self._live: Any = None

    def show(self, text: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            console = Console(
                file=sys.stderr, force_terminal=True, markup=False, highlight=False, emoji=False
            )
            shared = _is_terminal(sys.stdout)
            self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=shared)
            self._live.start()
            # A process that is killed could not show the cursor again.
            console.show_cursor()
        self._live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)

    def erase(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            live.stop()


class _Notebook:
    """One output of the running cell."""

    def __init__(self) -> None:
        self._output: Any = None

    def show(self, text: str) -> None:
        if self._output is None:
            self._output = sys.modules["IPython"].display.display(
                {"text/plain": text}, raw=True, display_id=True
            )
        else:
            self._output.update({"text/plain": text}, raw=True)

    def erase(self) -> None:
        self.show("")


class _Log:
    """A file or a pipe, where nothing can be erased: a new line each time the run has doubled in length."""

    def __init__(self) -> None:
        self._began, self._next = time.monotonic(), 0.0

    def show(self, text: str) -> None:
        if (seconds := time.monotonic() - self._began) >= self._next:
            self._next = 2 * seconds
            print(text, file=sys.stderr, flush=True)

    def erase(self) -> None:
        pass


def _with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.6g}"
    digits = 2 + math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return f"{value:.{min(digits, 8)}g} +/- {error:.2g}"


def _count(number: float) -> str:
    return f"{number:,.0f}" if number < 10**6 else f"{number:.1e}".replace("e+0", "e").replace("e+", "e")


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{_count(seconds / length)} {unit}"
    return f"{seconds:.0f} s"
