"""Time sqpkit beside its peers, and print a Markdown table: python tests/benchmarks/speed.py [ROW ...]

docs/evidence/speed.md says what each row measures.
"""

import argparse
import contextlib
import os
import sys

# Before NumPy is imported: CPU time is comparable only on one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import speed_bounds
import speed_large
import speed_samples
import speed_small
from speed_tools import Row


def two_workers():
    import workers

    with contextlib.redirect_stdout(None):
        one, two = workers.speedup()
    yield Row(
        "speed-up of a study on two workers", f"{two:.1f} s", f"one worker {one:.1f} s", one / two, least=1.8
    )


ROWS = {
    "iteration": speed_small.iteration,
    "overhead": speed_small.overhead,
    "exact": speed_small.exact,
    "sparse": speed_large.sparse,
    "grid": speed_large.grid,
    "growth": speed_large.growth,
    "bounds": speed_bounds.bounds,
    "quick": speed_bounds.quick,
    "banded": speed_bounds.banded,
    "sampled": speed_bounds.sampled,
    "rows": speed_bounds.rows,
    "logistic": speed_samples.logistic,
    "memory": speed_samples.memory,
    "workers": two_workers,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; by default all but quick"
    )
    chosen = parser.parse_args().rows or [name for name in ROWS if name != "quick"]
    if unknown := set(chosen) - set(ROWS):
        parser.error(f"unknown row {min(unknown)!r}; choose from {', '.join(ROWS)}")
    print("| row | work | sqpkit | against | ratio | target | met |\n" + "| --- " * 7 + "|")
    for name in chosen:
        for row in ROWS[name]():
            print("|", " | ".join([f"`{name}`", *row.cells()]), "|")
            sys.stdout.flush()


if __name__ == "__main__":
    main()
