"""Batches in the forms users give them: arrays, sparse matrices, pandas objects, and containers of these."""

from __future__ import annotations

import contextlib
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
    if isinstance(table, list | range) and not isinstance(rows, slice):
        return [table[row] for row in rows]
    return getattr(table, "iloc", table)[rows]


def rows_of(batch: Any, rows: Any, size: int) -> Any:
    """The samples at these positions or in this slice, of a batch of ``size``. One sample needs no form."""
    return batch if size == 1 else each(batch, lambda table: select(table, rows))


def has_rows(batch: Any, size: int) -> bool | None:
    """Whether each table has a row for each of ``size`` samples; None if its columns might be the samples."""
    shapes = [(len(t),) if isinstance(t, list | range) else getattr(t, "shape", ()) for t in tables(batch)]
    if any(shape[:1] != (size,) for shape in shapes):
        return False
    return None if size == 1 or any(size in shape[1:] for shape in shapes) else True


def holds_nan(batch: Any) -> bool:
    """Whether a batch's own numbers include NaN or infinity."""
    for table in tables(batch):
        if hasattr(table, "select_dtypes"):
            table = table.select_dtypes("number").to_numpy(float, na_value=np.nan)
        with contextlib.suppress(TypeError, ValueError):
            if not np.isfinite(np.asarray(table.tocsr().data if is_sparse(table) else table)).all():
                return True
    return False


def restore(batch: Any, copy: Any) -> None:
    """Write a copy's arrays back into a batch that has been written over."""
    for table, saved in zip(tables(batch), tables(copy), strict=True):
        if isinstance(table, np.ndarray) and not _equal(table, saved):
            table[...] = saved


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
