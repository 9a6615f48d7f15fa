"""What is known of a large Hessian's entries: all that a sparse factorisation can use."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array, Matrix
from sqpkit.linalg.compressed import scaled


class Terms(NamedTuple):
    """``diag(diagonal) + matrix + vectors.T @ diag(signs) @ vectors``."""

    diagonal: Array
    matrix: Matrix | None = None
    """Compressed rows. It may be smaller than the whole, and then is its leading block."""
    vectors: Array | None = None
    signs: Array | None = None
    exact: bool = True
    """Whether this is the Hessian itself; otherwise it can only precondition."""

    def plus(self, other: Terms) -> Terms:
        """The terms of the sum."""
        matrices = [term.matrix for term in (self, other) if term.matrix is not None]
        if len({matrix.shape for matrix in matrices}) > 1:
            matrices = [matrix.copy() for matrix in matrices]
            for matrix in matrices:
                matrix.resize((len(self.diagonal),) * 2)
        return Terms(
            self.diagonal + other.diagonal,
            sum(matrices[1:], matrices[0]) if matrices else None,
            _stacked(self.vectors, other.vectors),
            _stacked(self.signs, other.signs),
            self.exact and other.exact,
        )

    def without_couplings(self) -> Terms:
        """A preconditioner that keeps only the matrix's diagonal."""
        diagonal = self.diagonal.copy()
        if self.matrix is not None:
            diagonal[: self.matrix.shape[0]] += np.abs(self.matrix.diagonal())
        return Terms(diagonal, None, self.vectors, self.signs, exact=False)

    def lifted(self, kept: NDArray[np.bool_], scale: Array, diagonal: Array) -> Terms:
        """The ``kept`` lines, scaled on both sides, plus a diagonal that may go on beyond them."""
        matrix, vectors, diagonal = self.matrix, self.vectors, diagonal.copy()
        diagonal[: len(scale)] += self.diagonal[kept] * scale**2
        if matrix is not None:
            matrix = matrix if kept.all() else matrix[kept][:, kept]
            matrix = scaled(matrix, scale[: matrix.shape[0]], scale)
        if vectors is not None:
            vectors = np.pad(vectors[:, kept] * scale, ((0, 0), (0, len(diagonal) - len(scale))))
        return Terms(diagonal, matrix, vectors, self.signs, self.exact)


def _stacked(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else np.concatenate([first, second])
