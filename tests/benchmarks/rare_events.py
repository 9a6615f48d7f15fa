"""How many successes are false when a rare, one-sided event moves the mean. For docs/evidence/error-bars.md.

python tests/benchmarks/rare_events.py [--seeds 100] [--forms FORM ...] [--probabilities P ...]

The loss is ``|x - b|**2 / 2`` in two variables, where b is normal noise and, with some probability, a jump in
its first entry. The jump moves the mean by 2 or 5 times tol. A false success is over tol from the mean.
"""

import argparse
import time

import numpy as np
from scipy.stats import beta

import sqpkit

TOL, NOISE, START = 0.05, 0.05, (1.0, 1.0)
PROBABILITIES = (1e-1, 1e-2, 3e-3, 1e-3)
SHIFTS = (2, 5)
ROWS = 50_000


def values(x, batch):
    return ((x - batch) ** 2).sum(axis=1) / 2


def sampler(probability, shift):
    def draw(rng, size):
        batch = NOISE * rng.standard_normal((size, 2))
        batch[:, 0] += shift * TOL / probability * (rng.random(size) < probability)
        return batch

    return draw


def expectation(draw, mean, seed):
    return sqpkit.Problem(sqpkit.Expectation(values, np.subtract, sampler=draw), START), mean


def table(draw, mean, seed):
    rows = draw(np.random.default_rng(seed), ROWS)
    return sqpkit.Problem(sqpkit.FiniteSum(values, np.subtract, data=rows), START), rows.mean(axis=0)


FORMS = {"expectation": expectation, "table": table}


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100, help="for each probability and shift")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--probabilities", nargs="+", type=float, default=PROBABILITIES)
    arguments = parser.parse_args()
    line("form", "probability", "runs", "successes", "false", "at most, % (95% sure)", "median samples")
    line(*["---"] * 7)
    seed = arguments.first_seed
    for form in arguments.forms:
        for probability in arguments.probabilities:
            successes, false, samples = 0, 0, []
            for shift in np.repeat(SHIFTS, arguments.seeds):
                problem, mean = FORMS[form](sampler(probability, shift), np.array([shift * TOL, 0]), seed)
                result, seed = sqpkit.solve(problem, arguments.method, tol=TOL, seed=seed), seed + 1
                successes += result.success
                false += result.success and np.linalg.norm(result.x - mean) > TOL
                samples.append(result.nfev + result.njev + result.nhev)
            # Clopper and Pearson's upper limit.
            most = 100 * beta.ppf(0.95, false + 1, successes - false) if successes > false else 100
            line(
                form, probability, len(samples), successes, false, f"{most:.1f}", f"{np.median(samples):,.0f}"
            )
    print(f"\n{time.process_time():.0f} s of processor time.")


if __name__ == "__main__":
    main()
