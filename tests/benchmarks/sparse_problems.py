"""Sparse problems with bounds, written in CasADi so that sqpkit and Ipopt get the same derivatives."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

INF = np.inf


class Model(NamedTuple):
    """Minimise ``cost`` over ``lower <= x <= upper`` and ``floor <= rows <= ceiling``."""

    x: Any
    cost: Any
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: Any
    floor: np.ndarray
    ceiling: np.ndarray


class Builder:
    """Collects a model's variables and rows."""

    def __init__(self):
        self._variables, self._rows = [], []

    def variable(self, size, start=0.0, lower=-INF, upper=INF):
        symbol = ca.SX.sym("x", size)
        self._variables.append((symbol, *(np.broadcast_to(v, size) for v in (start, lower, upper))))
        return symbol

    def limit(self, rows, floor, ceiling):
        rows = ca.vec(rows)
        self._rows.append((rows, *(np.broadcast_to(v, rows.numel()) for v in (floor, ceiling))))

    def zero(self, *rows):
        for row in rows:
            self.limit(row, 0.0, 0.0)

    def flow(self, step, *pairs):
        """The trapezoidal rule for each (state, its rate of change)."""
        self.zero(*(ca.diff(state) - step * (rate[1:] + rate[:-1]) / 2 for state, rate in pairs))

    def minimise(self, cost):
        x, *columns = zip(*self._variables, strict=True)
        rows, *limits = zip(*self._rows or [(ca.SX(0, 1), [], [])], strict=True)
        numbers = [np.concatenate(column).astype(float) for column in (*columns, *limits)]
        return Model(ca.vertcat(*x), cost, *numbers[:3], ca.vertcat(*rows), *numbers[3:])


def framed(values, side):
    """The values on a square grid, inside a frame of zeros."""
    grid = ca.SX.zeros(side + 2, side + 2)
    grid[1:-1, 1:-1] = ca.reshape(values, side, side)
    return grid


def five_point(grid):
    """Minus the Laplacian at the inner nodes, times the squared spacing."""
    inner = grid[1:-1, 1:-1]
    return ca.vec(4 * inner - grid[2:, 1:-1] - grid[:-2, 1:-1] - grid[1:-1, 2:] - grid[1:-1, :-2])


def oscillator(n):
    """Bring van der Pol's oscillator to rest, with a limit on the control and on one state."""
    m, h = Builder(), 10 / n
    speed, place, push = m.variable(n + 1, lower=-0.25), m.variable(n + 1), m.variable(n + 1, 0, -1, 1)
    m.zero(speed[0], place[0] - 1)
    m.flow(h, (speed, (1 - place**2) * speed - place + push), (place, speed))
    return m.minimise(h * ca.sumsqr(ca.vertcat(speed, place, push)))


def membrane(side):
    """Elastic-plastic torsion: a quadratic on a square grid, with bounds alone."""
    m, h = Builder(), 1 / (side + 1)
    inward = h * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
    edge = np.minimum.outer(inward, inward).ravel()
    height = m.variable(side * side, 0, -edge, edge)
    grid = framed(height, side)
    strain = ca.sumsqr(ca.diff(grid, 1, 0)) + ca.sumsqr(ca.diff(grid, 1, 1))
    return m.minimise(strain / 2 - 5 * h * h * ca.sum1(height))


def storage(n):
    """Trade energy through a store with quadratic losses. The cost is linear, and most limits are active."""
    m, hour = Builder(), np.arange(n)
    level, flow = m.variable(n + 1, 20, 0, 100), m.variable(n, 0, -25, 25)
    m.zero(level[0] - 20, ca.diff(level) - flow + 0.004 * flow**2)
    return m.minimise(ca.dot(50 + 30 * np.sin(hour * np.pi / 12) + 10 * np.sin(1.7 * hour), flow))


def rocket(n):
    """Goddard's rocket: the greatest height, with a free final time and a singular arc."""
    m, t = Builder(), np.linspace(0, 1, n + 1)
    height, speed = m.variable(n + 1, 1, 1), m.variable(n + 1, t * (1 - t), 0)
    mass, thrust = m.variable(n + 1, 1 - 0.4 * t, 0.6, 1), m.variable(n + 1, 1.75, 0, 3.5)
    duration = m.variable(1, 1, 0)
    drag = 310 * speed**2 * ca.exp(500 * (1 - height))
    m.zero(height[0] - 1, speed[0], mass[0] - 1, mass[-1] - 0.6)
    m.flow(duration / n, (height, speed), (speed, (thrust - drag) / mass - height**-2), (mass, -2 * thrust))
    return m.minimise(-100 * height[-1])


def heating(side):
    """Steer -laplace(y) + y**3 = u on a square toward a wave, with limits on the state and the control."""
    m, h = Builder(), 1 / (side + 1)
    angles = np.pi * h * np.arange(1, side + 1)
    state, source = m.variable(side * side, upper=0.4), m.variable(side * side, 0, -25, 25)
    m.zero(five_point(framed(state, side)) + h * h * (state**3 - source))
    wave = np.outer(np.sin(angles), np.sin(2 * angles)).ravel()
    return m.minimise(h * (ca.sumsqr(state - wave) + 1e-4 * ca.sumsqr(source)) / 2)


def vehicle(n):
    """Drive a unicycle past two discs: nonconvex dynamics, and nonconvex inequality rows."""
    m, t, h = Builder(), np.linspace(0, 1, n + 1), 10 / n
    east, north, heading = m.variable(n + 1, 10 * t), m.variable(n + 1), m.variable(n + 1)
    speed, turn = m.variable(n + 1, 1, 0, 1.5), m.variable(n + 1, 0, -0.6, 0.6)
    m.zero(east[0], north[0], heading[0], east[-1] - 10, north[-1])
    m.flow(h, (east, speed * ca.cos(heading)), (north, speed * ca.sin(heading)), (heading, turn))
    for centre in ((3, -0.5), (7, 0.6)):
        m.limit((east - centre[0]) ** 2 + (north - centre[1]) ** 2, 1, INF)
    return m.minimise(h * (ca.sumsqr(speed) + ca.sumsqr(turn)))


def trend(n):
    """A robust, smooth fit that never falls and never rises fast: two-sided linear rows."""
    m, t = Builder(), np.arange(n)
    seen = t / 100 + np.sin(t / 30) + 0.3 * np.random.default_rng(0).standard_t(3, n)
    fit = m.variable(n, t / 100, 0)
    m.limit(ca.diff(fit), 0, 0.03)
    return m.minimise(ca.sum1(ca.sqrt(1 + (fit - seen) ** 2)) + 5 * ca.sumsqr(ca.diff(fit, 2)))


def tracking(n):
    """Follow a reference with y' = u - y - y**3 and a control that saturates, over a long horizon."""
    m, t = Builder(), np.arange(n + 1) / 4
    state, control = m.variable(n + 1, 0, -0.8), m.variable(n + 1, 0, -1.5, 1.5)
    m.zero(state[0])
    m.flow(0.25, (state, control - state - state**3))
    return m.minimise(ca.sumsqr(state - np.sin(t) - np.sin(t / 2**0.5) / 2) / 2 + ca.sumsqr(control) / 20)


def crane(n):
    """Move a hanging load quickly and leave it at rest: a free final time, and a limit on the speed."""
    m, t = Builder(), np.linspace(0, 1, n + 1)
    place, speed = m.variable(n + 1, 5 * t), m.variable(n + 1, 0.5, -1, 1)
    angle, swing, push = m.variable(n + 1, 0, -0.5, 0.5), m.variable(n + 1), m.variable(n + 1, 0, -1, 1)
    duration = m.variable(1, 10, 1)
    m.zero(place[0], place[-1] - 5, *(state[end] for state in (speed, angle, swing) for end in (0, -1)))
    bend = -2 * ca.sin(angle) - push * ca.cos(angle)
    m.flow(duration / n, (place, speed), (speed, push), (angle, swing), (swing, bend))
    return m.minimise(duration + ca.sumsqr(push) / n)


def film(side):
    """A surface of least area, stretched over a dome."""
    m, h = Builder(), 1 / (side + 1)
    t = h * np.arange(1, side + 1)
    dome = (0.4 - 4 * np.add.outer((t - 0.4) ** 2, (t - 0.55) ** 2)).ravel()
    grid = framed(m.variable(side * side, np.maximum(dome, 0) + 0.1, dome), side)
    across, along = ca.diff(grid, 1, 0)[:, :-1], ca.diff(grid, 1, 1)[:-1, :]
    return m.minimise(ca.sum1(ca.vec(ca.sqrt(h * h + across**2 + along**2))))


def dispatch(n):
    """Four generators meet a demand with quadratic losses, under limits on how fast each can change."""
    m, hour, cost, supply = Builder(), np.arange(n), 0, 0
    for price, most, ramp in ((1, 4, 0.1), (2, 3, 0.3), (3.5, 3, 0.6), (6, 4, 2)):
        power = m.variable(n, most / 2, 0, most)
        m.limit(ca.diff(power), -ramp, ramp)
        cost, supply = cost + ca.sum1(price * power + 0.1 * power**2), supply + power - 0.01 * power**2
    m.zero(supply - 7 - 3 * np.sin(hour * np.pi / 12) - np.sin(0.9 * hour))
    return m.minimise(cost)


def reactor(n):
    """Cool a stirred tank with an exothermic reaction to its set point, under a limit on the temperature."""
    m, h = Builder(), 2 / n
    heat, excess, coolant = (
        m.variable(n + 1, 0.05, upper=0.095),
        m.variable(n + 1, 0.05),
        m.variable(n + 1, 1, 0, 3),
    )
    rate = (excess + 0.5) * ca.exp(25 * heat / (heat + 2))
    m.zero(heat[0] - 0.09, excess[0] - 0.09)
    m.flow(h, (heat, rate - (2 + coolant) * (heat + 0.25)), (excess, 0.5 - excess - rate))
    return m.minimise(100 * h * (ca.sumsqr(heat) + ca.sumsqr(excess) + 0.1 * ca.sumsqr(coolant)))
