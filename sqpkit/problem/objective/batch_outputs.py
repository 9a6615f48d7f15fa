"""Reading what a batch function returns: a result for each sample, or their mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.problem.inputs import as_curvature, as_floats, wrong_shape

AXES = {"value": 0, "grad": 1, "hess": 2, "hessp": 1}
"""By function, the number of axes of one sample's result."""


def read(output: Any, name: str, rows: int, dimension: int, forms: dict[str, bool]) -> tuple[Array, bool]:
    """An output with a first axis for the samples, or of length one for a mean; and which it is.

    ``forms`` learns, by function, whether there is a result for each sample.
    """
    what, shape = f"the objective's {name}", (dimension,) * AXES[name]
    if hasattr(output, "matvec"):
        output = as_curvature(output, dimension, what).dense()
    array = output if type(output) is np.ndarray and output.dtype == float else as_floats(output, what)
    # With one variable, the axes of length one may be left out.
    lone = dimension == 1
    per_sample = array.shape in ((rows, *shape), (rows, *shape, 1)) or (lone and array.shape == (rows,))
    mean = array.shape == shape or (bool(shape) and array.shape == (*shape, 1)) or (lone and not array.ndim)
    if not (per_sample or mean):
        expected = f"{(rows, *shape)} for {rows} samples or {shape} for their mean"
        raise wrong_shape(what, expected, array.shape)
    # One row of one variable can fit both readings, and then settles nothing.
    if per_sample != mean:
        forms[name] = per_sample
    return array.reshape(-1, *shape), per_sample


def group_sums(results: Array, per_sample: bool, size: int, count: int) -> Array:
    """The sums of ``count`` consecutive groups of ``size`` samples, from what `read` gives."""
    return (
        np.add.reduce(results.reshape(count, size, *results.shape[1:]), 1) if per_sample else size * results
    )


def changed_form(name: str) -> ProblemError:
    """The error for a mean where earlier calls gave a result for each sample."""
    return ProblemError(
        f"the objective's {name} returned one result a sample before and a mean now; keep to one"
    )
