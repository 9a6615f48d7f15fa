"""The values and gradients of one source's outputs, followed from iterate to iterate."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqpkit.plugin import Array, Box, NonFinite, SampleSource, directional_pair, norm
from sqpkit_plugins.estimation.joint.running import RunningMean, spread
from sqpkit_plugins.estimation.joint.spacing import Spacing

_GROUPS = 16
_SURE = 3.5
"""Standard errors by which values must differ from the change that gradients imply, to overrule it."""
_NOISY_SECANT, _CLEAR_SECANT = 0.3, 0.1
"""A secant's interval doubles while its error is over the first share of it, and halves under the second."""
_THIRD_ORDER = 0.1
"""The share of a measured curvature that is doubted, where it was not measured along the step alone."""
_ROUNDINGS = 8
_RECENT = 0.4
"""The weight of the latest step in what is known of the noise of pairs."""

Saved = tuple[RunningMean, RunningMean]


class Move(NamedTuple):
    """What a step does to k outputs."""

    change: Array
    """For the acceptance test. Where values do not contradict it, this is ``(g + y / 2).s`` with the step's
    own gradients g, so that only the curvature is tested."""
    error: Array
    """The standard error of those that values decided; zero for the others."""
    values: Array
    """The best estimate of the change, and then its variance."""
    value_variance: Array
    gradients: Array | None = None
    """The change y of the gradients, and then its summed variances. An exact source measures it later."""
    gradient_variance: Array | None = None


def in_groups(source: SampleSource, samples: float, most: int = _GROUPS) -> tuple[int, int]:
    """The size and the count of at least two groups that hold about this many samples."""
    count = int(min(max(samples, source.least, 2), most))
    return max(1, int(samples // count), math.ceil(source.least / count)), count


class Track:
    """Carries the estimates along each step, on a batch at both its ends, and averages in new batches."""

    def __init__(self, source: SampleSource, box: Box) -> None:
        self.source, self.outputs, self._box = source, source.outputs, box
        self.is_row = source.outputs > 0
        self.rows: NDArray[np.intp] = source.outputs[self.is_row] - 1
        """The sampled rows among its outputs."""
        self.values = RunningMean(len(self.rows), 1)
        self.gradients = RunningMean(len(self.outputs), len(box.lower))
        self.spacing = Spacing(source, box)
        self.exact = False
        """Whether it is read exactly: an objective without noise, or whole passes over a finite sum."""
        self._reach = 0.0 if source.paired else math.inf
        self._passes: dict[tuple[int, bytes], Array] = {}
        self._next_review = 0.0
        self._pair_noise = np.zeros((2, len(self.outputs)))
        """The variance of one pair's change in values, and in gradients, over a step of length 1."""

    def saved(self) -> Saved:
        """The estimates as they are now, for `restore`."""
        return copy.copy(self.values), copy.copy(self.gradients)

    def restore(self, saved: Saved) -> None:
        self.values, self.gradients = saved

    def errors(self, weights: Array) -> Array:
        """Deviations of its share of a weighted sum of all outputs' gradients."""
        return weights[self.outputs] @ self.gradients.deviations

    def wear(self, step: Array | None, weights: Array, scales: Array) -> Array:
        """By what share one pair would raise the variance of the values and of the gradients, over a step.

        With n pairs it is 1 / n of that. Without ``step``, it is for a usual one of length 1. An error of a
        row's value counts only beyond its entry of ``scales``.
        """
        if self.exact or not self.source.paired:
            return np.zeros(2)
        values, gradients = self._pair_noise * (1.0 if step is None else step @ step)
        if step is not None:
            values = self._expected_variance(step)
        errors = np.maximum(self.values.error, scales[self.rows]) ** 2
        shares = np.divide(values[self.is_row], errors, out=np.zeros(len(errors)), where=errors > 0)
        squares = weights[self.outputs] ** 2
        total = squares @ self.gradients.error**2
        return np.array([shares.max(initial=0.0), squares @ gradients / total if total else 0.0])

    def _expected_variance(self, step: Array) -> Array:
        """Of one pair's change in values: that of the slopes along the step."""
        return np.sum((self.gradients.noise @ step) ** 2, axis=0)

    def read(self, order: int, x: Array) -> Array:
        """The exact values or gradients. The last few are remembered."""
        if (key := (order, x.tobytes())) not in self._passes:
            source = self.source
            size = 1 if source.population == math.inf else int(source.population)
            spacing = self.spacing.at(x, exact=True)
            means = source.gradients([x], [spacing], size, 1) if order else source.values([x], size, 1)
            self._passes = dict([*self._passes.items(), (key, means[0, 0])][-6:])
        return self._passes[key]

    def fill(self, x: Array, values: float, gradients: float) -> None:
        """Average in new batches of about these sizes at ``x``."""
        if self.exact:
            if len(self.rows):
                self.values.know(self.read(0, x)[self.is_row, None])
            self.gradients.know(self.read(1, x))
            return
        source = self.source
        if len(self.rows):
            size, count = in_groups(source, values)
            self.values.merge(source.values([x], size, count, objective=False)[0][..., None], size)
        size, count = in_groups(source, gradients)
        self.gradients.merge(source.gradients([x], [self.spacing.at(x)], size, count)[0], size)

    def review_spacing(self, x: Array, samples: float, weights: Array, least: float) -> None:
        """Each time the samples have doubled, keep the truncation under the error, or under ``least``."""
        size = self.gradients.size.min()
        if self.exact or not self.source.differenced or size < max(self._next_review, _GROUPS):
            return
        biases = weights @ self.spacing.extrapolated(x, *in_groups(self.source, samples / 2))[1]
        self._next_review = 2 * size
        if self.spacing.review(biases, max(least, norm((weights @ self.gradients.deviations).ravel()))):
            # What was averaged so far has that bias.
            self.gradients.move(0 * self.gradients.mean, self.gradients.error**2)
            self._next_review = 0.0

    def look(self, x: Array, y: Array, samples: tuple[float, float], weights: Array, longest: float) -> Move:
        """The move from ``x`` to ``y``, from this many samples of the values and of the gradients at each."""
        if self.exact:
            before, after = self.read(0, x), self.read(0, y)
            rounding = _ROUNDINGS * self.source.precision * np.abs(before)
            return Move(after - before, rounding, after - before, 0 * before)
        (size, count), step = in_groups(self.source, samples[0]), y - x
        before, after = self.source.values([x, y], size, count)
        measured, deviations = spread(after - before)
        variance = np.sum(deviations**2, axis=0)
        bends, bend_deviations, doubt = self._secant(x, y, samples[1], weights, longest)
        bend_variance = np.sum(bend_deviations**2, axis=(0, 2))
        if self.source.paired and step.any():
            pairs = np.array([[size * count], [math.prod(in_groups(self.source, samples[1]))]]) / (
                step @ step
            )
            self._pair_noise += _RECENT * (pairs * [variance, bend_variance] - self._pair_noise)
            # A few pairs may miss the rare samples that change most.
            slopes = 0.0 if self.source.differenced else self._expected_variance(step) / (size * count)
            variance = np.maximum(variance, np.maximum(slopes, self._pair_noise[0] / pairs[0] / 2))
            bend_variance = np.maximum(bend_variance, self._pair_noise[1] / pairs[1] / 2)
        implied = (self.gradients.mean + bends / 2) @ step
        implied_variance = np.sum((self.gradients.deviations @ step) ** 2, axis=0)
        implied_variance += np.sum((bend_deviations @ step) ** 2, axis=0) / 4
        overruled = (measured - implied) ** 2 > _SURE**2 * (variance + implied_variance)
        implied_variance += (_THIRD_ORDER * bends @ step) ** 2
        # The step was fitted to the gradients' errors, so what they imply is biased; a paired change is not.
        by_values = overruled | (variance <= implied_variance) | self.source.paired
        return Move(
            np.where(overruled, measured, implied),
            np.sqrt(variance) * overruled,
            np.where(by_values, measured, implied),
            np.where(by_values, variance, implied_variance),
            bends,
            bend_variance + doubt**2 * np.sum(bends**2, axis=1),
        )

    def advance(self, move: Move, y: Array) -> tuple[Array, Array]:
        """Carry the estimates to ``y``. Returns the gradients' change, and its error for each output."""
        if move.gradients is None or move.gradient_variance is None:
            change, variance = self.read(1, y) - self.gradients.mean, np.zeros(len(self.outputs))
        else:
            change, variance = move.gradients, move.gradient_variance
        self.values.move(move.values[self.is_row, None], move.value_variance[self.is_row])
        self.gradients.move(change, variance)
        return change, np.sqrt(variance)

    def _secant(
        self, x: Array, y: Array, samples: float, weights: Array, longest: float
    ) -> tuple[Array, Array, float]:
        """The gradients' change over the step, its deviations, and the share of it that may be bias.

        Over a short step it would be lost in noise, or miss the few samples with a kink there. So it is
        measured over a longer interval, and scaled down.
        """
        step, reach = y - x, min(self._reach, longest)
        if not (length := norm(step)):
            return 0 * self.gradients.mean, 0 * self.gradients.mean[None], 0.0
        ends, stretch = [x, y], 1.0
        if reach > 2 * length:
            first = self._box.clip(x - (reach / length - 1) / 2 * step)
            *ends, stretch = directional_pair(first, step, reach, self._box)
        try:
            means = self.source.gradients(ends, [self.spacing.at(x)] * 2, *in_groups(self.source, samples))
        except NonFinite:
            if stretch == 1:
                raise
            self._reach = 0.0
            return self._secant(x, y, samples, weights, longest)
        change, deviations = spread((means[1] - means[0]) / stretch)
        signal, noise = norm(weights @ change), norm((weights @ deviations).ravel())
        if noise > _NOISY_SECANT * signal or (not signal and self.gradients.variance.any()):
            self._reach = 2 * max(reach, length)
        elif noise < _CLEAR_SECANT * signal:
            self._reach = reach / 2
        if not self.source.paired:
            # Independent noise would pass for curvature (James and Stein's positive-part shrinkage).
            squares = np.maximum(np.sum(change**2, axis=1), 1e-300)
            change = (
                change * (1 - np.minimum(2 * np.sum(deviations**2, axis=(0, 2)), squares) / squares)[:, None]
            )
        return change, deviations, _THIRD_ORDER * (stretch != 1)
