"""Refine the continuous controls by nested line searches:

    min over u of J(u) = min over u_1 of (min over u_2 of (... min over u_m of J(u))).

The objective J has ridges, on which a search along the coordinates would stall. Minimising out the
inner controls leaves a function of one variable, which has none. One loop moves in and out through
the levels, in place of a recursion.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.controls import set_share
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE
from wdrc_dsl.routes.grid.native.kernels.jit import unit
from wdrc_dsl.routes.grid.native.kernels.line import BEST, feed_line, open_line
from wdrc_dsl.routes.grid.native.kernels.objective import objective
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, Workspace

_INNER_ACCURACY = 0.05  # A level's tolerance is this share of that of the level outside it.
# An inner search's first step is the outer control's last move, clipped to this range.
_SHORTEST_STEP, _LONGEST_STEP = 1e-3, 0.1
# A trial keeps this share of its interval from the best point. The outer levels keep further away,
# because their values carry the errors of the inner searches.
_CLOSEST_INNERMOST, _CLOSEST_OUTER = 0.01, 0.05
_SCREENING_RATIO = 8  # Screening pays if there are more candidates than this for each sample.


@unit
def refine(work: Workspace, step: float) -> None:
    """Search locally from the current shares, with the integer controls fixed.

    Where worst cases are expensive, an inner search is screened: it first runs on lower bounds. If
    even those cannot beat the best value of the level outside it, no worst case is needed.
    """
    lines, tape, accuracy = work.lines, work.tape, work.search.accuracy
    if accuracy == np.inf and work.best.value < FINITE:
        return
    shares, anchors = work.search.shares, work.search.anchors
    outermost, count = work.scan.integer_controls, len(shares)
    for j in range(outermost, count):
        anchors[outermost, j] = shares[j]
    worth_screening = work.candidates.total > _SCREENING_RATIO * len(work.ambiguity.weights)
    screening_level = NONE  # The level whose trial is being screened.
    passed_screening = False
    level = outermost
    open_line(lines, level, shares[level], step)
    while True:
        trial = lines.trial[level]
        penalty = set_share(work, level, trial)
        if penalty == 0 and level < count - 1:
            # Move in: the value of this trial is the result of a search at the next level.
            moved = abs(trial - lines.points[level, BEST])
            may_screen = worth_screening and screening_level == NONE and not passed_screening
            if may_screen and lines.values[level, BEST] < np.inf:
                screening_level = level
            level, passed_screening = level + 1, False
            for j in range(level, count):
                anchors[level, j] = anchors[level - 1, j]
            first_step = min(max(moved, _SHORTEST_STEP), _LONGEST_STEP) if moved > 0 else step
            open_line(lines, level, anchors[level, level], first_step)
            continue
        value = penalty
        if penalty == 0:
            cutoff = lines.values[level, BEST] if screening_level == NONE else -np.inf
            value = objective(work, cutoff)

        # Feed the value to this level's search, and move out through each search that ends.
        from_inner_search = False
        while True:
            if value < lines.values[level, BEST]:
                anchors[level, level] = shares[level]
                if from_inner_search:
                    for j in range(level + 1, count):
                        anchors[level, j] = anchors[level + 1, j]
            tolerance = accuracy * _INNER_ACCURACY ** float(level - outermost)
            closest = _CLOSEST_INNERMOST if level == count - 1 else _CLOSEST_OUTER
            converged = feed_line(lines, level, value, tolerance, closest)
            fixed = work.scalars[tape.lower_bound[level]] >= work.scalars[tape.upper_bound[level]]
            if work.pieces.active:
                fixed = work.pieces.low[level] >= work.pieces.high[level]
            if not (converged or fixed):
                break
            if level == outermost:
                return
            value, from_inner_search = lines.values[level, BEST], True
            level -= 1
            if level == screening_level:
                screening_level, passed_screening = NONE, value < lines.values[level, BEST]
                if passed_screening:
                    break  # The same trial runs again, now with true worst cases.
