"""Independent samples of the gradient of an objective that has only values, for the certificate."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, Point, Run, State
from sqpkit_plugins.estimation.differences.exact import (
    NARROWEST,
    WIDEST,
    ExactDifferences,
    gradient_error,
    refuse_too_many_variables,
)
from sqpkit_plugins.estimation.differences.lines import Slopes
from sqpkit_plugins.estimation.pool import Stream
from sqpkit_plugins.estimation.regression.feasible import dense_jacobian
from sqpkit_plugins.estimation.regression.model import LatestModel
from sqpkit_plugins.estimation.regression.region import tangent_basis, typical_sizes

Indices = NDArray[np.intp]

_BIAS_SHARE = 0.3
"""The share of tol that truncation may take, and roughness too."""
_LEVELS = 3
_WITHOUT_A_MODEL = 0.02
"""The narrowest spacing, as a share of a variable's size, unless a regression has shown a better one."""
_WITH_A_MODEL = 0.5
"""The same, as a share of the region. That suits a cubic, and these formulas are exact for a quartic."""
_CLEARLY = 2.5
"""Standard errors by which a truncation error must be too large before the spacing narrows."""
_NARROWER, _WIDER = (0.1, 0.7), 2.0
_OF_THE_REST, _OF_THE_SPENT = 0.25, 2.0
"""A test may take this share of what is left of the budget, or this multiple of the calls so far."""
_ACROSS, _ACROSS_SHARE = 0.05, 0.02
"""For the multipliers of the equalities: the spacing, and their share of the calls so far."""


class DifferencedSamples:
    """Opens streams whose samples have shape (d, 2): a gradient, and its truncation error.

    Noisy values are differenced only along the equalities, which is all that the residual depends on.
    """

    def __init__(self, run: Run) -> None:
        refuse_too_many_variables(run)
        self._run, self._factor, self._narrowed = run, 1.0, False
        self._share = math.inf
        """The latest stream's largest spacing, as a share of the variables' sizes."""
        self.calls = 2 * _LEVELS * run.dimension
        """What one sample of the latest stream costs."""

    @property
    def draws(self) -> int:
        """How many independent draws of the noise one sample holds."""
        return 1 if "problem:paired" in self._run.features else self.calls

    @property
    def spendable(self) -> float:
        """The calls that a test may take. The model gains nothing from them, so a young run has few."""
        sampler = self._run.sampler
        return min(sampler.remaining, max(_OF_THE_REST * sampler.remaining, _OF_THE_SPENT * sampler.spent))

    def stream(self, state: State) -> Stream:
        if self.exact(state):
            known = self._exact_stream(state)
            # Those calls may have been the first to show noise.
            if self.exact(state):
                return known
        point = state.point
        free, directions, _ = _reduced_directions(point, self._run)
        if not len(free):
            return _Known(np.zeros((len(point.x), 2)))
        spacing = self._spacing(state, directions)
        slopes = Slopes(self._run, point.x, spacing, _LEVELS, directions)
        self.calls, self._share = (
            slopes.calls,
            np.max(spacing / typical_sizes(point, self._run.bounds)[free]),
        )
        return _Placed(slopes, free, len(point.x))

    def revise(self, state: State, truncation: float, error: float) -> bool:
        """Change the spacing in view of a truncation that is known to within ``error``. True if it changed.

        It narrows if that is clearly too large. Until then it widens while independent noise hides it.
        """
        if self.exact(state):
            return False
        allowed = max(_BIAS_SHARE * state.target, self.floor(state))
        if truncation - _CLEARLY * error > allowed:
            return self.narrow(float(np.clip(math.sqrt(allowed / truncation / 2), *_NARROWER)))
        hidden = (
            truncation <= _CLEARLY * error
            and 2 * error > allowed
            and "problem:paired" not in self._run.features
        )
        if widen := hidden and not self._narrowed and _WIDER * self._share <= WIDEST:
            self._factor *= _WIDER
        return widen

    def narrow(self, factor: float = _NARROWER[0]) -> bool:
        """Narrow the spacing, as when the stencil has left the objective's domain. False at the limit."""
        self._factor, self._narrowed = factor * self._factor, True
        return self._factor > NARROWEST

    def floor(self, state: State) -> float:
        """The gradient's error that no sample size removes: rounding, and declared irreducible noise."""
        exact = ExactDifferences(self._run, state)
        error = exact.value_error(state.value) - exact.record.roughness
        if self.exact(state):
            return gradient_error(error, exact.spacing(state.x))
        axes = np.eye(len(state.x))[typical_sizes(state.point, self._run.bounds) > 0]
        return gradient_error(error, self._spacing(state, axes))

    def completed(self, state: State, gradient: Array) -> Array:
        """The gradient with its part across the equalities, which decides only their multipliers."""
        run, point = self._run, state.point
        _, _, basic = _reduced_directions(point, run)
        if not len(basic) or (self.exact(state) and not state.record(LatestModel).in_use):
            return gradient
        axes = np.eye(len(point.x))[basic]
        rows = dense_jacobian(point, point.x)[point.constraints.lower == point.constraints.upper]
        # A simulator may refuse any point off its equalities, in any way. The result stands without these.
        with contextlib.suppress(Exception):
            slopes = Slopes(run, point.x, _ACROSS * typical_sizes(point, run.bounds)[basic], 1, axes)
            size = max(1, min(_ACROSS_SHARE * run.sampler.spent, run.sampler.remaining) // slopes.calls)
            missing = slopes.take(int(size))[0, :, 0] - gradient[basic]
            return gradient + np.linalg.lstsq(rows[:, basic].T, missing)[0] @ rows
        return gradient

    def exact(self, state: State) -> bool:
        """Whether one sample is the answer."""
        remaining = self._run.sampler.values(state.x).remaining
        return remaining == 0 or (remaining < math.inf and not state.record(LatestModel).in_use)

    def _exact_stream(self, state: State) -> Stream:
        exact, point, tol = ExactDifferences(self._run, state), state.point, state.target
        if not exact.record.roughness:
            found = exact.checked(point, 0.0, _BIAS_SHARE * tol)
            if point.kkt(found.gradient) <= tol and "problem:finite" not in self._run.features:
                exact.probe_flat(point.x, found.gradient)
        if exact.record.roughness:
            found = exact.fitted(point, _BIAS_SHARE * tol)
            # Roughness is a bias that cannot be told from truncation, in every entry.
            rough = gradient_error(exact.record.roughness, exact.spacing(point.x)) / math.sqrt(len(point.x))
            found = found._replace(bias=found.bias + np.copysign(rough, found.bias))
        return _Known(np.column_stack([found.gradient, found.bias]))

    def _spacing(self, state: State, directions: Array) -> Array:
        sizes = typical_sizes(state.point, self._run.bounds)
        if (model := state.record(LatestModel).model) is None:
            lengths = np.linalg.norm(directions[:, sizes > 0] / sizes[sizes > 0], axis=1) / _WITHOUT_A_MODEL
        else:
            lengths = np.linalg.norm(directions @ model.region.whitening, axis=1) / _WITH_A_MODEL
        return self._factor / lengths


def _reduced_directions(point: Point, run: Run) -> tuple[Indices, Array, Indices]:
    """The nonbasic variables, a direction for each along the equalities, and the basic variables.

    A direction moves its own variable by 1, and else only basic ones, which are chosen far from their bounds.
    So the derivatives along them are the reduced gradient (Nocedal and Wright, section 15.3).
    """
    from scipy.linalg import qr

    x, box = point.x, run.bounds
    sizes = typical_sizes(point, box)
    movable, jacobian = np.flatnonzero(sizes > 0), dense_jacobian(point, x)
    rank = len(movable) - tangent_basis(point, jacobian, np.diag(sizes)[:, movable]).shape[1]
    if not rank:
        return movable, np.eye(len(x))[movable], movable[:0]
    rows = jacobian[point.constraints.lower == point.constraints.upper]
    room = np.minimum(sizes, np.minimum(x - box.lower, box.upper - x))
    order = movable[qr((rows * room)[:, movable], mode="r", pivoting=True)[1]]
    basic, free = order[:rank], order[rank:]
    directions = np.eye(len(x))[free]
    directions[:, basic] = -np.linalg.lstsq(rows[:, basic], rows[:, free])[0].T
    return free, directions, basic


class _Placed:
    """Derivatives along the reduced directions, as gradients that are zero in the other variables."""

    def __init__(self, slopes: Slopes, free: Indices, dimension: int) -> None:
        self._slopes, self._free, self._dimension = slopes, free, dimension

    @property
    def remaining(self) -> float:
        return self._slopes.remaining

    def take(self, size: int, count: int = 1) -> Array:
        samples = np.zeros((count, self._dimension, 2))
        samples[:, self._free] = self._slopes.take(size, count)
        return samples


class _Known:
    """A stream whose exact answer has been paid for."""

    def __init__(self, answer: Array) -> None:
        self._answer, self.remaining = answer, 0.0

    def take(self, size: int, count: int = 1) -> Array:
        return np.repeat(self._answer[None], count, axis=0)
