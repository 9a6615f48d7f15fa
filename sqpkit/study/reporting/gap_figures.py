"""The plots of a study at fixed budgets."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from sqpkit.linalg.arrays import Array
from sqpkit.study.reporting.canvas import Panel, Plot, colour, line, logarithmic
from sqpkit.study.reporting.figures import GREY, profiles

if TYPE_CHECKING:
    from pandas import DataFrame

_LEAST_RATIO, _MOST_RATIO = 0.1, 1e6
_LEAST_VIOLATION, _MOST_VIOLATION = 1e-16, 1e4
_MOST_GAP = 1e30


def plots(runs: DataFrame) -> list[Plot]:
    """Every plot that this study has data for."""
    runs = runs[runs["chosen"]]
    noise = ", noise {}" if runs["noise"].nunique() > 1 else ""
    cases = [
        (f"budget {budget}{noise.format(label)}", group)
        for (label, budget), group in runs.groupby(["noise", "budget"], observed=True)
    ]
    found = [
        Plot(
            "ratios",
            "Ratio to the floor",
            "The share of runs whose gap is at most this multiple of the statistical floor, on the problems "
            "that have one. The dotted line is the floor: a bound on the mean gap, which one run can pass.",
            [Panel(title, partial(_ratios, group)) for title, group in cases if group["ratio"].notna().any()],
        ),
        Plot(
            "gaps",
            "Gap by budget",
            "The median gap over the seeds, with bars between the quartiles. The dotted line is the floor. A "
            "triangle is a median beyond the panel: diverged, or at most zero.",
            [
                Panel(f"{problem}{noise.format(label)}", partial(_gaps, group))
                for (label, problem), group in runs.groupby(["noise", "problem"], observed=True)
                if group["gap"].notna().any()
            ],
        ),
        Plot(
            "violations",
            "Violation",
            "The share of runs that miss the constraints and bounds by at most this much, in the 2-norm.",
            [Panel(title, partial(_violations, group)) for title, group in cases],
        ),
    ]
    return [plot for plot in found if plot.panels]


def _by_variant(runs: DataFrame, metric: str, most: float) -> Array:
    """A row for each variant. What is over ``most`` is left off the axis."""
    values = np.array([group.dropna() for _, group in runs.groupby("variant", observed=True)[metric]])
    return np.where(values <= most, values, np.inf)


def _ratios(runs: DataFrame, axes: Axes) -> None:
    profiles(_by_variant(runs, "ratio", _MOST_RATIO), axes, _LEAST_RATIO)
    axes.axvline(1, color=GREY, linewidth=0.7, linestyle=":")
    axes.set(xlabel="gap over the floor", ylabel="runs")


def _violations(runs: DataFrame, axes: Axes) -> None:
    values = _by_variant(runs, "violation", _MOST_VIOLATION)
    profiles(values, axes, _LEAST_VIOLATION, least_end=100 * _LEAST_VIOLATION)
    axes.set(xlabel="violation", ylabel="runs")


def _gaps(runs: DataFrame, axes: Axes) -> None:
    floors = runs.groupby("max_samples")["floor"].first()
    budgets = floors.index.to_numpy(float)
    groups = runs.groupby(["variant", "max_samples"], observed=True)["gap"]
    # Interpolation between infinite gaps would give NaN.
    low, high = groups.quantile(0.25, interpolation="lower"), groups.quantile(0.75, interpolation="higher")
    bands = np.array([low, groups.median(), high]).reshape(3, -1, len(budgets))
    shown = np.concatenate([bands[1].ravel(), floors])
    shown = shown[(shown > 0) & (shown < _MOST_GAP)]
    bottom, top = (shown.min() / 3, shown.max() * 3) if shown.size else (0.1, 10)
    for index, (lows, medians, highs) in enumerate(bands.swapaxes(0, 1)):
        # Side by side, so that bars do not hide each other.
        places = budgets * 1.04 ** (index - (bands.shape[1] - 1) / 2)
        heights = np.clip(medians, bottom, top)
        axes.vlines(
            places, np.clip(lows, bottom, top), np.clip(highs, bottom, top), colour(index), linewidth=0.8
        )
        axes.plot(places, heights, **line(index))
        for marker, which in (("o", medians == heights), ("^", medians > top), ("v", medians < bottom)):
            axes.plot(places[which], heights[which], marker, color=colour(index), markersize=3, clip_on=False)
    axes.plot(budgets, floors, color=GREY, linewidth=0.9, linestyle=":", marker="_", markersize=9)
    logarithmic(axes.xaxis, budgets[0] / 1.6, budgets[-1] * 1.6)
    logarithmic(axes.yaxis, bottom, top)
    axes.set(xlabel="samples", ylabel="gap")
