"""The loss at disturbance points, for the current state x and controls u:

    loss(w) = uncertain_cost(x, u, w) + table(f(x, u, w)).

Here f is the dynamics, and the table holds the discounted cost-to-go. The terms of the stage cost
that do not depend on w are left out, because they cannot change the worst case. Where the process
stops, the table is left out too; see `language.stops`.
"""

from __future__ import annotations

import math

from wdrc_dsl.routes.grid.native.kernels.faults import note_fault
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE, INFINITE, NO_CONTROL
from wdrc_dsl.routes.grid.native.kernels.interpolation import (
    interpolate,
    interpolate_through_gates,
    locate_cells,
)
from wdrc_dsl.routes.grid.native.kernels.interpreter import read, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit, unsigned
from wdrc_dsl.routes.grid.native.kernels.recourse_calls import recourse_losses
from wdrc_dsl.routes.grid.native.kernels.workspace import (
    NAN_COST,
    NAN_STATE,
    UNBOUNDED_GAIN,
    Workspace,
)


@unit
def compute_losses(work: Workspace, start: int, stop: int) -> float:
    """Fill `loss` on a run of columns. Return the largest if one is infinite, and else zero."""
    if work.recourse.present:
        return recourse_losses(work, start, stop)
    run_columns(work, work.tape.outcome_code, start, stop)
    dimension = locate_cells(work, start, stop, False)
    if len(work.tape.gates) > 0:
        interpolate_through_gates(work, dimension, start, stop, False)
    else:
        interpolate(work, work.table.values, dimension, start, stop)
    loss, first, last = work.loss, unsigned(start), unsigned(stop)
    location, all_finite = work.tape.uncertain_cost, True
    if location >= 0:
        costs = work.rows[location]
        for i in range(first, last):
            loss[i] += costs[i]
            all_finite &= abs(loss[i]) < FINITE
    else:
        cost = work.scalars[~location]
        for i in range(first, last):
            loss[i] += cost
            all_finite &= abs(loss[i]) < FINITE
    return 0.0 if all_finite else _replace_non_finite(work, start, stop)


@kernel
def _replace_non_finite(work: Workspace, start: int, stop: int) -> float:
    """Turn infinite losses into large ones, and NaN into a fault. Return the largest loss."""
    largest = FINITE
    for j in range(start, stop):
        cost, loss = read(work, work.tape.uncertain_cost, j), work.loss[j]
        if abs(loss) < FINITE:
            continue
        if math.isnan(cost):
            note_fault(work, NAN_COST, 0, j)
        elif cost < -FINITE:
            note_fault(work, UNBOUNDED_GAIN, 0, j)
        elif cost < FINITE and math.isnan(loss):
            note_fault(work, NAN_STATE, 0, j)
        work.loss[j] = abs(loss) if abs(loss) < NO_CONTROL else INFINITE
        largest = max(largest, work.loss[j])
    return largest
