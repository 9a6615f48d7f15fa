"""A store's rows as arrays: one entry for each run, and from those one for each run and tolerance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array
from sqpkit.study.running.scoring import Outcome
from sqpkit.study.running.store import Cell

if TYPE_CHECKING:
    from pandas import DataFrame

NOT_RUN = "not-run"

_ABSENT = {"seed": -1, **Outcome(NOT_RUN, "The study stopped before this run.")._asdict()}


class Ragged:
    """Tables of doubles with a different number of rows for each run, end to end."""

    def __init__(self, blobs: Sequence[bytes], columns: int) -> None:
        self.rows = np.frombuffer(b"".join(blobs), dtype="<f8").reshape(-1, columns)
        self.sizes = np.array([len(blob) for blob in blobs]) // (8 * columns)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owners = np.repeat(np.arange(len(blobs)), self.sizes)

    def pick(self, runs: NDArray[np.intp], positions: NDArray[np.intp]) -> Array:
        """One row of each of these runs; infinite where it has no such row."""
        picked = np.full((len(runs), self.rows.shape[1]), np.inf)
        present = (positions >= 0) & (positions < self.sizes[runs])
        picked[present] = self.rows[(self.starts[runs] + positions)[present]]
        return picked


class Rows:
    """The runs of a grid. One that is not in the store is there too, as unsolved."""

    def __init__(self, outline: Mapping[str, Any], stored: Sequence[tuple[Any, ...]]) -> None:
        cell = Cell._fields[1:]
        filled = (
            row if row[len(cell)] is not None else (*row[: len(cell)], *_ABSENT.values()) for row in stored
        )
        columns = dict(zip((*cell, *_ABSENT), zip(*filled, strict=True), strict=True))
        self.outline = outline
        self.excesses: Sequence[bytes | None] = columns.pop("excess")
        self._hits, self._curves = Ragged(columns.pop("hits"), 2), Ragged(columns.pop("curve"), 3)
        kinds = {"tol": float, "status": object, "message": object, "claimed": bool}
        kinds |= {"value": float, "violation": float, "at_start": bool}
        self.runs = {key: np.array(column, dtype=kinds.get(key)) for key, column in columns.items()}
        self._own = ~np.isnan(self.runs["tol"])

    def by_tolerance(self, reduction: float | None) -> DataFrame:
        """A row for each run and tolerance. With ``reduction``, the convergence metric also solves."""
        import pandas as pd

        runs, outline = self.runs, self.outline
        asked = [noise["tolerances"] for noise in outline["noise"]]
        sizes = np.array([len(tolerances) for tolerances in asked])
        counts = np.where(self._own, 1, sizes[runs["noise"]])
        run = np.repeat(np.arange(len(counts)), counts)
        position = np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
        own, listed = self._own[run], (np.cumsum(sizes) - sizes)[runs["noise"][run]] + position
        tol = np.where(own, runs["tol"][run], np.concatenate(asked)[listed])
        cost = self._hits.pick(run, position)
        hit = np.isfinite(cost[:, 0])
        if reduction is not None:
            cost = np.where(own[:, None], cost, np.minimum(cost, self._metric(reduction)[run]))
        solved = np.isfinite(cost[:, 0])
        within = hit | (runs["residual"][run] <= tol)
        # A run to the true stopping time would have ended, for this tolerance, before any later claim.
        claimed = runs["claimed"][run] & (own | ~solved)
        labels = {
            "variant": [variant["label"] for variant in outline["variants"]],
            "problem": outline["problems"],
            "noise": [noise["label"] for noise in outline["noise"]],
        }
        return pd.DataFrame(
            {
                **{key: pd.Categorical.from_codes(runs[key][run], names) for key, names in labels.items()},
                "tol": tol,
                "repeat": runs["repeat"][run],
                "seed": runs["seed"][run],
                "solved": solved,
                "iterations": np.where(solved, cost[:, 0], runs["iterations"][run]).astype(int),
                "samples": np.where(solved, cost[:, 1], runs["samples"][run]),
                "within": within,
                "claimed": claimed,
                "false_success": claimed & ~within,
                "residual": runs["residual"][run],
                **{key: pd.Categorical(runs[key])[run] for key in ("status", "message")},
                "seconds": runs["seconds"][run],
            }
        )

    def lows(self, marks: Array) -> Array:
        """For each run, its least true residual up to each of these iteration counts."""
        curves = self._curves
        lows = np.full((len(curves.sizes), len(marks) + 1), np.inf)
        np.minimum.at(lows, (curves.owners, np.searchsorted(marks, curves.rows[:, 0])), curves.rows[:, 2])
        return np.minimum.accumulate(lows[:, :-1], axis=1)

    def _metric(self, reduction: float) -> Array:
        """The iteration and the samples at which each run first meets the paper's convergence metric.

        That is ``first - residual >= (1 - reduction) * (first - best)``, where ``best`` is the least residual
        that any run without irreducible noise found on the problem, or zero if there is no such run.
        """
        curves, runs = self._curves, self.runs
        every = np.arange(len(curves.sizes))
        first, least = curves.pick(every, 0 * every)[:, 2], curves.pick(every, curves.sizes - 1)[:, 2]
        clean = ~np.array([noise["biased"] for noise in self.outline["noise"]])[runs["noise"]]
        best = np.full(len(self.outline["problems"]), np.inf)
        np.minimum.at(best, runs["problem"][clean], least[clean])
        best[np.isinf(best)] = 0
        target = np.where(np.isinf(first), -1, reduction * first + (1 - reduction) * best[runs["problem"]])
        above = np.bincount(curves.owners[curves.rows[:, 2] > target[curves.owners]], minlength=len(every))
        return curves.pick(every, above)[:, :2]
