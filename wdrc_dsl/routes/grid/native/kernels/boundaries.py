"""Find the disturbances at which the process just stops, and offer them to the adversary.

The loss jumps where a rule for stopping starts to hold. The cheapest way for the adversary to use
that jump is to move mass exactly to the boundary, which lies between the candidate points and
moves with the state and the controls. So pairs of candidates on which the rules differ are
bisected, and both ends of each final segment become candidates too.

On a line, the pairs are neighbours, and all samples may use them. Otherwise each sample is paired
with the nearest of its candidates that has other rules and a larger loss.

The last columns but one of the workspace hold a midpoint for each pair, and then the pairs' ends.
"""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels.climb import transport_cost
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, Workspace

_BISECTIONS = 32  # Each halves the distance between the ends of a pair.


def has_boundaries(work: Workspace) -> bool:
    """Return whether the adversary can move mass across the boundary of a rule for stopping."""
    return work.candidates.boundary_pairs > 0


@kernel
def _first_end(work: Workspace) -> int:
    """Return the column of the first end of the first pair."""
    return len(work.loss) - 1 - 2 * work.candidates.boundary_pairs


@kernel
def _copy(work: Workspace, source: int, target: int) -> None:
    """Copy a disturbance, with the code of the rules that hold there."""
    for j in range(len(work.support.lower)):
        work.rows[j, target] = work.rows[j, source]
    work.rows[work.tape.rule_code, target] = work.rows[work.tape.rule_code, source]


@kernel
def _forget_old_boundaries(work: Workspace) -> None:
    """Drop a warm start that uses the ends of earlier pairs, since its costs are out of date."""
    known, samples, first = work.assignments, work.candidates.sample_columns, _first_end(work)
    is_stale = False
    for i in range(len(samples)):
        is_stale |= known.columns[known.within, i] >= first
        is_stale |= known.beyond != NONE and known.columns[known.beyond, i] >= first
    if is_stale:
        known.beyond = NONE
        for i in range(len(samples)):
            known.columns[known.within, i], known.costs[known.within, i] = samples[i], 0.0


@kernel
def _choose_pairs(work: Workspace) -> int:
    """Write the first ends of the pairs, and return how many there are."""
    candidates, codes, first = work.candidates, work.rows[work.tape.rule_code], _first_end(work)
    count = 0
    if len(candidates.lists) == 0:
        for j in range(candidates.shared - 1):
            if codes[j] != codes[j + 1] and count < candidates.boundary_pairs:
                _copy(work, j, first + 2 * count)
                _copy(work, j + 1, first + 2 * count + 1)
                count += 1
        return count
    for i in range(len(candidates.lists)):
        home = other = candidates.sample_columns[i]
        for column in candidates.lists[i]:
            if codes[column] != codes[home] and work.loss[column] > work.loss[home]:
                other, count = column, len(candidates.lists)
                break
        _copy(work, home, first + 2 * i)
        _copy(work, other, first + 2 * i + 1)
    return count


@unit_if(has_boundaries)
def locate_boundaries(work: Workspace) -> int:
    """Bisect the pairs, after the candidates' losses are known. Return the number of pairs."""
    tape, rows = work.tape, work.rows
    if tape.rule_code < 0:  # At this stage the rules do not depend on the disturbance.
        return 0
    _forget_old_boundaries(work)
    count, ends = _choose_pairs(work), _first_end(work)
    if count == 0:
        return 0
    codes, middles = rows[tape.rule_code], ends - work.candidates.boundary_pairs
    for _ in range(_BISECTIONS):
        for j in range(len(work.support.lower)):
            for k in range(count):
                rows[j, middles + k] = (rows[j, ends + 2 * k] + rows[j, ends + 2 * k + 1]) / 2
        run_columns(work, tape.point_code, middles, middles + count)
        run_columns(work, tape.outcome_code, middles, middles + count)
        for k in range(count):
            near, far = ends + 2 * k, ends + 2 * k + 1
            _copy(work, middles + k, far if codes[middles + k] == codes[far] else near)
    run_columns(work, tape.point_code, ends, ends + 2 * count)
    compute_losses(work, ends, ends + 2 * count)
    return count


@unit_if(has_boundaries)
def improve_at_boundaries(work: Workspace, price: float, row: int, count: int) -> None:
    """Move each sample of an assignment to an end of one of `count` pairs, if that gains more."""
    columns, costs = work.assignments.columns[row], work.assignments.costs[row]
    first, on_line = _first_end(work), len(work.candidates.lists) == 0
    for i in range(len(columns)):
        best = work.loss[columns[i]] - price * costs[i]
        start = first if on_line else first + 2 * i
        for column in range(start, start + 2 * (count if on_line else 1)):
            if work.loss[column] > best:
                cost = transport_cost(work, i, column)
                if work.loss[column] - price * cost > best:
                    best, columns[i], costs[i] = work.loss[column] - price * cost, column, cost
