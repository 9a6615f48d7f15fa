"""Quasi-Newton models that keep only their latest secant pairs (Nocedal and Wright, section 7.2)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from sqpkit.plugin import Array, Curvature, State, norm
from sqpkit_plugins.estimation.scales import FAR_OFF
from sqpkit_plugins.hessians.updates import damped

_LARGEST_MATRIX = 300
"""Up to this size the model is written out, as a dense subproblem solver would do anyway."""
_NEGLIGIBLE = 1e-12


class Pairs(ABC):
    """A multiple of the identity, updated with the latest ``memory`` steps and changes of gradient.

    The updates act on coordinates in the span of the pairs, so adding a pair and multiplying a vector
    each cost about ``memory * size`` operations.
    """

    def __init__(self, size: int, memory: int, scale: float = 1.0) -> None:
        self.curvature = Curvature.diagonal(np.full(size, scale), norm=scale)
        """The model. `add` replaces it; an earlier one stays valid."""
        self._memory, self._scale = memory, scale
        self._vectors = np.zeros((0, size))
        """Unit steps in the even rows, each followed by its change."""
        self._products = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._vectors) // 2

    def add(self, step: Array, change: Array) -> None:
        """Learn that the gradient changes by ``change`` along ``step``. A zero step teaches nothing."""
        length = norm(step)
        if not (length > 0 and math.isfinite(norm(change) / length)):
            return
        step = step / length
        change = self._admitted(step, change / length)
        dropped = 2 * (len(self) == self._memory)
        self._vectors = vectors = np.concatenate([self._vectors[dropped:], step[None], change[None]])
        products = np.empty((len(vectors), len(vectors)))
        products[:-2, :-2] = self._products[dropped:, dropped:]
        products[-2:] = products.T[-2:] = [vectors @ step, vectors @ change]
        self._products = products
        if (bend := products[-2, -1]) > 1e-8 * math.sqrt(products[-1, -1]):
            self._scale = self._rescaled(bend, products[-1, -1])
        self.curvature = self._model()

    def _model(self) -> Curvature:
        vectors, products, scale = self._vectors, self._products, self._scale
        core, units = np.zeros_like(products), np.eye(len(products))
        for row in range(0, len(products), 2):
            predicted = scale * units[row] + core @ products[row]
            core += self._update(products[row], predicted, units[row + 1])
        size = vectors.shape[1]
        if size <= _LARGEST_MATRIX:
            half = vectors.T @ (core / 2) @ vectors
            return Curvature(half + half.T + scale * np.eye(size))
        # The eigenvalues are the scale, and the scale plus those of the core in an orthonormal basis.
        lengths = np.sqrt(np.maximum(products.diagonal(), 1e-300))
        weights, axes = np.linalg.eigh(products / lengths / lengths[:, None])
        root = lengths[:, None] * axes * np.sqrt(np.maximum(weights, 0))
        bends, turns = np.linalg.eigh(root[:, -size:].T @ core @ root[:, -size:])
        largest = max(np.abs(scale + bends).max(), scale if size > len(bends) else 0)
        # Eigenvectors of the core in that basis, each as long as the root of its eigenvalue.
        kept = np.abs(bends) > _NEGLIGIBLE * np.abs(bends).max()
        mixtures = (core @ root[:, -size:] @ turns[:, kept] / np.sqrt(np.abs(bends[kept]))).T
        terms = (mixtures @ vectors, np.sign(bends[kept])) if kept.any() else ()
        return Curvature.diagonal(np.full(size, scale), *terms, norm=float(largest))

    def _admitted(self, step: Array, change: Array) -> Array:
        """The change to store for this unit step."""
        return change

    def _rescaled(self, bend: float, squared_change: float) -> float:
        """The curvature to assume in directions that no pair has explored."""
        return squared_change / bend

    @abstractmethod
    def _update(self, step: Array, predicted: Array, change: Array) -> Array | float:
        """One pair's term. ``step`` holds inner products with the stored vectors; the others, coordinates."""


class BFGSPairs(Pairs):
    """Limited-memory BFGS. Powell's damping (Nocedal and Wright, procedure 18.2) keeps it convex."""

    def _admitted(self, step: Array, change: Array) -> Array:
        bend = step.dot(change)
        if bend > 0 and not len(self):
            # The first scale is a guess, which must not overrule a measurement.
            return change
        return damped(step, change, self.curvature @ step)

    def _update(self, step: Array, predicted: Array, change: Array) -> Array | float:
        bend, expected = step.dot(change), step.dot(predicted)
        if min(bend, expected) <= 1e-14 * self._scale:
            return 0.0
        return change[:, None] * (change / bend) - predicted[:, None] * (predicted / expected)


class ScaledBFGS:
    """`BFGSPairs` in the run's working units, so that the identity it starts from suits the variables."""

    def __init__(self, size: int, memory: int) -> None:
        self._size, self._memory = size, memory
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self._pairs = BFGSPairs(size, memory)
        self._units: Array | float = 1.0

    def add(self, step: Array, change: Array) -> None:
        """One secant, in the user's variables."""
        self._secants.append((step, change))
        self._pairs.add(step / self._units, change * self._units)

    def model(self, state: State) -> Curvature:
        """In the user's variables. Before any secant, its Newton step is not much shorter than x."""
        units = state.point.units
        if units is not self._units or not len(self._pairs):
            guess = norm(state.gradient.value * units) / max(1.0, norm(state.x / units))
            scale = guess if 0 < guess < 1 / FAR_OFF else 1.0
            self._pairs, self._units = BFGSPairs(self._size, self._memory, scale), units
            for step, change in self._secants:
                self._pairs.add(step / units, change * units)
        curvature = self._pairs.curvature
        return curvature.scaled(1 / units) if isinstance(units, np.ndarray) else curvature


class SR1Pairs(Pairs):
    """Limited-memory symmetric rank-one updates, which can represent negative curvature."""

    def _update(self, step: Array, predicted: Array, change: Array) -> Array | float:
        miss = change - predicted
        denominator, squared = step.dot(miss), miss @ self._products @ miss
        # Lengths that come from inner products keep only half their digits.
        if squared <= 1e-13 * (change @ self._products @ change) or denominator**2 <= 1e-12 * squared:
            return 0.0
        return miss[:, None] * (miss / denominator)
