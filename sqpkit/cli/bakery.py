"""The demo's first problem: a newsvendor in its own units, whose solution has a closed form."""

from __future__ import annotations

import numpy as np

import sqpkit
from sqpkit.linalg.arrays import Array

_GOODS = ("loaves", "rolls", "cakes")
_PRICE, _COST = np.array([3.5, 1.2, 18.0]), np.array([1.4, 0.3, 8.0])
_MEDIAN_DEMAND, _SPREAD = np.array([400.0, 2500.0, 30.0]), 0.3
_MINUTES, _OVEN = np.array([2.0, 0.4, 12.0]), 1900.0


def show() -> None:
    """Solve it from samples, and print the answer beside the truth."""
    print("A bakery shares its ovens among three goods. Demand is random, and what is not sold is lost.")
    loss = sqpkit.Expectation(
        value=lambda baked, demand: _COST @ baked - np.minimum(baked, demand) @ _PRICE,
        grad=lambda baked, demand: _COST - _PRICE * (demand > baked),
        sampler=lambda rng, n: _MEDIAN_DEMAND * rng.lognormal(0, _SPREAD, (n, 3)),
    )
    ovens = {"type": "ineq", "fun": lambda baked: _OVEN - _MINUTES @ baked}
    result = sqpkit.minimize(loss, [100] * 3, bounds=[(0, None)] * 3, constraints=ovens, rtol=1e-4, seed=0)
    print(f"\n{'':8}{'bake':>8}{'std. error':>12}{'true best':>11}")
    for good, amount, error, best in zip(_GOODS, result.x, result.x_error, optimum(), strict=True):
        print(f"{good:8}{amount:8.1f}{error:12.2g}{best:11.1f}")
    print(f"\nA day's profit is {-result.fun:.0f} euros, with a standard error of {result.fun_error:.0f}.")
    print(f"success: {result.success}, after {result.nfev + result.njev:,} samples. {result.message}\n")


def optimum() -> Array:
    """Demand's quantiles ``1 - (cost + v minutes) / price``, where v prices the ovens so that they fill."""
    from scipy.optimize import brentq
    from scipy.special import ndtri

    def amounts(value: float) -> Array:
        return _MEDIAN_DEMAND * np.exp(_SPREAD * ndtri(1 - (_COST + value * _MINUTES) / _PRICE))

    dearest = 0.999 * float(np.min((_PRICE - _COST) / _MINUTES))
    return amounts(brentq(lambda value: _MINUTES @ amounts(value) - _OVEN, 0, dearest))
