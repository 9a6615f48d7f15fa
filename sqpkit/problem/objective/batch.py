"""Samples that an oracle can hold, and evaluate wherever and whenever it likes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature


class Batch(ABC):
    """Samples from `Sampler.draw` or `Sampler.rows`. Drawing is free; each evaluation counts ``len(batch)``.

    Where the problem gives "paired", every evaluation meets the same samples. Elsewhere each has new noise.
    """

    rows: NDArray[np.intp] | None = None
    """The positions of the samples in a finite sum's data; None for any other objective."""

    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size

    def value(self, x: Array) -> float:
        """The mean objective at ``x``."""
        return float(self._mean(0, x))

    def gradient(self, x: Array) -> Array:
        """The mean gradient at ``x``."""
        return self._mean(1, x)

    @abstractmethod
    def hessian(self, x: Array) -> Curvature:
        """The mean Hessian at ``x``. If it is matrix-free, each product is an evaluation."""

    def values(self, x: Array) -> Array:
        """Each sample's objective at ``x``, shape (n,)."""
        return self._each(0, x)

    def gradients(self, x: Array) -> Array:
        """Each sample's gradient at ``x``, shape (n, d)."""
        return self._each(1, x)

    @abstractmethod
    def _mean(self, order: Literal[0, 1], x: Array) -> Array:
        """In memory that does not grow with the batch."""

    @abstractmethod
    def _each(self, order: Literal[0, 1], x: Array) -> Array:
        """One result for each sample."""
