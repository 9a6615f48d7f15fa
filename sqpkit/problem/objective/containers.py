"""Batches in the forms users give them: arrays, sparse matrices, pandas objects, and containers of these."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sqpkit.linalg.arrays import is_sparse


def each(batch: Any, change: Callable[[Any], Any]) -> Any:
    """A batch of the same form, with ``change`` applied to each of its tables."""
    if _is_tuple(batch):
        return getattr(batch, "_make", tuple)(each(part, change) for part in batch)
    if type(batch) is dict:
        return {key: each(part, change) for key, part in batch.items()}
    return change(batch)


def tables(batch: Any) -> Iterator[Any]:
    """The tables in a batch."""
    if _is_tuple(batch) or type(batch) is dict:
        for part in batch.values() if type(batch) is dict else batch:
            yield from tables(part)
    else:
        yield batch


def select(table: Any, rows: Any) -> Any:
    """The rows of a table at these positions, or in this slice."""
    # take is the faster, but it first copies the whole of an array that is not in row order.
    if type(table) is np.ndarray and table.flags.c_contiguous and not isinstance(rows, slice):
        return table.take(rows, axis=0)
    return getattr(table, "iloc", table)[rows]


def entries(batch: Any) -> int:
    """How many numbers a batch stores, as far as its form tells."""
    return sum(size for table in tables(batch) if isinstance(size := getattr(table, "size", 0), int))


def copied(batch: Any) -> Any:
    """A copy that can be changed in place without harm. Objects of unknown kinds are shared."""
    return each(batch, lambda table: table if _numbers(table) is None else table.copy())


def same(batch: Any, copy: Any) -> bool:
    """Whether a copy still holds what the batch holds."""
    first, second = list(tables(batch)), list(tables(copy))
    return len(first) == len(second) and all(
        a is b or _equal(a, b) for a, b in zip(first, second, strict=True)
    )


def _is_tuple(batch: Any) -> bool:
    """A plain or a named tuple; another subclass could not be rebuilt."""
    return type(batch) is tuple or hasattr(type(batch), "_make")


def _equal(table: Any, copy: Any) -> bool:
    if hasattr(table, "iloc"):
        return bool(table.equals(copy))
    first, second = _numbers(table), _numbers(copy)
    return first is not None and second is not None and first.tobytes() == second.tobytes()


def _numbers(table: Any) -> Any:
    if isinstance(table, np.ndarray) or hasattr(table, "iloc"):
        return table
    return table.tocsr().data if is_sparse(table) else None
