"""The margin of the next state, for the current state x and controls u:

    next_margin = max over the listed disturbances w of W(f(x, u, w)).

W is interpolated from a table, and is not positive on the feasible set; see `grid.margins`.

Beyond the mesh, W is taken at the nearest point of the mesh. That forgets how far out the state is,
so the distance is added back wherever the controls are infeasible anyway. This keeps the slope of W
the same on both sides of the boundary, which interpolation relies on.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.interpolation import (
    interpolate,
    interpolate_through_gates,
    locate_cells,
)
from wdrc_dsl.routes.grid.native.kernels.interpreter import read, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace


def has_margins(work: Workspace) -> bool:
    """Return whether the next state must stay in a feasible set."""
    return len(work.table.margins.values) > 0


@kernel
def _distance_outside(work: Workspace, column: int) -> float:
    """Return how far a next state is beyond the mesh, in shares of the mesh's widths."""
    box, distance = work.table.margins.box, 0.0
    for axis in range(box.shape[1]):
        y, low, high = read(work, work.tape.next_state[axis], column), box[0, axis], box[1, axis]
        if high > low:
            distance += max(low - y, y - high, 0.0) / (high - low)
    return distance


@unit_if(has_margins)
def next_margin(work: Workspace, violation: float) -> float:
    """Return the largest margin of the next state. The controls have the given `violation`."""
    margins, largest = work.table.margins, -np.inf
    count, dimension = margins.disturbances.shape
    # A climb's trial columns are free between two worst cases. They take the disturbances in runs.
    start = work.candidates.total + len(work.previous.weights)
    end = work.responses.first_pool_column
    for first in range(0, count, end - start):
        stop = min(start + count - first, end)
        for j in range(dimension):
            for column in range(start, stop):
                work.rows[j, column] = margins.disturbances[first + column - start, j]
        run_columns(work, work.tape.point_code, start, stop)
        run_columns(work, work.tape.outcome_code, start, stop)
        axes = locate_cells(work, start, stop, True)
        if len(work.tape.gates) > 0:
            interpolate_through_gates(work, axes, start, stop, True)
        else:
            interpolate(work, margins.values, axes, start, stop)
        for column in range(start, stop):
            margin = work.loss[column]
            if margin > margins.tolerance:
                margin += _distance_outside(work, column)
            elif violation > 0:
                margin += min(violation, _distance_outside(work, column))
                if math.isnan(margin):
                    margin = 1 + violation
            # Without a violation, a next state that is NaN is a fault, which the loss reports.
            if margin > largest:
                largest = margin
    return largest
