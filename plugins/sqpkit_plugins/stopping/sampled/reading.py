"""New samples of the objective and the sampled rows at one point, and the bounds that they give."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sqpkit.plugin import Array, ConstraintSampler, norm
from sqpkit_plugins.estimation.joint.margins import skew_allowance
from sqpkit_plugins.estimation.joint.running import spread
from sqpkit_plugins.estimation.joint.track import Track

GROUPS = 32


def t_quantile(risk: float) -> float:
    """What Student's t of the groups exceeds with this probability."""
    from scipy.special import stdtrit

    return -float(stdtrit(GROUPS - 1, risk))


class Stream:
    """The values (order 0) or the gradients of one source, as `GROUPS` means that grow alike."""

    def __init__(self, track: Track, order: int, x: Array, *, exact: bool) -> None:
        self.track, self.order, self._x, self.exact = track, order, x, exact
        source = track.source
        self.cost = source.cost(1 if order else 0, objective=bool(order)) * (
            2 if order and source.differenced else 1
        )
        """The evaluations of one sample."""
        self.size = 0
        """The samples in a group."""
        self.groups: Array = np.zeros(0)
        self.extra: Array = np.zeros(0)
        """Of values, the share in which a chance event holds; of gradients, the truncation error."""

    @property
    def samples(self) -> int:
        return GROUPS * self.size

    def grow(self, samples: float) -> None:
        """Hold at least this many samples, or the exact answer."""
        source = self.track.source
        if self.exact and not self.size:
            self.groups, self.extra = (np.repeat(part[None], GROUPS, axis=0) for part in self._read())
            self.size = 1
        if self.exact or samples <= self.samples:
            return
        more = math.ceil(max(samples - self.samples, source.least) / GROUPS)
        new, share = self._draw(more), more / (self.size + more)
        if self.size:
            new = self.groups + share * (new[0] - self.groups), self.extra + share * (new[1] - self.extra)
        (self.groups, self.extra), self.size = new, self.size + more

    def _draw(self, size: int) -> tuple[Array, Array]:
        source, x = self.track.source, self._x
        if not self.order:
            values, events = source.values_and_events([x], size, GROUPS, objective=False)
            return values[0], events[0]
        if source.differenced:
            return self.track.spacing.extrapolated(x, size, GROUPS)
        gradients = source.gradients([x], [x], size, GROUPS)[0]
        return gradients, np.zeros((GROUPS, len(source.outputs), 1))

    def _read(self) -> tuple[Array, Array]:
        track, rows = self.track, self.track.source.population
        if self.order and track.source.differenced:
            size = 1 if rows == math.inf else int(rows)
            gradient, bias = track.spacing.extrapolated(self._x, size, 1, exact=True)
            return gradient[0], bias[0]
        exact = track.read(self.order, self._x)
        return (exact, 0 * exact[:, :1]) if self.order else (exact[track.is_row], 0 * exact[track.is_row])


class Rows(NamedTuple):
    """The sampled rows at a point."""

    value: Array
    error: Array
    reach: Array
    """How far each true value may lie from its estimate, on either one side."""
    events: Array
    """For a chance constraint: in how many of ``trials`` samples its event held."""
    trials: Array

    @staticmethod
    def of(streams: list[Stream], size: int, risk: float) -> Rows:
        rows, quantile = Rows(*np.zeros((5, size))), t_quantile(risk)
        for stream in streams:
            if not stream.order:
                own, (mean, deviations) = stream.track.rows, spread(stream.groups)
                deviations = deviations * (not stream.exact)
                rows.value[own], rows.error[own] = mean, np.linalg.norm(deviations, axis=0)
                rows.reach[own] = (quantile + skew_allowance(deviations, quantile)) * rows.error[own]
                rows.events[own] = np.round(stream.extra.sum(axis=0) * stream.size)
                rows.trials[own] = stream.samples
        return rows

    def hold(self, sampler: ConstraintSampler, risk: float, tol: float) -> Array:
        """Whether each is shown to hold. A chance constraint takes Clopper and Pearson's exact test."""
        from scipy.special import bdtrc

        slack = tol * (sampler.lower == sampler.upper)
        held = (self.value - self.reach >= sampler.lower - slack) & (
            self.value + self.reach <= sampler.upper + slack
        )
        for row in np.flatnonzero(~np.isnan(sampler.probability)):
            held[row] = bdtrc(self.events[row] - 1, int(self.trials[row]), sampler.probability[row]) <= risk
        return held

    def reported(self, sampler: ConstraintSampler) -> tuple[Array, Array]:
        """The estimates and their standard errors, with a probability for each chance constraint."""
        mean, trials = np.isnan(sampler.probability), np.maximum(self.trials, 1)
        share = self.events / trials
        return np.where(mean, self.value, share), np.where(
            mean, self.error, np.sqrt(share * (1 - share) / trials)
        )


def row_residuals(sampler: ConstraintSampler, multipliers: Array, value: Array) -> tuple[Array, Array]:
    """Each row's entry of the residual, and its derivative in the row's value.

    An equality has its violation, and an inequality its multiplier times the distance to that limit.
    """
    slopes = np.where(sampler.lower == sampler.upper, 1.0, multipliers)
    limits = np.where(slopes > 0, sampler.upper, sampler.lower)
    return slopes * (value - np.where(slopes == 0, value, limits)), slopes


class Residual:
    """The KKT residual at multipliers of the sampled rows that were chosen before any of these samples.

    At fixed multipliers it is the norm of a vector that is linear in the means, and at least the least
    residual. Along the true vector's direction its error is a one-dimensional mean, so one t quantile serves,
    taken at the largest variance of any direction.
    """

    def __init__(
        self, streams: list[Stream], sampler: ConstraintSampler, x: Array, multipliers: Array
    ) -> None:
        weights, point = np.append(1.0, multipliers), sampler.exact_point(x)
        value = Rows.of(streams, len(multipliers), 0.5).value
        entries, slopes = row_residuals(sampler, multipliers, value)
        pulls = {s: spread(weights[s.track.outputs] @ s.groups) for s in streams if s.order}
        gradient = np.sum([mean for mean, _ in pulls.values()], axis=0)
        self.estimate = math.hypot(point.kkt(gradient), norm(entries))
        exposed = point.exposed(gradient, np.vstack([deviations for _, deviations in pulls.values()]))
        parts = dict(zip(pulls, np.split(exposed, len(pulls)), strict=True))
        parts |= {s: spread(s.groups)[1] * slopes[s.track.rows] for s in streams if not s.order}
        self.variances = np.array([0.0 if s.exact else np.sum(parts[s] ** 2) for s in streams])
        """What each stream adds to the squared error."""
        self.error = math.sqrt(self.variances.sum())
        # Streams are independent, so their groups can be matched in any way.
        blocks = [np.sum([parts[s] * (not s.exact) for s in pulls], axis=0)]
        joined = np.hstack(blocks + [parts[s] * (not s.exact) for s in streams if not s.order])
        values, vectors = np.linalg.eigh(joined @ joined.T)
        self.widest, self._widest_groups = math.sqrt(max(0.0, values[-1])), vectors[:, -1:]
        self.biases = {
            s: point.exposed(gradient, weights[s.track.outputs] @ s.extra)
            for s in pulls
            if s.track.source.differenced
        }
        """For each stream of differences, group means of its truncation error."""
        self.truncation = sum(norm(bias.mean(axis=0)) for bias in self.biases.values())

    def bound(self, risk: float) -> float:
        """What the true residual exceeds with probability ``risk``."""
        quantile = t_quantile(risk)
        quantile += float(skew_allowance(self._widest_groups, quantile)[0])
        return self.estimate + self.truncation + quantile * self.widest
