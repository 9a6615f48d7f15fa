"""The report's plots."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from sqpkit.linalg.arrays import Array
from sqpkit.study.reporting import statistics
from sqpkit.study.reporting.canvas import Panel, Plot, colour, line, logarithmic, mark, power
from sqpkit.study.reporting.run_arrays import Rows

if TYPE_CHECKING:
    from pandas import DataFrame

PAPER_REDUCTION = 1e-3

GREY = "#555555"
_METRIC = (
    "A run also counts as converged once its true residual has covered all but {:g} of the way from the "
    "start's to the best that any run found without irreducible noise (section 5.3 of the TR-SSQP paper)."
)


def plots(rows: Rows, runs: DataFrame, summary: DataFrame) -> list[Plot]:
    """Every plot that this study has data for."""
    reduction, budget = rows.outline["reduction"], rows.outline["max_iter"]
    by_noise = _by_noise(runs)
    cases = [
        (f"{noise}, ε={power(tol)}", group[group["tol"] == tol])
        for noise, group in by_noise
        for tol in _tolerances(group)
    ]
    counts = {len(noise["tolerances"]) for noise in rows.outline["noise"]}
    columns = counts.pop() if counts in ({2}, {4}) and len(cases) > 2 else 3
    on_metric = (
        []
        if reduction or not np.isnan(rows.runs["tol"]).all()
        else _by_noise(rows.by_tolerance(PAPER_REDUCTION))
    )
    found = [
        Plot(
            "stopping-times",
            "Stopping times",
            "Each box spans the problems, each by its mean over the seeds: quartiles, median and range. An "
            "unsolved run, such as a false success, counts with the iterations that it took, which is less "
            "than it would have needed. The number above a box says how many problems have such a run, and "
            "a box is hollow if under half of its runs solved. A dotted line is the limit on iterations. "
            "Boxes are in the legend's order.",
            [Panel(noise, partial(_boxes, group, budget)) for noise, group in by_noise],
        ),
        Plot(
            "performance-profiles",
            "Performance profiles",
            "The share of runs that take at most this multiple of the fewest iterations that any variant "
            "took on the same problem and seed. Unsolved runs keep a curve below 100%. "
            + (_METRIC.format(reduction) if reduction else ""),
            [Panel(title, partial(_performance, group)) for title, group in cases],
            columns,
        ),
        Plot(
            "metric-profiles",
            "Performance profiles on the convergence metric",
            f"As above, at the tightest tolerance. {_METRIC.format(PAPER_REDUCTION)}",
            [Panel(noise, partial(_performance, g[g["tol"] == g["tol"].min()])) for noise, g in on_metric],
        ),
        Plot(
            "data-profiles",
            "Data profiles",
            "The share of runs solved within a number of samples: values, gradients and Hessians together.",
            [Panel(title, partial(_data, group)) for title, group in cases],
            columns,
        ),
        Plot(
            "convergence",
            "Convergence",
            "The least true residual so far: the median over problems and seeds, in a band between the "
            "quartiles. A run that has ended keeps its last value. The dots mark the tightest tolerance.",
            _convergence_panels(rows),
        ),
        Plot(
            "growth",
            "Growth of the stopping time",
            "Median iterations against the tolerance, with the fitted power law. The grey lines rise as the "
            "worst-case bounds do: exponent 2 for first-order points, 3 for second-order. A triangle at the "
            "top says that under half of the runs solved; the fit leaves that tolerance out.",
            [
                Panel(noise, partial(_growth, g, summary))
                for noise, g in _by_noise(summary)
                if len(_tolerances(g)) > 1
            ],
        ),
    ]
    return [plot for plot in found if plot.panels]


def _by_noise(table: DataFrame) -> list[tuple[str, DataFrame]]:
    return [(str(noise), group) for noise, group in table.groupby("noise", observed=True)]


def _tolerances(table: DataFrame) -> list[float]:
    return sorted(table["tol"].unique(), reverse=True)


def _boxes(runs: DataFrame, limit: int | None, axes: Axes) -> None:
    tolerances, shape = _tolerances(runs), (runs["variant"].nunique(), runs["problem"].nunique(), -1)
    highest, width, boxes, strokes, faces, edges = 1.0, 0.86 / shape[0], [], [], [], []
    for place, tol in enumerate(tolerances):
        ordered = runs[runs["tol"] == tol].sort_values(["variant", "problem", "repeat"])
        taken = ordered["iterations"].clip(lower=1).to_numpy().reshape(shape)
        for index, solved in enumerate(ordered["solved"].to_numpy().reshape(shape)):
            low, first, median, third, high = np.quantile(taken[index].mean(axis=1), np.arange(5) / 4)
            centre = place + (index - (shape[0] - 1) / 2) * width
            left, right = centre - 0.4 * width, centre + 0.4 * width
            boxes.append([(left, first), (right, first), (right, third), (left, third)])
            strokes += [[(centre, low), (centre, first)], [(centre, third), (centre, high)]]
            strokes.append([(left, median), (right, median)])
            faces.append(colour(index) + "B0" if solved.mean() >= 0.5 else "white")
            edges.append(colour(index))
            highest = max(highest, high)
            if missed := int((~solved).any(axis=1).sum()):
                upright = missed > 9 and width < 0.1 * len(tolerances)
                axes.text(
                    centre, high * 1.15, str(missed), size=6, ha="center", va="bottom", rotation=90 * upright
                )
    axes.add_collection(PolyCollection(boxes, facecolors=faces, edgecolors=edges, linewidths=1))
    axes.add_collection(LineCollection(strokes, colors="black", linewidths=[0.5, 0.5, 1.2]))
    if limit and int(runs["iterations"].max()) >= limit:
        axes.axhline(limit, color=GREY, linewidth=0.7, linestyle=":")
        highest = max(highest, limit)
    logarithmic(axes.yaxis, 0.8, max(2, highest**1.12 * 1.3))
    mark(axes.xaxis, range(len(tolerances)), list(map(power, tolerances)))
    axes.set(xlim=(-0.5, len(tolerances) - 0.5), xlabel="tolerance ε", ylabel="iterations")
    axes.grid(False, axis="x")


def _performance(runs: DataFrame, axes: Axes) -> None:
    profiles(statistics.performance_ratios(statistics.cost_matrix(runs, "iterations")), axes, start=1.0)
    axes.set_xlabel("iterations over the fewest")


def _data(runs: DataFrame, axes: Axes) -> None:
    profiles(statistics.cost_matrix(runs, "samples"), axes, start=None)
    axes.set_xlabel("samples")


def profiles(values: Array, axes: Axes, start: float | None, least_end: float = 0) -> None:
    """For each row of ``values``, the share of it up to each value."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    # A run that starts within the tolerance costs nothing, and must not stretch the axis.
    start = start or finite[finite > 1].min(initial=finite.max()) / 1.5
    end = max(2 * start, finite.max() * 1.3, least_end)
    for index, own in enumerate(values):
        steps, shares = statistics.profile(np.maximum(own, start))
        heights = np.r_[0, shares]
        x, y = np.r_[start, steps, end], np.r_[heights, heights[-1]]
        axes.plot(x, y, drawstyle="steps-post", **line(index))
    logarithmic(axes.xaxis, start, end)
    mark(axes.yaxis, [0, 0.25, 0.5, 0.75, 1], ["0", "25%", "50%", "75%", "100%"])
    axes.set(ylim=(-0.02, 1.02), ylabel="runs solved")


def _convergence_panels(rows: Rows) -> list[Panel]:
    runs, panels = rows.runs, []
    marks = np.unique(np.ceil(np.geomspace(1, max(2, runs["iterations"].max()), 60)))
    lows = rows.lows(marks)
    for position, noise in enumerate(rows.outline["noise"]):
        tightest = noise["tolerances"][-1]
        chosen = (runs["noise"] == position) & ~(runs["tol"] > tightest)
        own = (lows[chosen & (runs["variant"] == index)] for index in range(len(rows.outline["variants"])))
        bands = np.array([np.quantile(one, (0.25, 0.5, 0.75), axis=0, method="lower") for one in own])
        panels.append(Panel(noise["label"], partial(_convergence, marks, bands, tightest)))
    return panels


def _convergence(marks: Array, bands: Array, tol: float, axes: Axes) -> None:
    finite = bands[np.isfinite(bands)]
    bottom, top = max(finite.min(initial=tol), tol / 1000) / 2, min(finite.max(initial=tol), 1e100) * 2
    for index, (low, median, high) in enumerate(np.clip(bands, bottom, 10 * top)):
        axes.fill_between(marks, low, high, color=colour(index), alpha=0.12, linewidth=0)
        axes.plot(marks, median, **line(index))
    axes.axhline(tol, color=GREY, linewidth=0.7, linestyle=":")
    logarithmic(axes.xaxis, 1, marks[-1])
    logarithmic(axes.yaxis, bottom, top)
    axes.set(xlabel="iterations", ylabel="true KKT residual")


def _growth(summary: DataFrame, whole: DataFrame, axes: Axes) -> None:
    """``whole`` is the summary of every noise, which gives all panels one vertical scale."""
    tolerances = np.array(_tolerances(summary))
    medians = summary["iterations"].clip(lower=1).to_numpy().reshape(len(tolerances), -1).T
    every, inverse = whole["iterations"].clip(lower=1).to_numpy(), 1 / tolerances
    finite = every[np.isfinite(every)]
    base = finite.min() if finite.size else 1.0
    top = max(finite.max(initial=1) * 5, base * 100)
    for index, (own, exponent) in enumerate(
        zip(medians, statistics.growth(summary)["exponent"], strict=True)
    ):
        known = np.isfinite(own)
        axes.plot(inverse[known], own[known], "o", color=colour(index), markersize=3)
        shifted = inverse[~known] * 1.12 ** (index - (len(medians) - 1) / 2)
        axes.plot(shifted, np.full(len(shifted), top / 1.2), "^", color=colour(index), markersize=3.5)
        if known.sum() > 1:
            shape = inverse[known] ** exponent
            axes.plot(inverse[known], shape * np.exp(np.log(own[known] / shape).mean()), **line(index))
    for exponent, side in ((2, "left"), (3, "right")):
        reach = min((top / 2.5 / base) ** (1 / exponent), inverse[-1] / inverse[0])
        x, y = inverse[0] * reach, base * reach**exponent
        axes.plot([inverse[0], x], [base, y], color=GREY, linewidth=0.7)
        axes.text(x, y, f" ε{power(10.0**-exponent)[2:]}", color=GREY, ha=side, va="bottom")
    logarithmic(axes.xaxis, inverse[0] / 1.6, inverse[-1] * 1.6)
    mark(axes.xaxis, inverse.tolist(), list(map(power, tolerances)))
    logarithmic(axes.yaxis, base / 1.5, top)
    axes.set(xlabel="tolerance ε", ylabel="median iterations")
