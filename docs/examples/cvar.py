"""The portfolio of greatest return whose worst 5% of days lose at most 2.8% on average.

Data: daily prices of 20 S&P 500 stocks from 1990 to 2022, as bundled with skfolio for examples.
They are not fit for investment.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint
from skfolio.datasets import load_sp500_dataset

import sqpkit

prices = load_sp500_dataset()
returns = 100 * prices.pct_change().dropna().to_numpy()  # percent a day


def draw_days(rng, n):
    return returns[rng.integers(len(returns), size=n)]


# x holds the weights and then a level t. The CVaR is the least mean of this over t.
def risk(x, days):
    return x[-1] + np.maximum(-days @ x[:-1] - x[-1], 0) / 0.05


def risk_gradient(x, days):
    beyond = (-days @ x[:-1] > x[-1]) / 0.05
    return np.column_stack([-beyond[:, None] * days, 1 - beyond])


mean = np.append(returns.mean(axis=0), 0)
result = sqpkit.minimize(
    lambda x: -mean @ x,
    np.append(np.full(20, 1 / 20), 1),
    jac=lambda x: -mean,
    bounds=Bounds([0] * 20 + [-np.inf], np.inf),
    constraints=[
        sqpkit.SampledConstraint(sqpkit.Expectation(risk, risk_gradient, sampler=draw_days), ub=2.8),
        LinearConstraint([1] * 20 + [0], 1, 1),
    ],
    tol=0.02,
    seed=0,
)

print(result.message)
print(f"return {-252 * result.fun:.1f}% a year, CVaR {result.constr[0]:.2f} ± {result.constr_error[0]:.2f}%")
for stock, weight in zip(prices.columns, result.x, strict=False):
    if weight > 0.02:
        print(f"{stock:5}{weight:6.1%}")
