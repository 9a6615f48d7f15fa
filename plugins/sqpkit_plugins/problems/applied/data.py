"""Real data, from the packages of the `applied` extra. None of it is downloaded."""

import functools

import numpy as np

from sqpkit.plugin import Array, require


@functools.cache
def diabetes() -> tuple[Array, Array]:
    """Ten measures of 442 patients, and their disease a year on (Efron, Hastie, Johnstone, Tibshirani)."""
    return require("sklearn.datasets", extra="applied").load_diabetes(return_X_y=True, scaled=False)


@functools.cache
def breast_cancer() -> tuple[Array, Array]:
    """30 features of cell nuclei in 569 tumours, and 1 for benign (Wolberg, Street, Mangasarian)."""
    return require("sklearn.datasets", extra="applied").load_breast_cancer(return_X_y=True)


@functools.cache
def digits() -> tuple[Array, Array]:
    """1797 handwritten digits of 8 by 8 pixels from 0 to 16, and their labels (Alpaydin)."""
    return require("sklearn.datasets", extra="applied").load_digits(return_X_y=True)


@functools.cache
def doctor_visits() -> tuple[Array, Array]:
    """Nine covariates and the count of visits, in 20,190 rows of the RAND Health Insurance Experiment.

    The last three covariates mark good, fair and poor health, against excellent.
    """
    table = require("statsmodels.datasets.randhie", extra="applied").load_pandas()
    return table.exog.to_numpy(float), table.endog.to_numpy(float)


@functools.cache
def stock_returns() -> Array:
    """8312 daily returns of 20 stocks of the S&P 500, 1990 to 2022, as skfolio ships them for examples."""
    prices = require("skfolio.datasets", extra="applied").load_sp500_dataset().to_numpy()
    return np.ascontiguousarray(prices[1:] / prices[:-1] - 1)
