"""Statistics of runs at fixed budgets. A run that failed or is missing has an infinite gap."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sqpkit.study.reference.record import Reference
from sqpkit.study.reporting.run_arrays import NOT_RUN, Rows
from sqpkit.study.running.scoring import FAILURES

if TYPE_CHECKING:
    from pandas import DataFrame

METRICS = ("gap", "ratio", "violation")
CASE = ["noise", "budget", "problem"]

_ABSENT = Reference(NOT_RUN, "the study stopped before it was looked for")


def by_run(rows: Rows, references: Mapping[str, Reference]) -> DataFrame:
    """A row for each run. Of the settings of one variant, those that hindsight picks are ``chosen``."""
    import pandas as pd

    runs, outline = rows.runs, rows.outline
    known = [references.get(key, _ABSENT) for key in runs["reference"]]
    labels = np.array([variant["label"] for variant in outline["variants"]], dtype=object)
    settings = np.array([variant.get("setting", "") for variant in outline["variants"]], dtype=object)
    names = {
        key: [entry["label"] for entry in outline[source]]
        for key, source in (("noise", "noise"), ("budget", "budgets"))
    }
    names["problem"] = outline["problems"]
    lost = np.isnan(runs["value"]) | np.isin(runs["status"], FAILURES)
    values = np.where(lost, math.inf, runs["value"])
    gaps = np.array(
        [
            one.gap(value, excess or b"")
            for one, value, excess in zip(known, values, rows.excesses, strict=True)
        ]
    )
    floors = np.array([one.floor(samples) for one, samples in zip(known, runs["max_samples"], strict=True)])
    table = pd.DataFrame(
        {
            "variant": pd.Categorical(labels[runs["variant"]], list(dict.fromkeys(labels))),
            "setting": settings[runs["variant"]],
            **{
                key: pd.Categorical.from_codes(runs[key], names[key])
                for key in ("problem", "noise", "budget")
            },
            **{key: runs[key] for key in ("max_samples", "repeat", "seed")},
            "value": values,
            "gap": gaps,
            "floor": floors,
            "ratio": gaps / floors,
            "violation": np.where(lost, math.inf, runs["violation"]),
            **{key: runs[key] for key in ("at_start", "residual", "iterations", "samples", "claimed")},
            **{key: pd.Categorical(runs[key]) for key in ("status", "message")},
            "seconds": runs["seconds"],
            "optimum": [one.optimum for one in known],
            "constant": [one.constant for one in known],
            "note": pd.Categorical([one.message for one in known]),
        }
    )
    # Without an optimum there is no gap, and the value ranks the settings in its place.
    score = table["gap"].fillna(table["value"])
    medians = score.groupby([table[key] for key in (*CASE, "variant", "setting")], observed=True).transform(
        "median"
    )
    ranked = table.assign(median=medians).sort_values("median", kind="stable")
    table.insert(
        2,
        "chosen",
        table["setting"]
        == ranked.groupby([*CASE, "variant"], observed=True)["setting"].transform("first").sort_index(),
    )
    return table


def by_problem(runs: DataFrame) -> DataFrame:
    """For each noise, budget, problem and variant: medians over the seeds, and the largest violation."""
    chosen = runs[runs["chosen"]]
    groups = chosen.assign(failed=chosen["status"].isin(FAILURES)).groupby([*CASE, "variant"], observed=True)
    return groups.agg(
        setting=("setting", "first"),
        runs=("gap", "size"),
        **{key: (key, "median") for key in ("value", "gap", "floor", "ratio")},
        violation=("violation", "max"),
        samples=("samples", "median"),
        starts=("at_start", "sum"),
        failed=("failed", "sum"),
    ).reset_index()


def summarise(runs: DataFrame) -> DataFrame:
    """For each noise, budget and variant, over the problems' medians. Ratios need a floor."""
    table = by_problem(runs)
    least = table.groupby(CASE, observed=True)["gap"].transform("min")
    groups = table.assign(best=(table["gap"] == least) & (least < math.inf)).groupby(
        ["noise", "budget", "variant"], observed=True
    )
    return groups.agg(
        runs=("runs", "sum"),
        gap=("gap", "median"),
        ratio=("ratio", "median"),
        worst=("ratio", "max"),
        best=("best", "mean"),
        violation=("violation", "max"),
        starts=("starts", "sum"),
        failed=("failed", "sum"),
    ).reset_index()


def references(runs: DataFrame) -> DataFrame:
    """For each noise and problem: the optimum, the floor's constant, and why one of them is unknown."""
    table = runs[["noise", "problem", "optimum", "constant", "note"]].drop_duplicates(["noise", "problem"])
    return table.sort_values(["noise", "problem"], ignore_index=True)
