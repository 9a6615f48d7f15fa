"""How one solve scales: two workers against one, on a simulator of 20 ms a call. The target is 1.7.

Run ``python tests/benchmarks/solve_workers.py [--calls N] [--sleep]`` on a quiet machine. Times include the
start of the workers. With ``--sleep`` the simulator waits and does not compute, which shows the cost of
sharing out the calls even on a busy machine.
"""

import argparse
import time

import numpy as np

import sqpkit

SECONDS = 0.02


def compute():
    until = time.thread_time() + SECONDS
    while time.thread_time() < until:
        pass


def forms(work):
    """The same simulator in each form that users give it."""
    rng = np.random.default_rng(0)

    def simulate(x, noise):
        work()
        return np.cosh(x - 1).sum() + 0.1 * noise.normal(size=len(x)) @ x + 0.1 * noise.normal()

    def replicate(x, seeds):
        return np.array([simulate(x, np.random.default_rng(seed)) for seed in seeds])

    def exact(x):
        work()
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    return {
        "seeds as samples": sqpkit.Expectation(replicate, sampler=lambda rng, n: rng.integers(2**40, size=n)),
        "noisy callable": lambda x: simulate(x, rng),
        "deterministic callable": exact,
    }


def seconds_a_call(objective, calls, workers):
    """A callable's noise, and so its number of calls, is not the same with workers as without."""
    budget = {"type": "eq", "fun": lambda x: x.sum() - 2}
    began = time.perf_counter()
    result = sqpkit.minimize(
        objective, np.zeros(6), constraints=budget, tol=1e-9, seed=0, max_samples=calls, workers=workers
    )
    return (time.perf_counter() - began) / result.nfev, result.nfev


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--sleep", action="store_true")
    given = parser.parse_args()
    sqpkit.minimize(lambda x: x @ x, [1.0])
    for name, objective in forms((lambda: time.sleep(SECONDS)) if given.sleep else compute).items():
        (one, _), (two, calls) = (seconds_a_call(objective, given.calls, workers) for workers in (1, 2))
        print(
            f"{name}, {calls} calls: {1e3 * one:.1f} ms a call alone, "
            f"{1e3 * two:.1f} ms with two workers, ratio {one / two:.2f}"
        )
