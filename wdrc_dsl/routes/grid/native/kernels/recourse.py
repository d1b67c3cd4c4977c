"""The loss at a disturbance w when the recourse r follows it, at the state x and controls u:

    loss(w) = min over r of [cost(x, u, w, r) + table(f(x, u, w, r))].

That is a Bellman step of the late problem of `stage.recourse`, so the usual search finds it on a
second workspace. Where no recourse is feasible, the loss is that search's penalty, which leads the
search for the controls towards those that leave some.

The search has no warm start, so its result depends on (x, u, w) alone. A memo can then return it
whenever the entries that the late problem uses come again, whichever thread meets them.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.controls import set_control
from wdrc_dsl.routes.grid.native.kernels.faults import note_fault
from wdrc_dsl.routes.grid.native.kernels.groups import Floats3D
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE, INFEASIBLE, NOMINAL
from wdrc_dsl.routes.grid.native.kernels.interpreter import read, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import (
    address_of,
    call_address,
    defines,
    kernel,
    unit_if,
    workspace_at,
)
from wdrc_dsl.routes.grid.native.kernels.objective import objective
from wdrc_dsl.routes.grid.native.kernels.recourse_calls import recourse_losses, recourse_margin
from wdrc_dsl.routes.grid.native.kernels.search import search
from wdrc_dsl.routes.grid.native.kernels.sweep import solve_states
from wdrc_dsl.routes.grid.native.kernels.workspace import (
    FAULT_IN_RECOURSE,
    NO_FAULT,
    NONE,
    Job,
    Workspace,
)

_HASH_FACTOR = 31


def _has_recourse(work: Workspace) -> bool:
    return work.recourse.present


@kernel
def _observe(work: Workspace, late: Workspace, column: int) -> None:
    """Give the late problem the current state and controls, and a column's disturbance."""
    recourse = work.recourse
    for j in range(len(recourse.sources)):
        late.scalars[recourse.targets[j]] = read(work, recourse.sources[j], column)
    run_scalars(late.tape.scalar_code, 0, late.tape.segments[1], late.scalars)
    late.cells.offset, late.best.value = work.cells.offset, np.inf


@unit_if(_has_recourse)
def _search_column(work: Workspace, column: int) -> int:
    """Return the row of the memo that holds a column's best recourse and its loss."""
    recourse, late = work.recourse, workspace_at(work.recourse.late)
    row, size = 0, len(recourse.losses)
    for j in range(len(recourse.sources)):
        recourse.key[j] = read(work, recourse.sources[j], column)
        row = (_HASH_FACTOR * row + recourse.key_bits[j] % size) % size
    found = not math.isnan(recourse.losses[row])
    for j in range(len(recourse.sources)):
        found &= recourse.keys[row, j] == recourse.key[j]
    if found:
        return row
    _observe(work, late, column)
    search(late)
    if late.fault.kind != NO_FAULT:
        note_fault(work, FAULT_IN_RECOURSE, 0, column)
    recourse.losses[row] = late.best.value
    for j in range(len(recourse.sources)):
        recourse.keys[row, j] = recourse.key[j]
    for level in range(len(late.best.controls)):
        recourse.choices[row, level] = late.best.controls[level]
    return row


@kernel
def _loss_of_given(work: Workspace, column: int) -> float:
    """Return a column's loss under the recourse that a policy has written for it."""
    late, given = workspace_at(work.recourse.late), work.recourse.given[column]
    if math.isnan(given[0]):
        return INFEASIBLE
    _observe(work, late, column)
    for level in range(len(given)):
        set_control(late, level, given[level])
    loss = objective(late, np.inf)
    if late.fault.kind != NO_FAULT:
        note_fault(work, FAULT_IN_RECOURSE, 0, column)
    return loss


@defines(recourse_losses, _has_recourse)
def _losses(work: Workspace, start: int, stop: int) -> float:
    recourse, largest = work.recourse, 0.0
    is_given = len(recourse.given) > 0
    if is_given:
        call_address(recourse.callback, float(start), float(stop), 0.0)
    for column in range(start, stop):
        if is_given:
            work.loss[column] = _loss_of_given(work, column)
        else:
            work.loss[column] = recourse.losses[_search_column(work, column)]
        largest = max(largest, work.loss[column])
    return largest if largest >= FINITE else 0.0


@defines(recourse_margin, _has_recourse)
def _margin(work: Workspace) -> float:
    disturbances, largest = work.table.margins.disturbances, -np.inf
    count, dimension = disturbances.shape
    # The disturbances take the columns that they do in `margins.next_margin`.
    start = work.candidates.total + len(work.previous.weights)
    length = work.responses.first_pool_column - start
    for first in range(0, count, length):
        stop = start + min(count - first, length)
        for column in range(start, stop):
            for j in range(dimension):
                work.rows[j, column] = disturbances[first + column - start, j]
        recourse_losses(work, start, stop)
        for column in range(start, stop):
            largest = max(largest, work.loss[column])
    return largest


def solve_with_recourse(
    work: Workspace, late: Workspace, job: Job, choices: Floats3D, start: int, stop: int
) -> tuple[int, int, int]:
    """Do as `solve_states` does. Unless it is empty, `choices` gets the recourse at each atom."""
    work.recourse.late, late.fault.kind = address_of(late), NO_FAULT
    spare = len(work.loss) - 1
    for state in range(start, stop):
        kind, index, _ = solve_states(work, job, state, state + 1)
        if kind != NO_FAULT:
            return kind, index, state
        if len(choices) == 0 or job.values[state] > FINITE:
            continue
        for level in range(job.controls.shape[1]):
            work.scalars[work.tape.first_control + level] = job.controls[state, level]
        for i in range(choices.shape[1]):
            for j in range(len(work.support.lower)):
                if work.ambiguity.kind == NOMINAL:
                    work.rows[j, spare] = work.rows[j, work.candidates.sample_columns[i]]
                else:
                    work.rows[j, spare] = job.atoms[state, i, j]
            row = _search_column(work, spare)
            for level in range(choices.shape[2]):
                choices[state, i, level] = work.recourse.choices[row, level]
    return NO_FAULT, NONE, NONE
