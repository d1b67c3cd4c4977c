"""The global search for the controls u that minimise the worst-case cost J(u) at one state.

The integer controls are enumerated. For each choice of them, `basins` searches the whole intervals
of the continuous controls. If the model names points at which J may jump, `jumps` then searches on
and between them.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.basins import search_continuous
from wdrc_dsl.routes.grid.native.kernels.controls import interval, set_control
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D
from wdrc_dsl.routes.grid.native.kernels.jit import kernel
from wdrc_dsl.routes.grid.native.kernels.jumps import search_pieces
from wdrc_dsl.routes.grid.native.kernels.objective import objective
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace

_ROUGH_INTEGERS = 16  # A rough search crosses a long range of integers in about this many strides.


@kernel
def try_controls(work: Workspace, controls: Floats1D) -> None:
    """Evaluate a warm start, after moving it into the intervals."""
    low, high, penalty = interval(work, 0)
    for level in range(len(controls)):
        if penalty != 0:
            return
        value = min(max(controls[level], low), high)
        work.search.shares[level] = (value - low) / (high - low) if high > low else 0.0
        set_control(work, level, value)
        low, high, penalty = interval(work, level + 1)
    if penalty == 0:
        objective(work, np.inf)


@kernel
def search(work: Workspace) -> None:
    """Find the best controls at the current state, by a depth-first walk over the integers."""
    scan, last_integer = work.scan, work.search.last_integer
    level, descending = 0, True
    while level >= 0:
        if descending:
            value, high, penalty = interval(work, level)
            last_integer[level] = np.nan
            if penalty == 0:
                if level < scan.integer_controls:
                    last_integer[level] = high
                elif level < len(scan.counts):
                    search_continuous(work, scan, 0.5 / scan.counts[level])
                    if work.pieces.points.size > 0:
                        search_pieces(work)
                else:
                    objective(work, work.best.value)
        else:
            value, high = work.scalars[work.tape.first_control + level], last_integer[level]
            if scan.rough:
                # A rough search strides through a long range, except near the best value so far.
                low = work.scalars[work.tape.lower_bound[level]]
                stride = np.floor((high - low) / _ROUGH_INTEGERS)
                if stride > 1 and abs(value - work.best.controls[level]) > stride:
                    value = max(value, min(value + stride, high) - 1)
            value += 1
        descending = value <= last_integer[level]
        if descending:
            set_control(work, level, value)
            level += 1
        else:
            level -= 1
