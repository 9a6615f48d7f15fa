"""What a run must reach under rtol, or with no tolerance given. See docs/using/tolerances.md."""

from __future__ import annotations

import math

import numpy as np

from sqpkit import Status
from sqpkit.plugin import Array, Run, State
from sqpkit_plugins.estimation.differences.exact import Spacing
from sqpkit_plugins.stopping.criteria import Gap
from sqpkit_plugins.stopping.gap import EPSILON, rounding, sizes_of

BUDGETS = (Status.MAX_SAMPLES, Status.MAX_TIME, Status.MAX_ITER)
_AIMED, _ROUNDED, _NOISY = 1e-12, 1e-6, 1e-3
"""The default rtol. Exact steps go on to the first, which leaves six digits of x. The second is accepted once
they gain no more, or if each takes a pass through a finite sum. The third is accepted where noise holds the
run back, as each further digit costs ten times the samples."""
_DEFAULT_VIOLATION = 1e-9
"""By default a row may be violated by its rtol of its size, but by no more than `_ROUNDED` and no less than
this. What the violation does to the objective is part of the gap."""
_LEAST_LOCAL = 1e-4
"""With `_AIMED`, this share of the decrease is about the rounding error of the first value."""
_CUT_SHORT, _TRUSTED_AFTER = 1e-5, 10
"""The default rtol of an exact run that a budget ends, if its model has held for so many iterations."""
_RISEN = 10.0
"""An estimate of the gap that has grown by this factor starts the count of idle iterations afresh."""
_FIT = 10
"""The default takes a noisy start to be no nearer than a fit to this many samples, or to one a variable."""
_OPTIMAL, _FROM_OPTIMAL = 0.01, 0.1
"""Under a given rtol, a start within the first share of that fit's gap is optimal, and the second share is
taken for its decrease. Otherwise no sample size would do."""
_VALUES_SHARE, _GROUPS = 0.05, 16
"""The decrease is measured on this share of the samples spent, again whenever those have doubled."""
_NOISE_LIMITED = 3.0
"""Noise holds a run back while its estimate is within this many standard errors of zero."""
_MARGIN = 30.0
"""Until then a given rtol is divided by this. In a curved valley a model sees only one step's gain: on
Rosenbrock's function a twelfth of the gap. Where the model is right, the margin costs one Newton step."""
_PASSES = 20
"""A budget for this many passes through a finite sum pays for an exact solution."""
_ROUNDINGS = 8
_MOVED = 0.1
"""The sizes of the rows are computed again once a variable has moved by this share of its size."""


class Stagnation:
    """Counts the iterations since a figure last halved."""

    def __init__(self) -> None:
        self._best, self._since = math.inf, 0

    def see(self, figure: float, iteration: int) -> int:
        if figure < self._best / 2:
            self._best, self._since = figure, iteration
        return iteration - self._since


class Goal:
    """The gap and the violations that rtol allows, as shares of the scales that the run has shown."""

    def __init__(self, run: Run, *, biased: bool) -> None:
        self._run, self._biased, self._stagnation = run, biased, Stagnation()
        self.decrease = 0.0
        """``f(x0) - f(x)``, summed over the steps."""
        self._last: tuple[Array, Array] | None = None
        self._measured_at, self._refuted_at, self._risen_at = 0, -math.inf, -math.inf
        self._promised = 0.0, 0.0
        """The decrease, and the estimate of the gap, when that last halved."""
        self._rows: tuple[Array, Array] | None = None

    def observe(self, state: State) -> None:
        """Add the step that led here to the decrease; by the trapezoid rule if nobody measured it."""
        if self._last is None:
            self.decrease, self._start = state.earlier_decrease, state.x
        elif state.verdict is not None and state.verdict.accepted:
            (x, gradient), measured = self._last, state.verdict.difference
            self.decrease -= float(
                measured.value if measured else (gradient + state.gradient.value) @ (state.x - x) / 2
            )
        self._last = state.x, state.gradient.value

    def measure_decrease(self, state: State) -> None:
        """Correct the sum by sampled values. It runs high, as each step counts its own noise as a gain."""
        sampler = self._run.sampler
        size = max(1, int(_VALUES_SHARE * sampler.spent / (2 * _GROUPS)))
        if sampler.spent < 2 * self._measured_at or 8 * size * _GROUPS > sampler.remaining:
            return
        self._measured_at, draws = sampler.spent, sampler.differences(state.x, self._start, common=True)
        if size * _GROUPS >= draws.remaining:
            mean, error = float(draws.mean(draws.population)), 0.0
        else:
            means = draws.take(size, _GROUPS)
            mean, error = float(means.mean()), float(means.std(ddof=1)) / math.sqrt(_GROUPS)
        if error < abs(self.decrease):
            self.decrease = mean + state.earlier_decrease

    def allowance(self, state: State, gap: Gap, ended: Status | None) -> tuple[float, float]:
        """The rtol that applies, and the gap that it allows: no less than the objective's rounding error."""
        limited = ended is not None or not gap.estimate > _NOISE_LIMITED * (gap.error + gap.floor)
        scale = abs(self.decrease) + gap.estimate**2 / 2
        # One sample's gap, trace(inv(H) S) / 2 for the covariance S. A fit to n samples leaves 1 / n of it.
        noise = gap.error**2 * state.gradient.samples / 2 if gap.error > 0 else 0.0
        fit = noise / max(_FIT, len(state.slope) - len(state.point.c))
        if (rtol := self._run.rtol) is None:
            rtol, scale = self._default(state, gap, scale, ended, limited=limited)
            scale = max(scale, fit)
        else:
            scale = _FROM_OPTIMAL * fit if abs(self.decrease) < _OPTIMAL * fit else max(scale, _OPTIMAL * fit)
            scale /= 1.0 if limited else _MARGIN
        lost = rounding(state, gap.model.hessian, self._run.sampler.precision)
        # A start that differences cannot tell from the minimum is as good as it.
        blurred = (_NOISE_LIMITED * gap.floor) ** 2 if gap.error == 0 and not self._biased else 0.0
        return rtol, max(rtol * scale, _ROUNDINGS * lost, blurred if abs(self.decrease) <= blurred else 0.0)

    def _default(
        self, state: State, gap: Gap, decrease: float, ended: Status | None, *, limited: bool
    ) -> tuple[float, float]:
        """The default rtol for the way the run is going, and what it is a share of."""
        run, finite = self._run, "problem:finite" in self._run.features
        # From a far start a share of the decrease says little.
        local = min(decrease, abs(np.nan_to_num(state.value)) + _LEAST_LOCAL * decrease)
        if state.gradient.error != 0 or state.gradient.cumulative:
            if (
                not finite
                and "problem:gradient" not in run.features
                and not run.sampler.values(state.x).remaining
            ):
                roughness = state.record(Spacing).roughness
                # A fit through a deterministic function's scatter can get as close as that scatter is large.
                return _ROUNDED, max(local, min(roughness / _ROUNDED, decrease))
            readable = finite and _PASSES * run.sampler.population <= run.sampler.remaining
            return (_NOISY, decrease) if limited and (ended or not readable) else (_ROUNDED, local)
        estimate = gap.gap(gap.estimate)
        if self.decrease - self._promised[0] > self._promised[1] > 0:
            # The steps have gained more than the model said was left, as they do along a curved valley.
            self._stagnation, self._refuted_at = Stagnation(), state.iteration
        elif estimate > _RISEN * self._promised[1] > 0:
            # So it was the model that had stalled, as a measured Hessian may show, and not the run.
            self._stagnation, self._risen_at = Stagnation(), state.iteration
        if not (idle := self._stagnation.see(estimate, state.iteration)):
            self._promised = self.decrease, estimate
        if ended is None:
            # Each iteration that gains nothing gives up one digit.
            return _ROUNDED if finite else min(_ROUNDED, _AIMED * 10.0 ** min(idle, 20)), local
        if state.iteration - self._refuted_at < _TRUSTED_AFTER:
            return _ROUNDED, min(local, abs(state.value))
        falling = ended in BUDGETS and state.iteration - self._risen_at >= _TRUSTED_AFTER
        return (_CUT_SHORT, decrease) if falling else (_ROUNDED, local)

    def excess_violation(self, state: State, rtol: float) -> float:
        """The largest violation of a row over ``rtol * sum(|J_ij x_j|)``, what moving x by rtol can mend."""
        point = state.point
        if not point.infeasibility:
            return 0.0
        rows, sizes = point.constraints, sizes_of(point)
        if self._rows is None or (np.abs(sizes - self._rows[0]) > _MOVED * sizes).any():
            self._rows = sizes, abs(rows.jacobian(point.x)) @ sizes
        values = rows.values(point.x)
        share = self._run.rtol or min(max(rtol, _DEFAULT_VIOLATION), _ROUNDED)
        allowed = share * self._rows[1] + _ROUNDINGS * EPSILON * (self._rows[1] + np.abs(values)) + 1e-150
        return float(np.max(np.abs(values - np.clip(values, rows.lower, rows.upper)) / allowed))
