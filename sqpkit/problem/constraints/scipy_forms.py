"""One constraint as the user gave it, in any of SciPy's forms."""

from __future__ import annotations

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from sqpkit.errors import ProblemError, unknown
from sqpkit.linalg.arrays import EPSILON, Array, Matrix, is_sparse, norm
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.constraints.bounds import Box, parse_limits
from sqpkit.problem.constraints.finite_differences import difference_jacobian, directional_pair
from sqpkit.problem.inputs import (
    as_curvature,
    as_floats,
    as_matrix,
    as_shape,
    check_callable,
    precision_of,
)

_FEW = 20
_KEYS = ("type", "fun", "jac", "hess", "args")
_NOISE = 1e-6
"""Calls that differ by more than this share of max(1, value) are noisy; less may be a solver's error."""


class Block(Protocol):
    """The rows of one constraint."""

    label: str
    size: int
    lower: Array
    upper: Array
    accuracy: float
    differenced: bool

    def values(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Matrix: ...
    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None: ...


class Unparsed(ABC):
    """A form of constraint that SciPy does not have."""

    @abstractmethod
    def block(self, label: str, start: Array) -> Block:
        """Its rows in a problem with this start."""


class LinearBlock:
    """Rows ``lower <= A @ x <= upper``."""

    accuracy = EPSILON
    differenced = False

    def __init__(self, spec: Any, label: str, dimension: int) -> None:
        self.label = label
        self.size = spec.A.shape[0]
        self._matrix = as_matrix(spec.A, (self.size, dimension), f"the matrix of {label}")
        self.lower, self.upper = parse_limits(spec.lb, spec.ub, self.size, label)

    def values(self, x: Array) -> Array:
        return self._matrix.dot(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._matrix

    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None:
        return None


class NonlinearBlock:
    """Rows ``lower <= fun(x) <= upper``. Derivatives that are not given are differenced."""

    units: Array | float = 1.0

    def __init__(self, spec: Mapping[str, Any], label: str, start: Array, box: Box) -> None:
        check_callable(spec.get("fun"), f"'fun' of {label}")
        self.label = label
        self._box = box
        self._fun: Callable[..., Any] = spec["fun"]
        self._args = _arguments(self._fun, spec.get("args", ()))
        self._jac, self._hess = (_derivative(spec.get(key), f"{key!r} of {label}") for key in ("jac", "hess"))
        self._names = [
            f"the {part} of {label}" for part in ("value (fun)", "Jacobian (jac)", "Hessian (hess)")
        ]
        first = self._fun(start.copy(), *self._args)
        self.size = as_floats(first, self._names[0]).size
        self._first = as_shape(first, (self.size,), f"at the start, {self._names[0]}")
        self.lower, self.upper = parse_limits(spec["lb"], spec["ub"], self.size, label)
        self._precision = precision_of(first)
        self.differenced, self.has_hessian = self._jac is None, self._hess is not None
        self.accuracy = self._precision ** (2 / 3) if self.differenced else self._precision

    def in_units(self, units: Array) -> NonlinearBlock:
        """The same rows, differenced at a spacing that suits variables of these sizes."""
        other = copy.copy(self)
        other.units = units
        return other

    def refuse_noise(self, start: Array) -> None:
        """Raise if a second call at ``start`` disagrees with the first."""
        change = np.abs(self.values(start) - self._first)
        if (change > max(_NOISE, 16 * self._precision) * np.maximum(1, np.abs(self._first))).any():
            if self._jac is not None:
                # An adapter's Jacobian may know the cause, such as a module in training mode.
                self.jacobian(start)
            raise ProblemError(
                f"{self.label} is noisy: two calls at the start differ by {change.max():.2g}. To limit its "
                "mean, pass sqpkit.SampledConstraint(fun, lb, ub); to limit how often it is positive, "
                "sqpkit.ChanceConstraint(fun, probability)"
            )

    def values(self, x: Array) -> Array:
        return as_shape(self._fun(x.copy(), *self._args), (self.size,), self._names[0])

    def jacobian(self, x: Array) -> Matrix:
        if self._jac is None:
            return difference_jacobian(self.values, x, self._box, self._precision, self.units)
        return as_matrix(self._jac(x.copy(), *self._args), (self.size, len(x)), self._names[1])

    def curvature(self, x: Array, weights: Array, large: bool) -> Curvature | None:
        """The sum of the rows' Hessians, each times its weight."""
        if self._hess is not None:
            return as_curvature(self._hess(x.copy(), weights.copy(), *self._args), len(x), self._names[2])

        def pulled(point: Array) -> Array:
            return self.jacobian(point).T @ weights

        def whole() -> Curvature:
            columns = difference_jacobian(pulled, x, self._box, self.accuracy, self.units)
            return Curvature((columns + columns.T) / 2)

        if not large and len(x) <= _FEW:
            return whole()
        here = pulled(x)
        spacing = self.accuracy**0.5 * max(1.0, norm(x / self.units))

        def product(vector: Array) -> Array:
            stretch = norm(vector) / (norm(vector / self.units) or 1.0) or 1.0
            start, end, length = directional_pair(x, vector, stretch * spacing, self._box)
            return (pulled(end) - (here if start is x else pulled(start))) / length

        if large:
            return Curvature(product, len(x))
        # Sums and norms have diagonal Hessians, which two products reveal; the whole matrix takes 2d.
        units = self.units * np.ones(len(x))
        probe = units * np.random.default_rng(len(x)).standard_normal(len(x))
        diagonal, image = product(units) / units, product(probe)
        rounding = 100 * self.accuracy**0.5 * norm(units * here)
        separable = norm(units * (image - diagonal * probe)) <= 1e-3 * norm(units * image) + rounding
        return Curvature(np.diag(diagonal)) if separable else whole()


def _arguments(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """An array is one argument if ``fun`` can take just one. Otherwise it is unpacked, as SciPy does."""
    if isinstance(args, tuple | list):
        return tuple(args)
    if getattr(args, "ndim", 0) and not _takes(fun, 2) and _takes(fun, 1 + len(args)):
        return tuple(args)
    return (args,)


def _takes(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _derivative(given: Any, what: str) -> Callable[..., Any] | None:
    # SciPy marks a missing derivative with a string or an update strategy.
    if given is False or isinstance(given, str) or hasattr(given, "initialize"):
        return None
    check_callable(given, what, optional=True)
    return given


def parse_blocks(constraints: Any, start: Array, box: Box) -> list[Block]:
    """Read one constraint or a sequence of them. Each function is called, to learn its size and any noise."""
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping | str) or is_sparse(constraints)
    specs = [constraints] if single or not hasattr(constraints, "__iter__") else list(constraints)
    blocks = [_parse(spec, f"constraint {index}", start, box) for index, spec in enumerate(specs)]
    for block in blocks:
        if isinstance(block, NonlinearBlock):
            block.refuse_noise(start)
    return [block for block in blocks if block.size]


def _parse(spec: Any, label: str, start: Array, box: Box) -> Block:
    if isinstance(spec, Unparsed):
        return spec.block(label, start)
    if hasattr(spec.get("fun") if isinstance(spec, Mapping) else getattr(spec, "fun", spec), "traits"):
        raise ProblemError(
            f"{label} is an Expectation or a FiniteSum; pass it as sqpkit.SampledConstraint(fun, lb, ub)"
        )
    if isinstance(spec, Mapping):
        for key in spec:
            if key not in _KEYS:
                raise ProblemError(f"{label}: {unknown('key', key, _KEYS)}")
        kind = str(spec.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ProblemError(f"{label}: 'type' must be 'eq' or 'ineq', but got {spec.get('type')!r}")
        return NonlinearBlock({**spec, "lb": 0.0, "ub": 0.0 if kind == "eq" else np.inf}, label, start, box)
    if np.any(getattr(spec, "keep_feasible", False)):
        warnings.warn(
            f"{label} has keep_feasible=True, but only bounds are kept at every point tried. Use bounds, or "
            "let the functions return NaN where they are undefined: such a step is rejected.",
            stacklevel=2,
        )
    if hasattr(spec, "A") and hasattr(spec, "lb"):
        return LinearBlock(spec, label, len(start))
    if hasattr(spec, "fun") and hasattr(spec, "lb"):
        parts = {key: getattr(spec, key, None) for key in ("fun", "jac", "hess", "lb", "ub")}
        return NonlinearBlock(parts, label, start, box)
    raise ProblemError(
        f"{label} must be a dict such as {{'type': 'eq', 'fun': f}}, a NonlinearConstraint or a "
        f"LinearConstraint, or one of sqpkit's sampled kinds, but got {spec!r:.80}"
    )
