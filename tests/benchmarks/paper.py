"""The tables of docs/evidence/paper.md on section 5.3, and on what differs from the paper.

python tests/benchmarks/paper.py [--output FOLDER] [PART ...]

Runs are stored, so a second call only prints.
"""

import argparse
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pandas as pd

from sqpkit.assembly.options import configure
from sqpkit.study import Study

TOLERANCES = [1e-1, 1e-2, 1e-3, 1e-4]
DEFAULTS = {"value": 1e-4, "gradient": 1e-2, "hessian": 1e-2}
CHANGES = [{"value": 1e-5}, {"value": 1e-3}, {"hessian": 1e-3}, {"hessian": 1e-1}]
"""The levels of irreducible noise behind the claims that are not reproduced."""
VARIANTS = Study("paper-5-2").grid.settings["variants"]
SHORT = 300
PAPER_BUDGET = 100_000


def every_third(problems):
    return list(configure("problems", problems).names())[::3]


def show(title, runs):
    """Each cell: the share solved, the median over runs, and the median and mean of the problems' means.

    In a median over runs an unsolved run is infinite; in a mean it counts with the iterations that it took.
    """

    def cell(own):
        median = own["iterations"].where(own["solved"], float("inf")).quantile(0.5, interpolation="lower")
        means = own.groupby("problem", observed=True)["iterations"].mean()
        return f"{own['solved'].mean():.0%} {median:.0f} {means.median():.0f} {means.mean():.0f}"

    cells = runs.groupby(["noise", "tol", "variant"], observed=True, sort=False).apply(cell)
    seconds = runs.drop_duplicates(["noise", "variant", "problem", "repeat"])["seconds"]
    print(f"{title}: {len(seconds)} runs, {seconds.sum():.0f} s of CPU")
    print(cells.unstack(sort=False).to_string(), end="\n\n", flush=True)


def irreducible(output):
    study = Study("paper-5-3", seeds=2, max_iter=1000)
    runs = study.run(output / "irreducible", workers=0).runs
    show("section 5.3", runs)
    pooled = runs[runs["noise"].str.contains("irreducible") & ~runs["noise"].str.startswith("cauchy")]
    law, _, levels = pooled["noise"].str.partition(", ").T.to_numpy()
    problem = law + " " + pooled["problem"].astype(str)
    show("the five laws with a mean", pooled.assign(noise=levels, problem=problem))


def trial(name, output, *, problems="cutest35", step=None, per_entry=True):
    """Both sections on every third problem, with one thing changed."""
    variants = {label: {**table, **({"step": step} if step else {})} for label, table in VARIANTS.items()}
    shared = {"problems": every_third(problems), "variants": variants, "seeds": 1, "max_iter": SHORT}
    default = DEFAULTS | {"per_entry": per_entry}
    levels = [{"tolerances": TOLERANCES}, default | {"tolerances": TOLERANCES[:2]}]
    levels += [default | change for change in CHANGES]
    studies = (
        Study("paper-5-2", noise="normal", **shared),
        Study("paper-5-2", noise="cauchy", tolerances=TOLERANCES[:2], **shared),
        Study("paper-5-3", noise="normal", irreducible=levels, **shared),
    )
    # The last study reuses the first one's runs, for the metric's best residuals.
    normal, cauchy, biased = (study.run(output / name, workers=0).runs for study in studies)
    show(name, pd.concat([normal, cauchy, biased[biased["noise"] != "normal"]]))


def budget(output):
    """Section 5.2 with the paper's limit on iterations. SR1 and Cauchy noise would often use it up."""
    stable = {label: table for label, table in VARIANTS.items() if label != "SR1"}
    shared = {"problems": every_third("cutest35"), "variants": stable, "seeds": 2}
    study = Study("paper-5-2", noise="normal", max_iter=PAPER_BUDGET, **shared)
    show("budget", study.run(output / "budget", workers=0).runs)


PARTS = {
    "irreducible": irreducible,
    "unchanged": lambda output: trial("unchanged", output),
    "norm": lambda output: trial("norm", output, per_entry=False),
    "ipopt": lambda output: trial("ipopt", output, step={"subproblem": "ipopt"}),
    "held-out": lambda output: trial("held-out", output, problems="cutest-holdout"),
    "budget": budget,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--output", type=Path, default=Path("sqpkit-results/paper"), help="for the stores")
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    for name in given.parts or PARTS:
        PARTS[name](given.output)
