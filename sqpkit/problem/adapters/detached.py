"""Finding outputs that automatic differentiation takes for constants, as their graph was cut."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sqpkit.errors import ProblemError
from sqpkit.linalg.arrays import EPSILON, Array, Matrix
from sqpkit.linalg.lanczos import generic_vector


class GraphCheck:
    """Watches the rows of a Jacobian until each has been nonzero once. ``what`` formats a row's name."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._unproven: NDArray[np.bool_] | bool = True
        self.passed = False

    def test(
        self, x: Array, here: Matrix, values: Callable[[Array], Array], jacobian: Callable[[Array], Matrix]
    ) -> None:
        """Raise if a row's derivative is zero at and around ``x`` while its value changes on both sides.

        A stationary point or a kink has a derivative beside it, and a plateau does not change.
        """
        self._unproven = zero = _zero_rows(here) & self._unproven
        self.passed = not zero.any()
        if self.passed:
            return
        step = EPSILON**0.5 * np.maximum(np.abs(x), 1.0) * generic_vector(len(x))
        centre = values(x)
        for side in (x - step, x + step):
            zero = zero & (np.abs(values(side) - centre) > 0)
            if zero.any():
                zero = zero & _zero_rows(jacobian(side))
        if zero.any():
            raise ProblemError(
                f"{self._what.format(np.argmax(zero))} changes with x, but its derivative is zero: "
                "the graph is detached. Do not pass x through .detach(), .data, .item(), .numpy(), "
                "torch.tensor([...]), no_grad or stop_gradient; join results with stack"
            )


def _zero_rows(jacobian: Matrix) -> NDArray[np.bool_]:
    return np.asarray(abs(jacobian).sum(axis=1) == 0).ravel()
