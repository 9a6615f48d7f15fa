"""How often a variant outperforms a reseeded copy of itself. A sound test keeps that under its level."""

import tempfile

from sqpkit.study import Study
from sqpkit.study.reporting.statistics import signed_rank_test
from sqpkit.testing.head_to_head import paired_differences

DUELS, LEVEL = 200, 0.05

if __name__ == "__main__":
    # Noise so strong that half of the runs are censored.
    study = Study(
        variants={"preset": "tr-ssqp", "hessian": "estimated"},
        problems=["HS6", "HS7", "HS9", "HS28", "HS40", "HS42", "HS48", "HS51"],
        noise="t2",
        scale=1,
        tolerances=0.05,
        seeds=2 * DUELS,
        max_iter=20,
    )
    with tempfile.TemporaryDirectory() as folder:
        runs = study.run(folder).runs
    duels = [duel.assign(variant=duel["repeat"]) for _, duel in runs.groupby(runs["repeat"] // 2)]
    for metric in ("samples", "iterations", "solved"):
        wins = sum(signed_rank_test(paired_differences(duel, metric)) <= LEVEL for duel in duels)
        print(f"{metric}: {wins} wins in {DUELS} duels at level {LEVEL}")
