"""What the certificate tells the user."""

from __future__ import annotations

import math

from sqpkit_plugins.stopping.criteria import Criterion
from sqpkit_plugins.stopping.demands import Demand


def rounded_up(bound: float) -> float:
    """The least number of two digits that is no smaller."""
    if not 0 < bound < math.inf:
        return bound
    unit = 10.0 ** (math.floor(math.log10(bound)) - 1)
    return max(bound, float(f"{math.ceil(bound / unit) * unit:.2g}"))


def name(criterion: Criterion, demand: Demand) -> str:
    return f"tol = {criterion.level:g}" if criterion is demand.residual else f"rtol = {demand.rtol:g}"


def sureness(confidence: float, draws: float) -> str:
    # The rule of three: n samples miss an event of probability 3 / n one time in twenty.
    rarest = float(f"{draws / -math.log(1 - confidence):.2g}")
    return f" with {100 * confidence:g}% confidence (but for events rarer than 1 in {rarest:,.0f})"


def residual(bound: float, sure: str, tol: float | None) -> str:
    return f"The KKT residual is at most {bound:.3g}{sure}{'' if tol is None else f', within tol = {tol:g}'}."


def gap(bound: float, decrease: float, rtol: float | None) -> str:
    text = f"The objective is at most {bound:.2g} above the local minimum"
    if rtol is None:
        return f"{text}."
    if bound <= rtol * decrease:
        return f"{text}, within rtol = {rtol:g} of its change of {decrease:.3g}."
    return f"{text}; from so good a start, rtol = {rtol:g} refers to the noise or to rounding."


def settled(wanted: float, certified: float, cause: str) -> str:
    reason = "At this noise the default budget" if cause == "noise" else cause.capitalize()
    return f"{reason} does not allow the default tol = {wanted:g}, so tol = {certified:g} is certified."


def unfinished(left: float, decrease: float) -> str:
    return (
        f"But the model shows about {left:.2g} still to gain, beside {decrease:.2g} gained so far: "
        "tol is loose in these units. Lower it, leave it out, or give rtol."
    )


def too_fine(floor: float, *, declared: bool) -> str:
    return (
        f"The gradient has an error of about {floor:.2g} from "
        f"{'irreducible noise' if declared else 'differencing values'}, which sampling cannot remove. "
        f"Raise tol above {3 * floor:.1g}, or give a more accurate gradient."
    )
