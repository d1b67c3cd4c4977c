"""A line search on [0, 1] that is fed one value at a time, so that searches can nest.

It keeps the best point with two neighbours on each side. Secants through them bound how much a
convex function can still drop, which is the stopping test; and their crossing finds a kink, where
a parabola would crawl.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.jit import kernel
from wdrc_dsl.routes.grid.native.kernels.workspace import Work

BEST = 2  # the best point's place among the five
TRIAL, _STEP, _COUNT, _SPAN = range(4)  # columns of `line_state`
_STEEP = 1e90  # the slope of a secant that is not known
_NARROWEST = 1e-12


@kernel
def open_line(k: Work, level: int, start: float, step: float) -> None:
    """Begin a search at `start`, with a first move of length `step`."""
    for place in range(5):
        k.line_points[level, place], k.line_values[level, place] = np.nan, np.inf
    state = k.line_state[level]
    state[TRIAL], state[_STEP], state[_COUNT], state[_SPAN] = start, step, 0.0, 2.0


@kernel
def _secant(x: Floats, f: Floats, place: int, side: int, scale: float) -> float:
    """Return the slope outwards from `place`, or `_STEEP` without a finite point there."""
    rise = (f[place + side] - f[place]) * scale
    return rise / abs(x[place + side] - x[place]) if abs(rise) < ws.FINITE else _STEEP


@kernel
def _drop(x: Floats, f: Floats, side: int, scale: float, slack: float) -> tuple[float, float]:
    """Return how far the function may drop on one side of the best point, and at what distance."""
    width = abs(x[BEST + side] - x[BEST])
    if not width > _NARROWEST:
        return 0.0, 0.0
    falling, rising = _secant(x, f, BEST, -side, scale), _secant(x, f, BEST, side, scale)
    outer = _secant(x, f, BEST + side, side, scale)
    if rising >= _STEEP or outer >= _STEEP or (rising - outer) * width > slack:
        return falling * width, 0.5 * width
    distance = max(outer - rising, 0.0) * width / max(falling + outer, 1e-300)
    return falling * distance, distance


@kernel
def _curvature(x: Floats, f: Floats, side: int, scale: float) -> float:
    bend = _secant(x, f, BEST + side, side, scale) - _secant(x, f, BEST, side, scale)
    return bend / abs(x[BEST + 2 * side] - x[BEST]) if abs(bend) < _STEEP / 2 else _STEEP


@kernel
def feed_line(k: Work, level: int, value: float, tolerance: float, closest: float) -> bool:
    """Take the trial's value and set the next trial. Return whether the search is over.

    A trial keeps `closest` of its interval away from the best point, so that noise in the values
    cannot shut the minimum out of the bracket.
    """
    x, f, state = k.line_points[level], k.line_values[level], k.line_state[level]
    trial = state[TRIAL]
    side = 1 if trial > x[BEST] else -1
    if value < f[BEST]:
        state[_STEP] *= 4 if state[_COUNT] else 1
        x[BEST - 2 * side], f[BEST - 2 * side] = x[BEST - side], f[BEST - side]
        x[BEST - side], f[BEST - side] = x[BEST], f[BEST]
        x[BEST], f[BEST] = trial, value
    else:
        x[BEST + 2 * side], f[BEST + 2 * side] = x[BEST + side], f[BEST + side]
        x[BEST + side], f[BEST + side] = trial, value
    state[_COUNT] += 1
    best = x[BEST]
    for side in (1, -1):
        room = 1 - best if side > 0 else best
        if np.isnan(x[BEST + side]) and room > 0:
            state[TRIAL] = best + side * state[_STEP] if room > state[_STEP] else (side + 1) / 2
            return False

    # While the best point is infeasible, only the relative fall of its violation matters.
    scale = 1 / f[BEST] if f[BEST] > ws.FINITE else 1.0
    tolerance = 1e-3 if scale < 1 else tolerance + 2e-15 * abs(f[BEST])
    left_drop, left_distance = _drop(x, f, -1, scale, tolerance)
    right_drop, right_distance = _drop(x, f, 1, scale, tolerance)
    if max(left_drop, right_drop) <= tolerance or state[_COUNT] > 120:
        return True
    side, distance = (1, right_distance) if right_drop > left_drop else (-1, left_distance)
    left, right = best - x[BEST - 1], x[BEST + 1] - best
    fall, rise = _secant(x, f, BEST, -1, scale), _secant(x, f, BEST, 1, scale)
    if max(fall, rise) < _STEEP:
        flattest = min(_curvature(x, f, -1, scale), _curvature(x, f, 1, scale))
        if flattest > 0.25 * (fall + rise) / (left + right):
            vertex = (fall * right - rise * left) / (2 * (fall + rise))
            if abs(vertex) > closest * (right if vertex > 0 else left):
                side = 1 if vertex > 0 else -1
            distance = side * vertex
    elif np.isnan(left + right):
        distance = 0.0  # against a bound: look just inside it
    if state[_COUNT] % 4 == 0:
        if left + right > 0.5 * state[_SPAN]:
            side, distance = (1, 0.4 * right) if right > left else (-1, 0.4 * left)
        state[_SPAN] = left + right
    width = right if side > 0 else left
    state[TRIAL] = best + side * min(max(distance, closest * width), 0.95 * width)
    return False
