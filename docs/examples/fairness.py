"""Logistic regression whose mean predicted risk differs between the sexes by at most one point.

Data: the diabetes study in Efron, Hastie, Johnstone and Tibshirani, "Least Angle Regression" (2004),
as bundled with scikit-learn.
"""

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_diabetes

import sqpkit

table, progression = load_diabetes(return_X_y=True)
group = table[:, 1] > 0
others = np.delete(table, 1, axis=1)  # the model does not see the sex, but other columns reveal it
features = np.column_stack([others / others.std(axis=0), np.ones(len(others))])
labels = np.where(progression > np.median(progression), 1.0, -1.0)


def loss(w, rows):
    x, y, _ = rows
    return np.logaddexp(0, -y * (x @ w))


def gradient(w, rows):
    x, y, _ = rows
    return (-y * expit(-y * (x @ w)))[:, None] * x


def gap(w, rows):
    """Its mean is the first group's mean risk less the second's. Its gradient is left to differencing."""
    x, _, contrast = rows
    return contrast * expit(x @ w)


data = features, labels, np.where(group, 1 / group.mean(), -1 / (1 - group.mean()))
objective = sqpkit.FiniteSum(loss, gradient, data=data)
parity = sqpkit.SampledConstraint(sqpkit.FiniteSum(gap, data=data), -0.01, 0.01)
free = sqpkit.minimize(objective, np.zeros(10), tol=1e-5, seed=0)
result = sqpkit.minimize(objective, np.zeros(10), constraints=parity, tol=1e-5, seed=0)

print(result.message)
for name, fit in [("free", free), ("fair", result)]:
    accuracy = np.mean(np.sign(features @ fit.x) == labels)
    print(f"{name}: gap {gap(fit.x, data).mean():.4f}, loss {fit.fun:.4f}, accuracy {accuracy:.1%}")
