"""Synthetic noise that is a function of a sample, so that one batch can serve many points."""

from __future__ import annotations

from typing import Any, Protocol

import attrs
import numpy as np

from sqpkit.linalg.arrays import Array
from sqpkit.linalg.curvature import Curvature
from sqpkit.problem.objective.forms import Expectation
from sqpkit.problem.objective.synthetic_noise import Law


class Exact(Protocol):
    """The objective without noise."""

    def value(self, x: Array) -> float: ...
    def gradient(self, x: Array) -> Array: ...
    def hessian(self, x: Array) -> Curvature: ...


@attrs.frozen(eq=False)
class PairedNoise:
    """``F(x; a, b, c) = f(x) + a + b.u + c.(1 - cos u)`` with ``u = x - centre``.

    Each entry of a, b and c is an independent draw of the law, times the scale. The c term makes the noise in
    the gradient vary with x, so that pairing does not cancel it all, yet stays bounded.
    """

    truth: Exact
    law: Law
    scale: float
    centre: Array

    def objective(self, traits: frozenset[str], *, dense: bool) -> Expectation:
        """The noisy objective, with the derivatives that these traits name."""
        grad = self.gradients if "gradient" in traits else None
        hess = self.hessians if "hessian" in traits and dense else None
        hessp = self.products if "hessian" in traits and not dense else None
        return Expectation(self.values, grad, hess, hessp, sampler=self.draw)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        draws = self.scale * self.law.mean(rng, 1, (size, 1 + 2 * len(self.centre)))
        return draws[:, 0], draws[:, 1::2], draws[:, 2::2]

    def values(self, x: Array, batch: Any) -> Array:
        a, b, c = batch
        return self.truth.value(x) + a + b @ (x - self.centre) + c @ (1 - np.cos(x - self.centre))

    def gradients(self, x: Array, batch: Any) -> Array:
        return self.truth.gradient(x) + batch[1] + batch[2] * np.sin(x - self.centre)

    def hessians(self, x: Array, batch: Any) -> Array:
        return self.truth.hessian(x).dense() + np.diag(batch[2].mean(axis=0) * np.cos(x - self.centre))

    def products(self, x: Array, vector: Array, batch: Any) -> Array:
        return self.truth.hessian(x) @ vector + batch[2] * (np.cos(x - self.centre) * vector)
