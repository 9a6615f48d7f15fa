"""What the linearised constraints say of the violation."""

from __future__ import annotations

from sqpkit.plugin import Array, Point, norm


def violation_change(point: Point, step: Array) -> float:
    """``|c + G @ step| - |c|``, computed without cancellation."""
    change = point.geometry.jacobian @ step
    total = norm(point.c + change) + point.violation
    return float(change.dot(2 * point.c + change)) / total if total else 0.0


def violation_slope(point: Point, radius: float) -> float:
    """The share of the violation that a move as large as x, or as the radius, would remove to first order."""
    return point.violation_slope(max(1.0, norm(point.x / point.units), radius))
