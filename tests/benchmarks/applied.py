"""How near `auto` comes to the statistical floor on `applied`, beside baselines tuned in hindsight.

python tests/benchmarks/applied.py [PROBLEM ... | tuning | held-out] [--seeds 5] [--store FOLDER]

The tuned baselines are kept in the store, a file for each problem, whatever becomes of the code; --retune
does them again.
"""

import argparse
import math
import time
from pathlib import Path

import pandas as pd

import sqpkit
from sqpkit.study import Study
from sqpkit.study.reporting.gap_tables import figure
from sqpkit_plugins.problems.applied.catalogue import Applied

PER_VARIABLE = (500, 5000)
NETWORK, PASSES = "network-digits", 20
HELD_OUT, SMOOTH = Applied(part="held-out").names(), Applied(smooth=True).names()
# label: the baseline, and the option that hindsight chooses
BASELINES = {
    "SLSQP": ({"baseline": "slsqp", "batches": "fixed"}, "evaluations"),
    "SGD": ({"baseline": "sgd"}, "step"),
    "Adam": ({"baseline": "adam"}, "step"),
}
LARGEST_FOR_SLSQP = 300
"""An iteration costs the cube of the size."""
NEAR = 10


def rung(index):
    """The ladder ..., 1, 2, 5, 10, 20, ..., with 1 at index 0."""
    return float(f"{(1, 2, 5)[index % 3]}e{index // 3}")


def budgets(name):
    if name == NETWORK:
        return [{"budgets": PASSES * len(sqpkit.load_problem(name).objective.data[1])}]
    return [{"budgets_per_variable": amount} for amount in PER_VARIABLE]


def best_rungs(name, budget, rungs, seeds, store, **options):
    """The best of each baseline's rungs, and the summary of the runs at those."""
    variants = {
        label: {**BASELINES[label][0], **options, "hindsight": {BASELINES[label][1]: list(map(rung, own))}}
        for label, own in rungs.items()
    }
    study = Study(variants=variants, problems=name, seeds=seeds, **budget)
    summary = study.run(store / "baselines", workers=0).summary(by_problem=True)
    chosen = (float(setting.partition("=")[2]) for setting in summary["setting"])
    return {label: round(3 * math.log10(value)) for label, value in zip(rungs, chosen, strict=True)}, summary


def tune(name, seeds, store):
    """Find the decade of each step in short runs, then climb the ladder until both neighbours do worse."""
    decades = dict.fromkeys(("SGD", "Adam"), range(-24, 25, 3))
    best = best_rungs(name, budgets(name)[0], decades, 1, store, steps=100)[0]
    best = {label: index - 1 for label, index in best.items()}  # More steps want shorter ones.
    if sqpkit.load_problem(name).dimension <= LARGEST_FOR_SLSQP:
        best = {"SLSQP": 5, **best}
    summaries = []
    for budget in budgets(name):
        tried = {label: set() for label in best}
        while not all(
            {at - 1, at + 1} <= tried[label] | {-1 if label == "SLSQP" else None}
            for label, at in best.items()
        ):
            for label, at in best.items():
                tried[label] |= {index for index in (at - 1, at, at + 1) if label != "SLSQP" or index >= 0}
            # Among equals the first is chosen, so a plateau cannot lead the search on for ever.
            rungs = {label: sorted(tried[label], key=lambda index: index != best[label]) for label in best}
            best, summary = best_rungs(name, budget, rungs, seeds, store)
        summaries.append(second_chances(name, budget, best, summary, seeds, store))
    return pd.concat(summaries)


def second_chances(name, budget, best, summary, seeds, store):
    """SGD may average more of its iterates. Adam, unless it is near the floor, may take more steps."""
    tries = [("SGD", [0, 1], {"averaged": 0.9})]
    if not summary.set_index("variant").loc["Adam", "ratio"] <= NEAR:
        tries.append(("Adam", [0, -1], {"steps": 5000}))
    found = [summary]
    for label, shifts, options in tries:
        other = best_rungs(name, budget, {label: [best[label] + n for n in shifts]}, seeds, store, **options)[
            1
        ]
        words = "".join(f", {key}={value}" for key, value in options.items())
        found.append(other.assign(setting=other["setting"] + words))
    ranked = pd.concat(found).astype({"variant": str}).sort_values("gap", kind="stable")
    return ranked.drop_duplicates("variant")


def baselines(name, arguments):
    path = arguments.store / f"{name}.csv"
    if arguments.retune or not path.exists():
        tune(name, arguments.seeds, arguments.store).to_csv(path, index=False)
    return pd.read_csv(path)


def method(name, arguments):
    study = Study(
        variants={"method": arguments.method},
        problems=name,
        seeds=arguments.seeds,
        **{key: [budget[key] for budget in budgets(name)] for key in budgets(name)[0]},
    )
    results = study.run(arguments.store / "method", workers=arguments.workers)
    if results.summary()["failed"].any():
        print(results)
    seconds = results.runs.groupby("budget", observed=True)["seconds"].median().to_numpy()
    return results.summary(by_problem=True).assign(seconds=seconds)


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |")


def head(*cells):
    print()
    line(*cells)
    line(*["---"] * len(cells))


def gap_table(budget, own, peers, label):
    """Ratios to the floor; gaps, in brackets, where there is no floor."""

    def cell(row):
        return f"({figure(row['gap'])})" if math.isnan(row["ratio"]) else figure(row["ratio"])

    head(f"{budget}", f"`{label}`", *BASELINES, "over the best", "violation", "starts", "seconds")
    wins = []
    for _, row in own.iterrows():
        rivals = peers[peers["problem"] == row["problem"]].set_index("variant")
        wins.append(row["gap"] <= rivals["gap"].min())
        line(
            f"`{row['problem']}`" + " (held out)" * (row["problem"] in HELD_OUT),
            cell(row),
            *(cell(rivals.loc[name]) if name in rivals.index else "-" for name in BASELINES),
            figure(row["gap"] / rivals["gap"].min()),
            figure(row["violation"]),
            f"{row['starts']}/{row['runs']}",
            figure(row["seconds"]),
        )
    own = own.assign(wins=wins)
    print()
    for part, rows in own.groupby(own["problem"].isin(HELD_OUT).map({False: "Tuning", True: "Held out"})):
        ratios = rows[rows["problem"].isin(SMOOTH)]["ratio"].dropna()
        print(
            f"{part}: median ratio {figure(ratios.median())}, worst {figure(ratios.max())}, within 3 on "
            f"{(ratios <= 3).sum()} of {len(ratios)}; at least as good as the best baseline on "
            f"{rows['wins'].sum()} of {len(rows)}; {rows['starts'].sum()} runs returned the start."
        )


def network_table(own, peers, label):
    """The loss is the optimum plus the gap, so a violation is charged."""
    adam, gap = peers.set_index("variant").loc["Adam", ["value", "gap"]]
    head(f"`{NETWORK}`, {PASSES} passes", "loss", "over Adam's", "violation", "starts")
    for _, row in pd.concat([own.assign(variant=f"`{label}`"), peers]).iterrows():
        name = f"{row['variant']}, {row['setting']}" if row["setting"] else row["variant"]
        loss, starts = adam - gap + row["gap"], f"{row['starts']}/{row['runs']}"
        line(name, f"{loss:.4f}", f"{loss / adam:.2f}", figure(row["violation"]), starts)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=["all"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--method", default="auto", help="a preset, or a variant's TOML file")
    parser.add_argument("--store", type=Path, default=Path("sqpkit-results/applied"))
    parser.add_argument("--workers", type=int, default=0, help="processes for the method's runs")
    parser.add_argument("--retune", action="store_true")
    parser.add_argument("--baselines-only", action="store_true")
    arguments = parser.parse_args()
    names = [
        name
        for word in arguments.problems
        for name in (Applied(part=word).names() if word in ("all", "tuning", "held-out") else [word.lower()])
    ]
    peers = pd.concat(baselines(name, arguments) for name in names)
    if arguments.baselines_only:
        print(peers.drop(columns="noise").to_string(index=False))
    else:
        own = pd.concat(method(name, arguments) for name in names).astype({"budget": str, "problem": str})
        for budget, rows in own.groupby("budget", sort=False):
            rivals = peers[peers["budget"] == budget]
            if (rows["problem"] == NETWORK).all():
                network_table(rows, rivals, arguments.method)
            else:
                gap_table(budget, rows, rivals, arguments.method)
    print(f"\n{time.process_time():.0f} s of processor time in this process.")


if __name__ == "__main__":
    main()
