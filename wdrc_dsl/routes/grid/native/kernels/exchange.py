"""The exchange method, which lets the samples move anywhere in a continuous support.

The dual of the worst case has a constraint for each sample w_i and each point w of the support:

    loss(w) - price * d(w, w_i)**p <= s_i.

The method keeps a few private points for each sample. At each price it exchanges one that is not in
use for the point at which that sample's constraint is most violated. It looks for that point by
climbs from a few starts, so the result is a local maximum.

Source: Hettich and Kortanek, "Semi-infinite programming: theory, methods, and applications" (1993).
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.climb import climb, transport_cost, uses_exchange
from wdrc_dsl.routes.grid.native.kernels.inputs import BALL
from wdrc_dsl.routes.grid.native.kernels.interpreter import copy_point, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, PRIVATE_POINTS, Workspace


@kernel
def _opposite_start(work: Workspace, sample: int, first: int, price: float) -> int:
    """Return the best listed point on the other side of the sample from the point `first`."""
    rows, candidates = work.rows, work.candidates
    origin, best, found = candidates.sample_columns[sample], -np.inf, first
    for place in range(candidates.lists.shape[1]):
        column = candidates.lists[sample, place]
        gain = work.loss[column] - price * candidates.list_costs[sample, place]
        if gain > best and column != origin and column != first:
            along = 0.0
            for j in range(len(work.support.lower)):
                along += (rows[j, column] - rows[j, origin]) * (rows[j, first] - rows[j, origin])
            if along <= 0:
                best, found = gain, column
    return found


@unit_if(uses_exchange)
def improve_responses(work: Workspace, price: float, row: int, all_starts: bool) -> None:
    """Improve an assignment by climbs from its points and from those of the two known assignments.

    With `all_starts`, climbs also start on each sample's other side, and from the candidate that
    has the largest loss.
    """
    loss, known, shared = work.loss, work.assignments, work.candidates.shared
    climber, largest = len(loss) - 1, 0
    for column in range(shared):
        if loss[column] > loss[largest]:
            largest = column
    for i in range(len(work.ambiguity.weights)):
        listed, within = known.columns[row, i], known.columns[known.within, i]
        beyond = within if known.beyond == NONE else known.columns[known.beyond, i]
        free = shared + PRIVATE_POINTS * i
        while free in (within, beyond):
            free += 1
        if all_starts:
            starts = (listed, within, beyond, _opposite_start(work, i, listed, price), largest)
        else:
            starts = (listed, within, beyond, listed, listed)  # Repeated starts are skipped.
        best = -np.inf
        for attempt in range(len(starts)):
            repeated = False
            for earlier in range(attempt):
                repeated |= starts[earlier] == starts[attempt]
            if repeated:
                continue
            copy_point(work, starts[attempt], climber)
            climb(work, i, climber, price)
            cost = transport_cost(work, i, climber)
            gain = loss[climber] - price * cost
            if gain > best:
                best = gain
                copy_point(work, climber, free)
                known.columns[row, i], known.costs[row, i] = free, cost


@unit_if(uses_exchange)
def start_exchange(work: Workspace, split: int) -> None:
    """Start from the atoms in `work.best`, or from the samples if `split` is `NONE`.

    Row 0 of the assignments gets each sample's own atom. Row 1 differs from it only in sending the
    sample `split` to the extra atom.
    """
    rows, atoms, known, candidates = work.rows, work.best.atoms, work.assignments, work.candidates
    weights = work.ambiguity.weights
    extra_atom = len(weights)
    for i in range(len(weights)):
        private = candidates.shared + PRIVATE_POINTS * i
        for j in range(len(work.support.lower)):
            own = rows[j, candidates.sample_columns[i]] if split == NONE else atoms[i, j]
            rows[j, private] = rows[j, private + 2] = own
            rows[j, private + 1] = atoms[extra_atom, j] if i == split else own
    run_columns(work, work.tape.point_code, candidates.shared, candidates.total)
    cost = 0.0
    for i in range(len(weights)):
        private = candidates.shared + PRIVATE_POINTS * i
        for row in range(2):
            known.columns[row, i] = private + row if i == split else private
            known.costs[row, i] = transport_cost(work, i, known.columns[row, i])
        cost += weights[i] * known.costs[1, i]
    known.beyond = 1 if work.ambiguity.kind == BALL and cost > work.ambiguity.size else NONE
