"""A problem's reference, and the gap and the floor that follow from it."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from sqpkit.problem.problem import Problem
from sqpkit.study.reference.floor import NoFloor, floor_constant
from sqpkit.study.reference.optimum import find_optimum


class Reference(NamedTuple):
    """The optimum and the floor of a problem under one noise, as stored. What is unknown is NaN."""

    status: str
    message: str
    """Why there is no floor, or no optimum."""
    seconds: float = 0.0
    optimum: float = math.nan
    constant: float = math.nan
    """C, in the floor C / N."""
    population: float = math.inf
    """The rows of a finite sum."""
    multipliers: bytes = b""
    """Doubles: one for each constraint, in the Lagrangian ``f + multipliers @ constraints``."""

    def floor(self, samples: int) -> float:
        """``C (1 / samples - 1 / population)``. There is none once the samples cover a finite sum."""
        return self.constant * (1 / samples - 1 / self.population) if samples < self.population else math.nan

    def gap(self, value: float, excess: bytes) -> float:
        """How far a point's true value is above the optimum. ``excess`` is by how much each row is too high.

        To first order, the excess e of a row lowers the objective by ``multiplier * e``. Where that is a
        gain, it is charged twice, so that a violation to either side costs ``abs(multiplier * e)``.
        """
        if not math.isfinite(value + self.optimum):
            return value - self.optimum
        gains = np.frombuffer(self.multipliers, "<f8") * np.frombuffer(excess, "<f8")
        return value - self.optimum + 2 * float(np.maximum(gains, 0).sum())


def find_reference(problem: Problem) -> Reference:
    """The reference of a problem that has true values."""
    began = time.process_time()
    optimum = find_optimum(problem)
    multipliers = optimum.multipliers * optimum.problem.size / optimum.problem.row_units
    try:
        (constant, population), message = floor_constant(problem, optimum), ""
    except NoFloor as reason:
        constant, population, message = math.nan, math.inf, str(reason)
    seconds, stored = time.process_time() - began, multipliers.astype("<f8").tobytes()
    return Reference("found", message, seconds, float(optimum.value), constant, population, stored)
