"""A line search for a minimum of f on [0, 1]. It is fed one value at a time, so searches can nest.

The search walks downhill with growing steps until it brackets a minimum. It keeps the best point
x_0 with two neighbours on each side, x_-2 < x_-1 < x_0 < x_1 < x_2. A convex function lies above
each secant outside the secant's own interval. So between x_0 and x_1,

    f >= max(the secant through x_-1 and x_0, the secant through x_1 and x_2),

and likewise on the left. That bounds how far f can still drop, which is the stopping test. The next
trial is the vertex of the parabola through the middle three points if f looks smooth. Otherwise it
is the crossing of the two secants, which finds a kink where parabolas would converge slowly.

Source: Brent, "Algorithms for Minimization without Derivatives" (1973), for safeguarded parabolic
interpolation.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE
from wdrc_dsl.routes.grid.native.kernels.jit import kernel
from wdrc_dsl.routes.grid.native.kernels.workspace import LINE_POINTS, LineSearches

BEST = LINE_POINTS // 2  # The place of the best point among those that are kept.
_LEFT, _RIGHT = -1, 1

_MOST_EVALUATIONS = 120
_GROWTH = 4  # The step grows by this factor while the values fall.
_UNKNOWN_SLOPE = 1e90  # The slope of a secant that lacks a finite point.
_NARROWEST = 1e-12  # An interval this narrow is not divided again.
_ROUNDING = 2e-15  # A drop this small, relative to the value, is rounding error.
_VIOLATION_TOLERANCE = 1e-3  # At an infeasible point, a smaller relative drop ends the search.
_SMOOTH = 0.25  # f looks smooth if both sides have this share of the curvature in the middle.
_FARTHEST = 0.95  # A trial goes no further than this share of the way to the neighbour.
_TINY = 1e-300  # This keeps a denominator from being zero.
# The bracket must halve in this many evaluations. If it does not, the next trial goes this share
# of the way into its longer side, much as in a golden-section search.
_CHECK_EVERY, _SECTION = 4, 0.4


@kernel
def open_line(lines: LineSearches, level: int, start: float, step: float) -> None:
    """Begin a search at `start`, with a first move of length `step`."""
    for place in range(LINE_POINTS):
        lines.points[level, place], lines.values[level, place] = np.nan, np.inf
    lines.trial[level], lines.step[level], lines.evaluations[level] = start, step, 0
    lines.checked_width[level] = 2.0  # Any bracket in [0, 1] passes the first check.


@kernel
def _secant(x: Floats1D, f: Floats1D, place: int, side: int, scale: float) -> float:
    """Return the slope outwards from `place`, or `_UNKNOWN_SLOPE` without a finite point there."""
    rise = (f[place + side] - f[place]) * scale
    return rise / abs(x[place + side] - x[place]) if abs(rise) < FINITE else _UNKNOWN_SLOPE


@kernel
def _drop(x: Floats1D, f: Floats1D, side: int, scale: float, slack: float) -> tuple[float, float]:
    """Return how far the function may drop on one side of the best point, and at what distance."""
    width = abs(x[BEST + side] - x[BEST])
    if not width > _NARROWEST:
        return 0.0, 0.0
    falling, rising = _secant(x, f, BEST, -side, scale), _secant(x, f, BEST, side, scale)
    outer = _secant(x, f, BEST + side, side, scale)
    if rising >= _UNKNOWN_SLOPE or outer >= _UNKNOWN_SLOPE or (rising - outer) * width > slack:
        # The outer secant is missing, or the function is not convex here.
        return falling * width, 0.5 * width
    distance = max(outer - rising, 0.0) * width / max(falling + outer, _TINY)
    return falling * distance, distance


@kernel
def _curvature(x: Floats1D, f: Floats1D, side: int, scale: float) -> float:
    """Return the second divided difference of the best point and its two neighbours on one side."""
    bend = _secant(x, f, BEST + side, side, scale) - _secant(x, f, BEST, side, scale)
    if abs(bend) < _UNKNOWN_SLOPE / 2:
        return bend / abs(x[BEST + 2 * side] - x[BEST])
    return _UNKNOWN_SLOPE


@kernel
def feed_line(
    lines: LineSearches, level: int, value: float, tolerance: float, closest: float
) -> bool:
    """Take the value at the trial point, and set the next trial. Return whether the search is over.

    A trial keeps the share `closest` of its interval away from the best point, so that noise in the
    values cannot shut the minimum out of the bracket.
    """
    x, f, trial = lines.points[level], lines.values[level], lines.trial[level]
    evaluations = lines.evaluations[level] + 1
    lines.evaluations[level] = evaluations
    side = _RIGHT if trial > x[BEST] else _LEFT
    if value < f[BEST]:
        if evaluations > 1:
            lines.step[level] *= _GROWTH
        x[BEST - 2 * side], f[BEST - 2 * side] = x[BEST - side], f[BEST - side]
        x[BEST - side], f[BEST - side] = x[BEST], f[BEST]
        x[BEST], f[BEST] = trial, value
    else:
        x[BEST + 2 * side], f[BEST + 2 * side] = x[BEST + side], f[BEST + side]
        x[BEST + side], f[BEST + side] = trial, value

    # Walk on until each side of the best point has a neighbour or an end of the interval.
    best, step = x[BEST], lines.step[level]
    for side in (_RIGHT, _LEFT):
        end = 1.0 if side == _RIGHT else 0.0
        room = abs(end - best)
        if math.isnan(x[BEST + side]) and room > 0:
            lines.trial[level] = best + side * step if room > step else end
            return False

    if f[BEST] > FINITE:
        # While the best point is infeasible, only the relative drop of its violation matters.
        scale, tolerance = 1 / f[BEST], _VIOLATION_TOLERANCE
    else:
        scale, tolerance = 1.0, tolerance + _ROUNDING * abs(f[BEST])
    left_drop, left_distance = _drop(x, f, _LEFT, scale, tolerance)
    right_drop, right_distance = _drop(x, f, _RIGHT, scale, tolerance)
    if max(left_drop, right_drop) <= tolerance or evaluations > _MOST_EVALUATIONS:
        return True

    side, distance = (_RIGHT, right_distance) if right_drop > left_drop else (_LEFT, left_distance)
    left, right = best - x[BEST + _LEFT], x[BEST + _RIGHT] - best
    fall, rise = _secant(x, f, BEST, _LEFT, scale), _secant(x, f, BEST, _RIGHT, scale)
    if max(fall, rise) < _UNKNOWN_SLOPE:
        flattest = min(_curvature(x, f, _LEFT, scale), _curvature(x, f, _RIGHT, scale))
        if flattest > _SMOOTH * (fall + rise) / (left + right):
            vertex = (fall * right - rise * left) / (2 * (fall + rise))
            if abs(vertex) > closest * (right if vertex > 0 else left):
                side = _RIGHT if vertex > 0 else _LEFT
            distance = side * vertex
    elif math.isnan(left + right):
        distance = 0.0  # The best point is an end of the interval, so look just inside it.
    if evaluations % _CHECK_EVERY == 0:
        if left + right > 0.5 * lines.checked_width[level]:
            side = _RIGHT if right > left else _LEFT
            distance = _SECTION * max(left, right)
        lines.checked_width[level] = left + right
    width = right if side == _RIGHT else left
    lines.trial[level] = best + side * min(max(distance, closest * width), _FARTHEST * width)
    return False
