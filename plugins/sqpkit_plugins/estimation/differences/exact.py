"""The gradient of a deterministic objective, or of a finite sum read whole."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit import ConfigError
from sqpkit.plugin import Array, NonFinite, Point, Run, State, norm
from sqpkit_plugins.estimation import roughness
from sqpkit_plugins.estimation.differences.lines import Slopes

WIDEST, NARROWEST = 0.1, 1e-9
"""The limits of the spacing, as shares of each variable's size."""
_MOST_VARIABLES = 2000
_FIRST, _WIDEST_FIRST = 0.03, 0.02
"""The first spacing over the root of tol: its truncation is 0.15 tol at a third derivative of 1000. It is no
narrower than that, since a deterministic function may still carry a simulator's numerical error."""
_ERROR_GAIN = 1.5
"""An error e in the values moves a difference at spacing h by at most this many e / h."""
_LEAST_NARROWING, _MOST_NARROWING = 0.7, 0.1
_PROBE_SPACING, _PROBE_GROWTH = 10, 5
"""The search for roughness starts at this multiple of the spacing, and widens while it finds one value."""


class Spacing:
    """The record of a run's spacing, which the oracle and the certificate share."""

    share = math.nan
    """Of each variable's size."""
    roughness = 0.0
    """The deviation of a deterministic objective's errors, once they have proved to matter."""


class Differenced(NamedTuple):
    gradient: Array
    bias: Array
    truncation: float
    """The formula's bias, as far as it can change the residual."""


def whole(run: Run) -> int:
    """The sample size of an exact value. It is 1 for a function, which may yet turn out to be noisy."""
    return int(run.sampler.population) if "problem:finite" in run.features else 1


def gradient_error(value_error: float, spacing: Array) -> float:
    """The most that an error in the values adds to the norm of their differences."""
    return _ERROR_GAIN * value_error * norm(1 / spacing)


def refuse_too_many_variables(run: Run) -> None:
    if run.dimension > _MOST_VARIABLES:
        raise ConfigError(
            f"the problem has {run.dimension} variables and no gradient; working from values is limited to "
            f"{_MOST_VARIABLES}. Give the objective's gradient (jac, or grad)."
        )


class ExactDifferences:
    """Central differences along the axes. The spacing narrows while its truncation error matters.

    If narrowing makes that error grow, the values are rough, and `Spacing.roughness` says how much.
    """

    def __init__(self, run: Run, state: State) -> None:
        self._run, self._state, self.record = run, state, state.record(Spacing)
        self.first_share = min(
            _WIDEST_FIRST, max(_FIRST * math.sqrt(run.tol), run.sampler.precision ** (1 / 3))
        )
        if math.isnan(self.record.share):
            self.record.share = self.first_share

    def spacing(self, x: Array) -> Array:
        return self.record.share * np.maximum(self._state.point.units, np.abs(x))

    def value(self, x: Array) -> float:
        return float(self._run.sampler.values(x).mean(whole(self._run)))

    def value_error(self, value: float) -> float:
        """The error of a value of this size that no repeated call removes."""
        run = self._run
        declared = max(run.irreducible.value, run.oracle.irreducible.value)
        return (
            declared
            + self.record.roughness
            + run.sampler.precision * (0.0 if math.isnan(value) else abs(value))
        )

    def floor(self, x: Array, value: float) -> float:
        """What that error does to the gradient."""
        return gradient_error(self.value_error(value), self.spacing(x))

    def fitted(self, point: Point, allowed: float) -> Differenced:
        """Of rough values, at the spacing that leaves an error of ``allowed``, if one is narrow enough."""
        record = self.record
        wanted = record.share * self.floor(point.x, math.nan) / allowed
        record.share = min(WIDEST, max(wanted, self._run.sampler.precision ** (1 / 3)))
        return self._within_domain(point, 2)

    def unchecked(self, point: Point) -> Differenced:
        """From 2d values, which do not show their truncation error."""
        return self._within_domain(point, 1)

    def checked(self, point: Point, relative: float, absolute: float) -> Differenced:
        """From 4d values, if possible with a truncation under ``absolute`` or ``relative * residual``."""
        record, x, value = self.record, point.x, self.value(point.x)
        best = self._within_domain(point, 2)
        while not record.roughness and record.share > NARROWEST:
            allowed = max(relative * point.kkt(best.gradient), absolute)
            if best.truncation <= max(allowed, self.floor(x, value)):
                break
            # The error goes as the square of the spacing; aim a little under what is allowed.
            factor = min(
                _LEAST_NARROWING,
                max(_MOST_NARROWING, _LEAST_NARROWING * math.sqrt(allowed / best.truncation)),
            )
            record.share *= factor
            narrower = self._within_domain(point, 2)
            if narrower.truncation >= best.truncation and (level := self._scatter(x, record.share)[0]):
                # A jump within the stencil also does that, but a narrower stencil is soon clear of it.
                record.roughness = level
            elif not narrower.gradient.any() and not narrower.truncation:
                # One flat step, beside the jump that the wider stencil met.
                record.roughness = best.truncation * record.share / factor
            best = narrower
        return best

    def probe_step(self, start: Array, end: Array) -> float:
        """The roughness between two points or, as they may lie on one flat step, across the stencil."""
        try:
            values = self._values(line := np.linspace(start, end, roughness.POINTS))
        except NonFinite:
            return 0.0
        return (
            roughness.roughness(values, self._run.sampler.precision, line)
            or self._scatter(start, self.record.share)[0]
        )

    def probe_flat(self, x: Array, gradient: Array) -> None:
        """Look further than the stencil, which may lie on one flat step of a count or of a rounded value.

        A kink nearby is rough too, but leaves the values above the tangent, and x a true minimum.
        """
        share = min(_PROBE_SPACING * self.record.share, WIDEST)
        while True:
            level, line, values = self._scatter(x, share)
            if np.ptp(values) or share >= WIDEST:
                break
            share = min(_PROBE_GROWTH * share, WIDEST)
        dip = -np.min(values - values[len(values) // 2] - (line - x) @ gradient)
        if not gradient.any():
            # Beside a flat step any lower value is enough.
            level = level or dip / len(values)
        if 0 < level < dip and dip > self._state.target * norm(line[0] - x):
            self.record.roughness = level

    def _scatter(self, x: Array, share: float) -> tuple[float, Array, Array]:
        """The roughness along a random line through x, with the line's points and values."""
        box, half = self._run.bounds, roughness.POINTS // 2
        reach = (
            half
            * share
            * np.maximum(self._state.point.units, np.abs(x))
            * self._run.rng.uniform(0.5, 1, len(x))
        )
        reach = np.minimum(reach, np.minimum(x - box.lower, box.upper - x))
        line = box.clip(
            x + np.outer(np.arange(-half, half + 1) / half, reach * self._run.rng.choice([-1, 1], len(x)))
        )
        try:
            values = self._values(line)
        except NonFinite:
            return 0.0, line, np.zeros(len(line))
        return roughness.roughness(values, self._run.sampler.precision, line), line, values

    def _values(self, points: Array) -> Array:
        return self._run.sampler.combination(0, list(points), np.eye(len(points)), common=True).mean(
            whole(self._run)
        )

    def _within_domain(self, point: Point, levels: int) -> Differenced:
        """A stencil may reach beyond the objective's domain although the point is inside."""
        record, before = self.record, self.record.share
        while True:
            try:
                gradient, bias = (
                    Slopes(self._run, point.x, self.spacing(point.x), levels).take(whole(self._run))[0].T
                )
            except NonFinite as error:
                if record.share <= NARROWEST:
                    record.share = before
                    raise NonFinite(
                        f"{error} beside x, however close; add bounds that keep x clear of that"
                    ) from None
                record.share *= _MOST_NARROWING
            else:
                return Differenced(
                    gradient, bias, norm(point.exposed(gradient, bias[None])[0]) if levels > 1 else 0.0
                )
