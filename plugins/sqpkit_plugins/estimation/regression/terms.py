"""The terms of the local polynomial."""

from __future__ import annotations

import itertools
import math

import numpy as np

from sqpkit.plugin import Array

_MOST_FOR_A_FULL_QUADRATIC = 30
_ALWAYS_A_FULL_CUBIC, _MOST_FOR_A_FULL_CUBIC = 4, 10
"""In 10 dimensions a cubic has about as many terms as a quadratic in 22."""
_CALLS_A_TERM = 6
"""Between those dimensions the mixed cubes wait for this many calls for each term of the cubic."""
STEPS_REMEMBERED = 12
SLOPES, BOWL, SQUARES, PRODUCTS, CUBES = range(5)
"""The kinds of terms, in their order."""


class Terms:
    """Monomials of degree 1 to 3 in z, in kinds whose coefficients have a common prior variance.

    The bowl ``|z|**2 / 2`` is the curvature that the region's shape expects, so squares and products need
    only correct it. Cubes keep the third derivatives out of the gradient. Without the mixed ones a bias
    remains, which matters only once many ``calls`` have made the standard error small.

    In more than `_MOST_FOR_A_FULL_QUADRATIC` dimensions the squares are those of the user's variables, the
    products are taken within the span of the latest steps, and there are no cubes. ``axes`` takes z to the
    variables, and ``steps`` has a step in z in each row.
    """

    def __init__(self, axes: Array, steps: Array, calls: float) -> None:
        self.dimension = size = axes.shape[1]
        self.full = size <= _MOST_FOR_A_FULL_QUADRATIC
        if self.full:
            self._squared = self._multiplied = np.eye(size)
        else:
            lengths = np.linalg.norm(axes, axis=1)
            self._squared = (axes[lengths > 0] / lengths[lengths > 0, None]).T
            self._multiplied = np.linalg.qr(steps.T)[0]
        self._pairs = np.triu_indices(self._multiplied.shape[1], int(self.full))
        triples = [(index,) * 3 for index in range(size if self.full else 0)]
        determined = calls >= _CALLS_A_TERM * math.comb(size + 3, 3)
        self.full_cubic = size <= (_MOST_FOR_A_FULL_CUBIC if determined else _ALWAYS_A_FULL_CUBIC)
        if self.full_cubic:
            triples = list(itertools.combinations_with_replacement(range(size), 3))
        self._triples = np.array(triples, int).reshape(-1, 3).T
        counts = [size, 1, self._squared.shape[1], len(self._pairs[0]), len(triples)]
        self.kinds = np.repeat(np.arange(len(counts)), counts)

    def __len__(self) -> int:
        return len(self.kinds)

    def at(self, z: Array) -> Array:
        """The terms' values, a row for each row of z."""
        forms, (i, j), (a, b, c) = z @ self._multiplied, self._pairs, self._triples
        squares, cubes = (z @ self._squared) ** 2 / 2, z[:, a] * z[:, b] * z[:, c]
        return np.column_stack([z, np.sum(z**2, axis=1) / 2, squares, forms[:, i] * forms[:, j], cubes])

    def hessian(self, coefficients: Array) -> Array:
        """The second derivatives at z = 0."""
        level, squares, products = (coefficients[self.kinds == kind] for kind in (BOWL, SQUARES, PRODUCTS))
        upper = np.zeros((self._multiplied.shape[1],) * 2)
        upper[self._pairs] = products
        mixed = self._multiplied @ (upper + upper.T) @ self._multiplied.T
        return level * np.eye(self.dimension) + (self._squared * squares) @ self._squared.T + mixed

    def variation(self, coefficients: Array) -> Array:
        """The mean of the Hessian's square over the unit sphere."""
        hessian = self.hessian(coefficients)
        if not self.full:
            return hessian @ hessian
        tensor = np.zeros((self.dimension,) * 3)
        for order in itertools.permutations(self._triples):
            np.add.at(tensor, order, coefficients[self.kinds == CUBES])
        unfolded = tensor.reshape(self.dimension, -1)
        return hessian @ hessian + unfolded @ unfolded.T / self.dimension

    def curvature_error(self, covariance: Array) -> float:
        """The standard error of the curvature along an axis of z, as a root mean square over the axes."""
        rows = self.at(np.eye(self.dimension)) * np.isin(self.kinds, (BOWL, SQUARES, PRODUCTS))
        return 2 * float(np.sqrt(np.mean(np.sum((rows @ covariance) * rows, axis=1))))
