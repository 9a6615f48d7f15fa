"""A service level from a simulator: the cheapest two desks that keep waits short on nine days in ten."""

import numpy as np

import sqpkit

costs = np.array([1.0, 2.0])


def draw_days(rng, n, visitors=30):
    """For each day: the gaps between arrivals, and the work that each visitor brings to each desk."""
    return rng.standard_exponential((n, 3, visitors))


def lateness(speeds, days):
    """By how much the day's mean time from arrival to leaving the second desk is over 1."""
    arrivals = times = np.cumsum(days[:, 0], axis=1)
    for desk, speed in enumerate(speeds):
        work = days[:, 1 + desk] / speed
        done = np.cumsum(work, axis=1)
        times = done + np.maximum.accumulate(times - (done - work), axis=1)  # Lindley's recursion
    return (times - arrivals).mean(axis=1) - 1


result = sqpkit.minimize(
    lambda speeds: costs @ speeds,
    [6.0, 6.0],
    bounds=[(1, None)] * 2,
    constraints=sqpkit.ChanceConstraint(sqpkit.Expectation(lateness, sampler=draw_days), 0.9),
    tol=0.3,
    seed=0,
)

print(result.message)
print(f"speeds {result.x.round(2)}, on time on {result.constr[0]:.1%} ± {result.constr_error[0]:.1%} of days")
