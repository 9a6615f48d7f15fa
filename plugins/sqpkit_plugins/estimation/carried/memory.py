"""What a filter has learnt, as arrays that a result can keep."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sqpkit.plugin import Array
from sqpkit_plugins.estimation.carried.curvature import Secant
from sqpkit_plugins.estimation.carried.kalman import Belief, Filter
from sqpkit_plugins.estimation.carried.noise import NoiseShape

_MOST_SECANT_ENTRIES = 2**16


def remembered(kalman: Filter, belief: Belief) -> dict[str, Array]:
    shape, size = kalman.shape, len(belief.gradient)
    secants = list(kalman.prior.secants)[::-1][: _MOST_SECANT_ENTRIES // size][::-1]
    return {
        "gradient": belief.gradient,
        "sizes": np.array([belief.size, belief.level, shape.freedom, shape.samples]),
        "shape": shape.matrix,
        "hits": shape.hits,
        "secants": np.array([secant[:3] for secant in secants]).reshape(-1, 3, size),
        "secant-samples": np.array([float(secant.samples) for secant in secants]),
    }


def recalled(memory: Mapping[str, Array]) -> tuple[Filter, Belief]:
    size, level, freedom, samples = memory["sizes"].tolist()
    kalman = Filter(NoiseShape(memory["shape"], memory["hits"].copy(), freedom, samples))
    kalman.prior.keep(len(memory["secants"]))
    for (step, measured, change), count in zip(memory["secants"], memory["secant-samples"], strict=True):
        kalman.prior.secants.append(Secant(step, measured, change, float(count)))
    return kalman, Belief(memory["gradient"], size, level)
