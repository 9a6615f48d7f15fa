"""Batch functions from the loss of one sample."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array
from sqpkit.problem.adapters.detached import GraphCheck
from sqpkit.problem.adapters.libraries import Function, Library, as_numpy, check_precision
from sqpkit.problem.objective.containers import each, tables


def batch_functions(library: Library, loss: Function) -> tuple[Function, Function, Function, Function]:
    """Values and gradients for each sample, so that their errors can be measured; Hessians as batch means."""
    transforms = library.transforms

    def one(x: Any, sample: Any, args: tuple[Any, ...]) -> Any:
        output = library.as_array(loss(x, sample, *args))
        if any(length != 1 for length in output.shape):
            raise ProblemError(
                f"loss(x, sample) must return a scalar for its one sample, not shape {tuple(output.shape)}"
            )
        check_precision(output, "loss")
        return output.reshape(())

    def total(x: Any, batch: Any, weights: Any, args: tuple[Any, ...]) -> Any:
        return values(x, batch, args) @ weights

    def slope(x: Any, vector: Any, *rest: Any) -> Any:
        return transforms.grad(total)(x, *rest) @ vector

    values = transforms.vmap(one, (None, 0, None))
    value = _per_sample(library, values)
    return (
        value,
        _checked(value, _per_sample(library, transforms.vmap(transforms.grad(one), (None, 0, None)))),
        _mean(library, transforms.jacrev(transforms.grad(total)), vectors=1),
        _mean(library, transforms.grad(slope), vectors=2),
    )


def row_functions(library: Library, fun: Function) -> tuple[Function, Function]:
    """Values of shape (n, m) and gradients of shape (n, m, d), for a constraint of m rows."""
    transforms = library.transforms

    def one(x: Any, sample: Any, args: tuple[Any, ...]) -> Any:
        output = library.as_array(fun(x, sample, *args))
        check_precision(output, "the constraint")
        return output.reshape(-1)

    value, gradient = (
        _per_sample(library, transforms.vmap(function, (None, 0, None)))
        for function in (one, transforms.jacrev(one))
    )
    return value, _checked(value, gradient, "the constraint")


def _checked(value: Function, gradient: Function, what: str = "the loss") -> Function:
    """A loss with a detached graph would pass for solved at the start."""
    graph = GraphCheck(what)

    def call(x: Array, *rest: Any) -> Array:
        gradients = gradient(x, *rest)
        if not graph.passed:
            # As one row: any sample's gradient proves the graph.
            graph.test(
                x,
                gradients.reshape(1, -1),
                lambda point: value(point, *rest).ravel().sum(keepdims=True),
                lambda point: gradient(point, *rest).reshape(1, -1),
            )
        return gradients

    return call


def _per_sample(library: Library, function: Function) -> Function:
    compiled = library.compiled(function)

    def call(x: Array, batch: Any, *args: Any) -> Array:
        parts = [
            compiled(x, block, args)[: np.count_nonzero(shares)] for block, shares in _blocks(library, batch)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return call


def _mean(library: Library, function: Function, *, vectors: int) -> Function:
    compiled = library.compiled(function)

    def call(*arguments: Any) -> Any:
        leading, batch, args = arguments[:vectors], arguments[vectors], arguments[vectors + 1 :]
        return sum(compiled(*leading, block, shares, args) for block, shares in _blocks(library, batch))

    return call


def _blocks(library: Library, batch: Any) -> Iterator[tuple[Any, Array]]:
    """The batch in blocks of the library's sizes, with each row's share of the mean.

    A block is filled up with copies of its last row, which are valid input and have no share.
    """
    batch = each(batch, as_numpy)
    lengths = {table.shape[0] if table.shape else 0 for table in tables(batch)}
    if len(lengths) != 1 or not (count := min(lengths)):
        raise ProblemError("every array in a batch must hold one entry for each sample along its first axis")
    sizes, first = library.block_sizes or (count,), 0
    while (left := count - first) > 0:
        size = max([sizes[0], *(size for size in sizes if size <= 4 * left)])
        rows = np.arange(first, first + size)
        yield (
            _rows(batch, slice(first, first + size) if size <= left else rows.clip(max=count - 1)),
            (rows < count) / count,
        )
        first += size


def _rows(batch: Any, rows: Any) -> Any:
    return each(batch, lambda table: table[rows])
