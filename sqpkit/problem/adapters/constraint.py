"""A constraint function with its Jacobian, dense or sparse, and its weighted Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import Array, Matrix
from sqpkit.linalg.lanczos import generic_vector
from sqpkit.problem.adapters.detached import GraphCheck
from sqpkit.problem.adapters.libraries import Function, Library, check_precision

_LARGEST_DENSE_HESSIAN = 300
_MOST_ENTRIES = 5e7


class Differentiated:
    """The three functions of a SciPy ``NonlinearConstraint``."""

    def __init__(self, library: Library, fun: Function, sparsity: Any) -> None:
        transforms = library.transforms

        def rows(x: Any) -> Any:
            output = library.as_array(fun(x))
            check_precision(output, "the constraint")
            return output.reshape(-1)

        def pulled(x: Any, weights: Any) -> Any:
            return transforms.vjp(rows, x)[1](weights)[0]

        def pushed(x: Any, direction: Any) -> Any:
            return transforms.jvp(rows, (x,), (direction,))[1]

        self.values = library.compiled(rows)
        self._pulled = library.compiled(transforms.vmap(pulled, (None, 0)))
        self._pushed = library.compiled(transforms.vmap(pushed, (None, 0)))
        self._hessian = library.compiled(transforms.jacrev(pulled))
        self._product = library.compiled(transforms.grad(lambda x, weights, v: pulled(x, weights) @ v))
        self._pattern = None if sparsity is None else _Pattern(sparsity)
        self._shape: tuple[int, int] | None = None
        self._graph = GraphCheck("row {} of the constraint")

    def jacobian(self, x: Array) -> Matrix:
        jacobian = self._jacobian(x)
        if not self._graph.passed:
            self._graph.test(x, jacobian, self.values, self._jacobian)
        return jacobian

    def _jacobian(self, x: Array) -> Matrix:
        """By a reverse pass for each row, or with a pattern by a pass for each group of rows or columns."""
        if self._shape is None or self._shape[1] != len(x):
            self._shape = len(self.values(x)), len(x)
        count, size = self._shape
        if (pattern := self._pattern) is None:
            _check_size(count * max(count, size), "give its sparsity")
            return self._pulled(x, np.eye(count))
        if pattern.shape != self._shape:
            raise ProblemError(f"sparsity has the shape {pattern.shape}, but the Jacobian has {self._shape}")
        return pattern.filled((self._pulled if pattern.by_rows else self._pushed)(x, pattern.seeds))

    def hessian(self, x: Array, weights: Array) -> Any:
        """The rows' Hessians, weighted and summed: an array on a small problem, else an operator."""
        if len(x) <= _LARGEST_DENSE_HESSIAN:
            return self._hessian(x, weights)
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator((len(x),) * 2, lambda v: self._product(x, weights, v.ravel()), dtype=float)


class _Pattern:
    """Rows (or columns) that share no position are found together, in one pass (Curtis, Powell and Reid)."""

    def __init__(self, sparsity: Any) -> None:
        from scipy import sparse

        marks = sparse.csr_array(
            sparsity if sparse.issparse(sparsity) else np.atleast_2d(sparsity), copy=True
        )
        marks.sum_duplicates()
        self._marks, self.shape = marks, marks.shape
        entries, columns = marks.tocoo(), marks.T.tocsr()
        longest_row, longest_column = (int(np.diff(m.indptr).max(initial=0)) for m in (marks, columns))
        self.by_rows = longest_column <= longest_row
        advice = "pass its dense rows as a constraint of their own"
        _check_size(min(longest_row, longest_column) * max(self.shape), advice)
        groups = _groups(marks if self.by_rows else columns)
        self._line, self._place = (entries.row, entries.col) if self.by_rows else (entries.col, entries.row)
        self._group = groups[self._line]
        # The last seed takes in every line, which shows whether the pattern leaves an entry out.
        members = np.arange(groups.max(initial=0) + 1)[:, None] == groups
        self.seeds = np.vstack([members, generic_vector(len(groups))])

    def filled(self, passes: Array) -> Matrix:
        """The Jacobian whose products with `seeds` are ``passes``."""
        from scipy import sparse

        values = passes[self._group, self._place]
        implied = np.bincount(self._place, values * self.seeds[-1, self._line], minlength=passes.shape[1])
        if np.abs(implied - passes[-1]).max() > 1e-8 * np.abs(passes).max():
            raise ProblemError("the constraint's Jacobian has entries outside its sparsity; mark them too")
        return sparse.csr_array((values, self._marks.indices, self._marks.indptr), self.shape, copy=True)


def _groups(lines: Matrix) -> NDArray[np.intp]:
    """For each line, the first group in which none of its positions is taken."""
    taken, starts, places = [0] * lines.shape[1], lines.indptr.tolist(), lines.indices.tolist()
    groups = np.empty(lines.shape[0], dtype=np.intp)
    for line in range(len(groups)):
        own, barred = places[starts[line] : starts[line + 1]], 0
        for place in own:
            barred |= taken[place]
        lowest_free = ~barred & (barred + 1)
        for place in own:
            taken[place] |= lowest_free
        groups[line] = lowest_free.bit_length() - 1
    return groups


def _check_size(entries: int, advice: str) -> None:
    if entries > _MOST_ENTRIES:
        raise ProblemError(f"the constraint's Jacobian would take {entries:.1e} numbers to find; {advice}")
