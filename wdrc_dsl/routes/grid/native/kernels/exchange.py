"""The exchange method, which lets the samples move anywhere in a continuous support.

The dual of the worst case has a constraint for each sample w_i and each point w of the support:

    loss(w) - price * d(w, w_i)**p <= s_i.

The method keeps a few private points for each sample. At each price it exchanges one that is not in
use for the point at which that sample's constraint is most violated. `Responses.method` says how it
finds that point:

    BY_CLIMBS    by climbs from several starts, which give a local maximum
    BY_PIECES    exactly, by the closed form of `affine`
    FROM_POOL    among the listed candidates and a pool of points that Python has written
    FROM_ORACLE  likewise, after calling Python for a pool that holds the exact worst case

Source: Hettich and Kortanek, "Semi-infinite programming: theory, methods, and applications" (1993).
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.affine import compute_pieces, free_column, uses_exchange
from wdrc_dsl.routes.grid.native.kernels.climb import climb, net_gain, transport_cost, uses_climbs
from wdrc_dsl.routes.grid.native.kernels.exchange_data import BY_PIECES, FROM_ORACLE, FROM_POOL
from wdrc_dsl.routes.grid.native.kernels.inputs import BALL
from wdrc_dsl.routes.grid.native.kernels.interpreter import copy_point, run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import call_address, kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.ridge import follow_ridge
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, PRIVATE_POINTS, Workspace

#: A further start is at least this share of the support's width from the earlier ones.
_APART = 0.25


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


@kernel
def _is_apart(work: Workspace, column: int, other: int) -> bool:
    """Return whether two points are far apart along some axis."""
    for j in range(len(work.support.lower)):
        width = work.support.upper[j] - work.support.lower[j]
        if abs(work.rows[j, column] - work.rows[j, other]) > _APART * width:
            return True
    return False


@kernel
def _distant_start(
    work: Workspace, sample: int, price: float, earlier: tuple[int, int, int, int]
) -> int:
    """Return the best listed point that is far from all the earlier starts, or else the first."""
    candidates, best, found = work.candidates, -np.inf, earlier[0]
    for place in range(candidates.lists.shape[1]):
        column = candidates.lists[sample, place]
        gain = work.loss[column] - price * candidates.list_costs[sample, place]
        is_better = gain > best
        for other in earlier:
            is_better = is_better and _is_apart(work, column, other)
        if is_better:
            best, found = gain, column
    return found


@unit_if(uses_climbs)
def improve_by_climbs(work: Workspace, price: float, row: int, all_starts: bool) -> None:
    """Improve an assignment by climbs from its points and from those of the two known assignments.

    With `all_starts`, climbs also start on each sample's other side, and from the candidate that
    has the largest loss. Unless the sweep is rough, they then start from two more candidates that
    are far from the rest, and the best point found is followed along any ridge.
    """
    loss, known = work.loss, work.assignments
    climber, largest = len(loss) - 1, 0
    for column in range(work.candidates.shared):
        if loss[column] > loss[largest]:
            largest = column
    is_thorough = all_starts and not work.scan.rough
    for i in range(len(work.ambiguity.weights)):
        listed, within = known.columns[row, i], known.columns[known.within, i]
        beyond = within if known.beyond == NONE else known.columns[known.beyond, i]
        opposite = highest = distant = more_distant = listed  # Repeated starts are skipped.
        if all_starts:
            opposite, highest = _opposite_start(work, i, listed, price), largest
        if is_thorough:
            distant = _distant_start(work, i, price, (listed, opposite, highest, listed))
            more_distant = _distant_start(work, i, price, (listed, opposite, highest, distant))
        starts = (listed, within, beyond, opposite, highest, distant, more_distant)
        free, best = free_column(work, i), -np.inf
        for attempt in range(len(starts)):
            repeated = False
            for earlier in range(attempt):
                repeated |= starts[earlier] == starts[attempt]
            if repeated:
                continue
            copy_point(work, starts[attempt], climber)
            climb(work, i, climber, price)
            gain = net_gain(work, i, climber, price)
            if gain > best:
                best = gain
                copy_point(work, climber, free)
        if is_thorough:
            follow_ridge(work, i, free, price)
        known.columns[row, i], known.costs[row, i] = free, transport_cost(work, i, free)


@kernel
def _exchange_if_better(work: Workspace, sample: int, column: int, price: float, row: int) -> None:
    """Send a sample to a copy of a point, if that gains more than its point in the assignment."""
    known = work.assignments
    current = work.loss[known.columns[row, sample]] - price * known.costs[row, sample]
    if net_gain(work, sample, column, price) > current:
        free = free_column(work, sample)
        copy_point(work, column, free)
        known.columns[row, sample] = free
        known.costs[row, sample] = transport_cost(work, sample, free)


@unit_if(lambda work: uses_exchange(work) and work.responses.method == FROM_POOL)
def improve_from_pool(work: Workspace, price: float, row: int) -> None:
    """Improve an assignment with the pool's points, and with those of the two known assignments."""
    known, responses = work.assignments, work.responses
    for i in range(len(work.ambiguity.weights)):
        _exchange_if_better(work, i, known.columns[known.within, i], price, row)
        if known.beyond != NONE:
            _exchange_if_better(work, i, known.columns[known.beyond, i], price, row)
    for place in range(responses.pool_size[0]):
        column = responses.first_pool_column + place
        _exchange_if_better(work, responses.owners[place], column, price, row)


@unit_if(uses_exchange)
def prepare_responses(work: Workspace) -> None:
    """Compute what the responses need for the current state and controls."""
    responses = work.responses
    if responses.method == BY_PIECES:
        compute_pieces(work)
        return
    if responses.method == FROM_ORACLE:
        call_address(responses.callback, 0.0, 0.0, 0.0)
    start = responses.first_pool_column
    run_columns(work, work.tape.point_code, start, start + responses.pool_size[0])
    compute_losses(work, start, start + responses.pool_size[0])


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
