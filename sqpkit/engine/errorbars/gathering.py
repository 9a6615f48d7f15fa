"""Choosing, at the end of a run, the gradient and the Hessian that the error bars rest on."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from sqpkit.engine.component import Run, name_of
from sqpkit.engine.errorbars.bars import ErrorBars, Spread, sentences
from sqpkit.engine.errorbars.dense import Inconsistent, QuadraticModel, dense_spread
from sqpkit.engine.errorbars.large import LargeModel
from sqpkit.engine.errorbars.trail import Fit, Trail
from sqpkit.engine.method import Method
from sqpkit.engine.records import Ending, Estimate, Status
from sqpkit.engine.state import State
from sqpkit.engine.uncertainty import Uncertainty
from sqpkit.errors import PluginError
from sqpkit.linalg.arrays import Array, densify, norm
from sqpkit.linalg.curvature import Curvature

_FAR_SHARE = 0.9
"""Beyond this share of the mean square, the model's minimum is over three standard errors from x."""
_EXACT = "The objective is exact, so x has no sampling error; kkt_bound says how far it is from converged."
_FAR = "x is not at a solution: x_error is mostly the way to the model's minimum, which can be far off."
_LOOSE = "x_error is mostly the way that the tolerance leaves to the model's minimum, and not noise."
_NO_MINIMUM = "The run found no minimum, so x_error means little."
_SCALAR = "x_error is rough: the oracle gives only its error's size, taken to be alike in all entries."
_FROM_MODEL = "x_error is rough: it is as good as the method's model of the Hessian."
_FROM_TRAIL = "x_error is rough: it rests on a fit of the run's gradients to its iterates."
_UNMEASURED = "The method does not measure the Hessian, so x_error may be wrong by any factor."
_ROWS_LEFT_OUT = "On the large-scale path x_error leaves out the errors of sampled constraints' values."


def error_bars(method: Method, state: State, ending: Ending, trail: Trail) -> ErrorBars:
    """The error bars at ``state.x``. They take no samples, and no failure of theirs may cost the result."""
    if not hasattr(state, "tangent"):
        return ErrorBars.unknown(len(state.x), "the run ended before it had a model")
    try:
        return _error_bars(method, state, ending, functools.cache(trail.fit))
    except Exception as error:
        return ErrorBars.unknown(len(state.x), f"{type(error).__name__}: {error}")


def _error_bars(method: Method, state: State, ending: Ending, fit: Callable[[], Fit | None]) -> ErrorBars:
    run, size = method.oracle.run, len(state.x)
    if (known := _uncertainty(method, state.gradient, ending, fit)) is None:
        return ErrorBars.unknown(size, "the gradient's error was not measured")
    if bias := run.oracle.irreducible.norm(1, size):
        variances = np.zeros(size) if known.variances is None else known.variances
        known = attrs.evolve(known, variances=variances + bias**2 / size)
    if not _variance(known) and known.row_deviations is None and run.sampler.population == math.inf:
        return ErrorBars(Spread(np.zeros(size), _EXACT))
    if dense := "problem:dense" in run.features:
        hessian, doubt = _hessian(run, state, known, fit)
        compute = functools.partial(dense_spread, _quadratic_model(run, state, known, hessian))
    else:
        doubt = sentences(_model_doubt(run, state), "" if known.row_deviations is None else _ROWS_LEFT_OUT)
        compute = functools.partial(_beyond_the_budget, run, LargeModel(state, known))
    doubt = sentences(known.caveat, doubt)
    return ErrorBars(functools.partial(_annotated, compute, size, ending.status, doubt), dear=not dense)


def _uncertainty(
    method: Method, own: Estimate, ending: Ending, fit: Callable[[], Fit | None]
) -> Uncertainty | None:
    """The oracle's, or else the stopping rule's, or else what a scalar error or the trail shows."""
    size = len(own.value)
    if own.uncertainty is not None:
        return _checked(own.uncertainty(), size, f"oracle {name_of(method.oracle)!r}")
    found = fit() if math.isnan(own.error) else None
    rows = None if found is None else found.deviations / math.sqrt(max(1, own.samples))
    if ending.uncertainty is not None:
        error = own.error if rows is None else norm(rows.ravel())
        return _pooled(_checked(ending.uncertainty, size, "the stopping rule"), own.value, error)
    if own.error > 0:
        return Uncertainty(own.value, variances=np.full(size, own.error**2 / size), caveat=_SCALAR)
    if own.error == 0:
        return Uncertainty(own.value) if own.samples else None
    return None if rows is None else Uncertainty(own.value, rows, caveat=_FROM_TRAIL)


def _pooled(known: Uncertainty, gradient: Array, error: float) -> Uncertainty:
    """By inverse variances. Both sample one noise, so the one's covariance has the shape of the other's."""
    if not (error > 0 and _variance(known)):
        return known
    weight = error**2 / (error**2 + _variance(known))
    return attrs.evolve(
        known,
        gradient=gradient + weight * (known.gradient - gradient),
        deviations=None if known.deviations is None else known.deviations * math.sqrt(weight),
        variances=None if known.variances is None else known.variances * weight,
    )


def _hessian(run: Run, state: State, known: Uncertainty, fit: Callable[[], Fit | None]) -> tuple[Array, str]:
    """The Lagrangian's, and any doubt about it."""
    assert state.model is not None
    if known.hessian is not None:
        objective, doubt = Curvature.of(known.hessian), ""
    elif "hessian:measured" not in run.features and (found := fit()) is not None:
        objective, doubt = Curvature(found.hessian), _FROM_TRAIL
    else:
        return state.model.dense(), _model_doubt(run, state)
    return (objective + state.point.constraint_curvature(state.multipliers)).dense(), doubt


def _model_doubt(run: Run, state: State) -> str:
    """An oracle that remembers the run has tested the steps' model on it; any other may not have."""
    if state.gradient.uncertainty is not None and state.gradient.cumulative:
        return ""
    return _FROM_MODEL if "hessian:measured" in run.features else _UNMEASURED


def _variance(known: Uncertainty) -> float:
    """Of the gradient, summed over its entries."""
    rows, variances = known.deviations, known.variances
    total = 0.0 if rows is None else float(np.vdot(rows, rows))
    return total + (0.0 if variances is None else float(variances.sum()))


def _checked(known: Uncertainty, size: int, source: str) -> Uncertainty:
    if type(known) is not Uncertainty:
        raise PluginError(f"{source} gave {type(known).__name__}; expected an Uncertainty")
    for name, axes in ("gradient", 1), ("deviations", 2), ("flat", 2), ("variances", 1):
        array = getattr(known, name)
        if array is not None and not (
            np.ndim(array) == axes and np.shape(array)[-1] == size and np.isfinite(array).all()
        ):
            expected = f"({'k, ' * (axes - 1)}{size}{',' * (2 - axes)})"
            raise PluginError(
                f"the {name} of the Uncertainty of {source} must be finite, of shape {expected}"
            )
    return known


def _quadratic_model(run: Run, state: State, known: Uncertainty, hessian: Array) -> QuadraticModel:
    x, constraints = state.x, state.point.constraints
    values, size = constraints.values(x), len(x)
    rows = np.zeros((0, size)) if known.deviations is None else known.deviations
    own = np.zeros((len(rows), constraints.size)) if known.row_deviations is None else known.row_deviations
    errors = np.column_stack([rows, own])
    if known.variances is not None:
        errors = np.vstack([errors, np.sqrt(known.variances)[:, None] * np.eye(size, errors.shape[1])])
    return QuadraticModel(
        x,
        known.gradient,
        hessian,
        np.vstack([np.eye(size), densify(constraints.jacobian(x))]),
        np.concatenate([run.bounds.lower - x, constraints.lower - values]),
        np.concatenate([run.bounds.upper - x, constraints.upper - values]),
        errors,
        np.zeros((0, size)) if known.flat is None else known.flat,
    )


def _beyond_the_budget(run: Run, model: LargeModel) -> tuple[Spread, float]:
    """A Hessian that is given by products is evaluated anew, when the run and its limits have ended."""
    tally = run.sampler.tally
    tally.limit, tally.deadline, tally.listener = math.inf, None, None
    return model.spread()


def _annotated(compute: Callable[[], tuple[Spread, float]], size: int, status: Status, doubt: str) -> Spread:
    try:
        with np.errstate(all="ignore"):
            spread, share = compute()
    except Inconsistent:
        return ErrorBars.unknown(size, "no step from x meets the linearised constraints").spread
    except Exception as error:
        return ErrorBars.unknown(size, f"{type(error).__name__}: {error}").spread
    far = "" if share <= _FAR_SHARE else _LOOSE if status is Status.CONVERGED else _FAR
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        far = _NO_MINIMUM
    return spread._replace(note=sentences(far, spread.note, doubt))
