"""The pieces into which the named points cut the interval of a continuous control.

The objective may jump at a named point r_j; see `compiler.roots`. So a control has the pieces

    0:        from its lower bound to just below the first point,
    2 j + 1:  the point r_j itself,
    2 j + 2:  from just above r_j to just below the next point, or to its upper bound.

The points are not sorted, so a piece follows its point as the earlier controls move. It is empty
while that point lies outside the interval. "Just" is the least gap that rounding cannot close.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace

# The gap beside a point is these shares of the interval and of the terms in the point's formula.
_GAP_OF_INTERVAL, _GAP_OF_TERMS = 1e-12, 1e-14
_CELLS = 128  # A switch without a formula is scanned for roots in so many cells.
_BISECTIONS = 64
_SECTIONS = 80  # So many steps of a ternary search shrink two cells to rounding error.


def has_named_points(work: Workspace) -> bool:
    """Return whether any control has a named point."""
    return bool(work.tape.named_points.counts.any())


@kernel
def is_point(piece: int) -> bool:
    """Return whether a piece is a named point itself."""
    return piece % 2 == 1


@kernel
def point_of(piece: int) -> int:
    """Return the index of the named point at which a piece other than 0 starts."""
    return (piece - 1) // 2


@unit_if(has_named_points)
def locate_piece(work: Workspace, level: int, low: float, high: float) -> float:
    """Set the ends of the chosen piece of the interval from `low` to `high`.

    Return zero, or for an empty piece how far its point lies outside, as a share of the interval.
    """
    pieces, piece = work.pieces, work.pieces.chosen[level]
    if pieces.located <= level:
        _locate_points(work, level, low, high)
    pieces.located = level + 1  # The control is about to move, and the later points with it.
    points, start, stop, passed = pieces.points[level], low, high, -np.inf
    pieces.low[level] = pieces.high[level] = low
    if piece > 0:
        passed, gap = points[point_of(piece)], _gap(work, level, point_of(piece), high - low)
        if not low - gap <= passed <= high + gap:
            distance = max(low - passed, passed - high) / (high - low)
            return distance if distance < FINITE else 1.0
        if is_point(piece):
            pieces.low[level] = pieces.high[level] = min(max(passed, low), high)
            return 0.0
        start = max(passed + gap, low)
    for j in range(work.tape.named_points.counts[level]):
        gap = _gap(work, level, j, high - low)
        if points[j] > passed and points[j] >= low - gap:
            stop = min(stop, points[j] - gap)
    if start > stop:
        return _GAP_OF_INTERVAL
    pieces.low[level], pieces.high[level] = start, stop
    return 0.0


@kernel
def _gap(work: Workspace, level: int, j: int, width: float) -> float:
    """Return how far from a point a control must be for the condition to tell them apart."""
    size = abs(work.pieces.points[level, j])
    terms = work.scalars[work.tape.named_points.magnitudes[level, j]]
    if size < terms < FINITE:
        size = terms
    return _GAP_OF_INTERVAL * width + _GAP_OF_TERMS * size if size < FINITE else 0.0


@kernel
def _locate_points(work: Workspace, level: int, low: float, high: float) -> None:
    """Compute the named points of a level. One that does not exist is NaN."""
    named, points = work.tape.named_points, work.pieces.points[level]
    count = named.counts[level]
    for j in range(count):
        points[j] = work.scalars[named.scalars[level, j]] if named.ranks[level, j] < 0 else np.nan
    for j in range(count):
        if named.ranks[level, j] == 0:
            stop = j + 1
            while stop < count and named.ranks[level, stop] > 0:
                stop += 1
            _find_roots(work, level, j, stop, low, high)


@kernel
def _find_roots(work: Workspace, level: int, j: int, stop: int, low: float, high: float) -> None:
    """Fill the points from `j` to `stop` with the lowest roots of the switch that they share.

    A root lies where the switch changes sign. Two may hide where it comes closest to zero.
    """
    points, switch = work.pieces.points[level], work.tape.named_points.scalars[level, j]
    # These are the last three nodes, and the values of the switch at them.
    left = middle = low
    at_left = at_middle = np.nan
    for node in range(_CELLS + 1):
        right = low + (high - low) * node / _CELLS
        at_right = _switch_at(work, level, switch, right)
        first = second = np.nan
        sign = np.sign(at_middle)
        if at_right == 0:
            if at_middle != 0:
                first = right
        elif sign * at_right < 0:
            first = _bisect(work, level, switch, middle, right)
        elif sign * at_left > sign * at_middle and sign * at_right >= sign * at_middle:
            turn = _turning_point(work, level, switch, sign, left, right)
            if sign * _switch_at(work, level, switch, turn) <= 0:
                first = _bisect(work, level, switch, left, turn)
                second = _bisect(work, level, switch, right, turn)
        for root in (first, second):
            if j < stop and not math.isnan(root):
                points[j] = root
                j += 1
        left, middle, at_left, at_middle = middle, right, at_middle, at_right


@unit_if(has_named_points)
def _switch_at(work: Workspace, level: int, switch: int, control: float) -> float:
    tape = work.tape
    work.scalars[tape.first_control + level] = control
    run_scalars(tape.scalar_code, tape.segments[level + 1], tape.segments[level + 2], work.scalars)
    return work.scalars[switch]


@kernel
def _bisect(work: Workspace, level: int, switch: int, before: float, beyond: float) -> float:
    """Return the first control on the way to `beyond` at which the switch has lost its sign."""
    sign = np.sign(_switch_at(work, level, switch, before))
    for _ in range(_BISECTIONS):
        middle = 0.5 * (before + beyond)
        if sign * _switch_at(work, level, switch, middle) > 0:
            before = middle
        else:
            beyond = middle
    return beyond


@kernel
def _turning_point(
    work: Workspace, level: int, switch: int, sign: float, left: float, right: float
) -> float:
    """Return where ``sign * switch`` is least between two controls."""
    for _ in range(_SECTIONS):
        third = (right - left) / 3
        at_first = _switch_at(work, level, switch, left + third)
        if sign * at_first < sign * _switch_at(work, level, switch, right - third):
            right -= third
        else:
            left += third
    return 0.5 * (left + right)
