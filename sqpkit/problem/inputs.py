"""Turning what users pass and what their functions return into checked float arrays."""

from __future__ import annotations

import math
import traceback
from typing import Any

import numpy as np

from sqpkit.errors import NonFinite, ProblemError
from sqpkit.linalg.arrays import EPSILON, Array, Matrix, all_finite, is_sparse
from sqpkit.linalg.curvature import Curvature

_FLOAT = np.dtype(float)
_LARGEST = 1e150
_CALLERS = {
    f"{__package__}.{module}"
    for module in (
        "inputs",
        "constraints.scipy_forms",
        "objective.batch_functions",
        "objective.batch_outputs",
        "objective.black_box",
        "objective.containers",
        "objective.expectation",
        "objective.finite_sum",
        "sampled.functions",
        "sampled.sampler",
    )
}
"""The modules that call users' functions."""


def as_floats(output: Any, what: str) -> Array:
    """A float64 copy, so that a function may reuse its output array."""
    if type(output) is np.ndarray and output.dtype.kind == "f":
        return output.astype(float)
    try:
        array = np.asarray(output.toarray() if is_sparse(output) else output)
        if output is None or array.dtype.kind in "cUS":
            raise TypeError
        if hasattr(output, "filled"):
            # What lies under a mask is not a result.
            return np.asarray(output.astype(float).filled(np.nan))
        return array.astype(float)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be real numbers, but got {output!r:.80}") from None


def as_shape(output: Any, shape: tuple[int, ...], what: str) -> Array:
    """A finite array of this shape. Axes of length one may be missing or extra."""
    if not shape and isinstance(output, float) and -_LARGEST < output < _LARGEST:
        return np.array(output)
    array = (
        output.copy("K") if type(output) is np.ndarray and output.dtype is _FLOAT else as_floats(output, what)
    )
    if array.shape != shape:
        if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
            raise wrong_shape(what, str(shape), array.shape)
        array = array.reshape(shape)
    if not all_finite(array):
        raise non_finite(what)
    return array


def as_matrix(output: Any, shape: tuple[int, int], what: str) -> Matrix:
    """Like `as_shape`, but a sparse matrix stays sparse."""
    if type(output) is np.ndarray or not is_sparse(output):
        return as_shape(output, shape, what)
    from scipy.sparse import csr_array

    if output.shape != shape and (1, *output.shape) != shape:
        raise wrong_shape(what, str(shape), output.shape)
    matrix = csr_array(output.reshape(shape), dtype=float, copy=True)
    if not all_finite(matrix.data):
        raise non_finite(what)
    return matrix


def as_curvature(output: Any, size: int, what: str) -> Curvature:
    """A Hessian given as an array, a sparse matrix or a SciPy LinearOperator."""
    if type(output) is np.ndarray:
        return Curvature(as_shape(output, (size, size), what))
    if hasattr(output, "matvec"):
        return Curvature(lambda vector: as_shape(output.matvec(vector), (size,), what), size)
    return Curvature(as_matrix(output, (size, size), what))


def as_start(x0: Any) -> Array:
    """The starting point as a finite vector."""
    array = as_floats(x0, "x0")
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise wrong_shape("x0", "(d,) with d >= 1", array.shape)
    if not np.isfinite(array).all():
        raise ProblemError("x0 contains NaN or infinity; give a finite starting point")
    return array.reshape(-1)


def precision_of(output: Any) -> float:
    """The rounding unit of a function's output, which sets how finely it can be differenced."""
    dtype = getattr(output, "dtype", _FLOAT)
    return float(np.finfo(np.float32).eps) if dtype is not _FLOAT and "float32" in str(dtype) else EPSILON


def check_callable(function: object, what: str, *, optional: bool = False) -> None:
    """Refuse anything but a function."""
    if not callable(function) and not (optional and function is None):
        raise ProblemError(f"{what} must be a function, but got {function!r:.80}")


def not_given(order: int) -> ProblemError:
    """The error for a component that asks for a derivative which the objective lacks."""
    name, need = (("gradient", "gradient"), ("Hessian", "hessian"))[order - 1]
    return ProblemError(
        f"a component asked for the objective's {name}, which was not given. Give it, or choose another "
        f"component; that one should declare the need 'problem:{need}'"
    )


def wrong_shape(what: str, expected: str, received: tuple[int, ...]) -> ProblemError:
    """The error for an array of the wrong shape."""
    return ProblemError(f"{what} has the wrong shape: expected {expected}, received {received}")


def non_finite(what: str, samples: Array | None = None) -> NonFinite:
    """The error for NaN or infinity; given per-sample results, it counts the bad ones."""
    if samples is None:
        return NonFinite(f"{what} is NaN or infinite")
    rows = samples.reshape(len(samples), -1)
    bad = np.count_nonzero(~(np.abs(rows) < math.sqrt(np.finfo(float).max / rows.size)).all(axis=1))
    return NonFinite(f"{what} is NaN or infinite for {bad} of {len(samples)} samples in a batch")


def raised_by_user(error: BaseException) -> bool:
    """Whether an exception came from evaluating the problem, rather than from a component or a callback.

    Users' functions are called from this package alone, so the traceback tells at no cost to a healthy run.
    """
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, NonFinite) or any(
        frame.f_globals.get("__name__") in _CALLERS for frame in frames
    )
