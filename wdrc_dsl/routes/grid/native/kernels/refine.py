"""Place controls within their intervals, and refine the continuous ones by nested line searches.

Minimising out the inner controls leaves a function without ridges, on which a search along the
coordinates would stall.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.line import BEST, TRIAL, feed_line, open_line
from wdrc_dsl.routes.grid.native.kernels.losses import fault
from wdrc_dsl.routes.grid.native.kernels.objective import objective, record
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def choose(k: Work, level: int, value: float) -> None:
    """Set a control, and compute all that it makes known."""
    k.scalars[k.first_control + level] = value
    run_scalars(k, k.scalar_code, k.segments[level + 1], k.segments[level + 2], k.scalars)


@kernel
def interval(k: Work, level: int) -> tuple[float, float, float]:
    """Return a control's interval, and a penalty unless the choices so far are feasible."""
    low, high = k.scalars[k.levels[level, 0]], k.scalars[k.levels[level, 1]]
    violation = k.scalars[k.levels[level, 2]]
    if level < k.integers:
        low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
    if violation == 0 and 0 <= high - low < ws.FINITE:
        return low, high, 0.0
    if low - high > 1e-13 * abs(high):
        violation = max(violation, low - high)
    if not violation > 0:
        if violation == 0 and abs(high - low) < ws.FINITE:
            return low, low, 0.0
        undefined = np.isnan(low) or np.isnan(high) or np.isnan(violation)
        fault(k, ws.NAN_CONSTRAINT if undefined else ws.UNBOUNDED, level, 0)
        violation = 1.0
    penalty = ws.INFEASIBLE * min(max(violation, 1e-30), 1e10)
    record(k, penalty)
    return low, low, penalty


@unit
def place(k: Work, level: int, share: float) -> float:
    """Put a continuous control at a share of its interval. Return the next level's penalty."""
    low = k.scalars[k.levels[level, 0]]
    high = max(k.scalars[k.levels[level, 1]], low)
    k.unit[level] = share
    choose(k, level, high if share == 1 else min(low + share * (high - low), high))
    return interval(k, level + 1)[2]


@unit
def refine(k: Work, step: float) -> None:
    """Search locally from the point in `unit`, with the integer controls fixed."""
    if k.accuracy == np.inf and k.best < ws.FINITE:
        return
    first, count, anchors = k.integers, len(k.unit), k.anchors
    # Row j of `anchors` is the best point that level j has seen, with its inner controls.
    for j in range(first, count):
        anchors[first, j] = k.unit[j]
    # Where worst cases are dear, an inner search first runs on lower bounds. If even those cannot
    # beat the best value of the level `screening`, no worst case is needed.
    dear, screening, screened = k.width > 8 * len(k.home), -1, False
    level = first
    open_line(k, level, k.unit[level], step)
    while True:
        trial = k.line_state[level, TRIAL]
        value = place(k, level, trial)
        if value == 0 and level < count - 1:
            moved = abs(trial - k.line_points[level, BEST])
            if dear and screening < 0 and not screened and k.line_values[level, BEST] < np.inf:
                screening = level
            level, screened = level + 1, False
            for j in range(level, count):
                anchors[level, j] = anchors[level - 1, j]
            reach = min(max(moved, 1e-3), 0.1) if moved > 0 else step
            open_line(k, level, anchors[level, level], reach)
            continue
        if value == 0:
            value = objective(k, k.line_values[level, BEST] if screening < 0 else -np.inf)
        deeper = False
        while True:
            if value < k.line_values[level, BEST]:
                anchors[level, level] = k.unit[level]
                for j in range(level + 1, count if deeper else 0):
                    anchors[level, j] = anchors[level + 1, j]
            tolerance = k.accuracy * 0.05 ** float(level - first)
            closest = 0.01 if level == count - 1 else 0.05
            fixed = k.scalars[k.levels[level, 0]] >= k.scalars[k.levels[level, 1]]
            if not (feed_line(k, level, value, tolerance, closest) or fixed):
                break
            if level == first:
                return
            value, deeper = k.line_values[level, BEST], True
            level -= 1
            if level == screening:
                screening, screened = -1, value < k.line_values[level, BEST]
                if screened:
                    break
