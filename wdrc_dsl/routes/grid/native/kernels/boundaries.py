"""Find the disturbances at which the process just stops, and offer them to the adversary.

The loss jumps where a rule for stopping starts to hold. The cheapest way for the adversary to use
that jump is to move mass exactly to the boundary, which lies between the candidate points and
moves with the state and the controls. So pairs of points on which the rules differ are bisected,
and both ends of each final segment become candidates too.

On a line, the pairs are neighbouring candidates, and all samples may use them. Otherwise each
sample s has two pairs of its own. The first joins s to the nearest of its candidates that has other
rules and a larger loss, and meets the boundary at s + v. The second aims at the point of the
support that is nearest to s on the tangent plane n . (w - s) = 1. To find n, the segments from s to
s + 2 v + h e_j are bisected too. If one of them meets the boundary at the share k, then

    n_j = (1 / k - 2) / h.

The last columns but one of the workspace hold a midpoint for each pair, and then the pairs' ends.
"""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels.climb import set_coordinate, transport_cost
from wdrc_dsl.routes.grid.native.kernels.inputs import CHEBYSHEV, MANHATTAN
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.losses import compute_losses
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, Workspace

_BISECTIONS = 32  # Each halves the distance between the ends of a pair.
_TILT = 0.05  # The step h, as a share of the largest coordinate of v.
# The aim is this far beyond the tangent plane, or else this much further, for a curved boundary.
_JUST_BEYOND, _FURTHER = 1.0001, 1.5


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


def _has_own_pairs(work: Workspace) -> bool:
    return has_boundaries(work) and len(work.candidates.lists) > 0


@unit_if(has_boundaries)
def _find_codes(work: Workspace, start: int, stop: int) -> None:
    """Find which rules hold on a run of columns."""
    run_columns(work, work.tape.point_code, start, stop)
    run_columns(work, work.tape.outcome_code, start, stop)


@unit_if(has_boundaries)
def _bisect(work: Workspace, ends: int, count: int) -> None:
    """Shrink the pairs whose ends are in the columns from `ends`. The far ends keep their code."""
    rows, middles = work.rows, _first_end(work) - work.candidates.boundary_pairs
    codes = rows[work.tape.rule_code]
    for _ in range(_BISECTIONS):
        for j in range(len(work.support.lower)):
            for k in range(count):
                rows[j, middles + k] = (rows[j, ends + 2 * k] + rows[j, ends + 2 * k + 1]) / 2
        _find_codes(work, middles, middles + count)
        for k in range(count):
            near, far = ends + 2 * k, ends + 2 * k + 1
            _copy(work, middles + k, far if codes[middles + k] == codes[far] else near)


@unit_if(_has_own_pairs)
def _find_normals(work: Workspace, count: int) -> None:
    """Write each sample's normal n to the midpoint columns that its first pair does not need."""
    rows, homes, first = work.rows, work.candidates.sample_columns, _first_end(work)
    dimension, second, normals = len(work.support.lower), first + 2 * count, first - count
    codes = rows[work.tape.rule_code]
    for axis in range(dimension):
        for i in range(count):
            found, far = first + 2 * i + 1, second + 2 * i + 1
            _copy(work, homes[i], far - 1)
            tilt = 0.0
            for j in range(dimension):
                rows[j, far] = 2 * rows[j, found] - rows[j, homes[i]]
                tilt = max(tilt, _TILT * abs(rows[j, found] - rows[j, homes[i]]))
            rows[axis, far] += tilt
            rows[axis, normals + i], codes[far] = tilt, codes[found]
        _bisect(work, second, count)
        for i in range(count):
            found, far = first + 2 * i + 1, second + 2 * i + 1
            tilt, whole, part = rows[axis, normals + i], 0.0, 0.0
            for j in range(dimension):
                step = 2 * (rows[j, found] - rows[j, homes[i]]) + (tilt if j == axis else 0.0)
                whole, part = whole + abs(step), part + abs(rows[j, far] - rows[j, homes[i]])
            rows[axis, normals + i] = (whole / part - 2) / tilt if tilt * part > 0 else 0.0


@kernel
def _aim(work: Workspace, home: int, normal: int, target: int) -> None:
    """Move from a sample to just beyond a plane by the cheapest way within the support."""
    rows, support, direction = work.rows, work.support, work.climb.ascent
    dimension = len(direction)
    _copy(work, home, target)
    for _ in range(dimension):  # Each pass ends on the plane, or at another side of the support.
        remaining, steepest = _JUST_BEYOND, 0
        for j in range(dimension):
            slope = rows[j, normal]
            remaining -= slope * (rows[j, target] - rows[j, home])
            side = support.upper[j] if slope > 0 else support.lower[j]
            direction[j] = 0.0 if rows[j, target] == side else slope
            if abs(direction[j]) > abs(direction[steepest]):
                steepest = j
        rate = 0.0
        for j in range(dimension):
            if work.metric.kind == MANHATTAN and j != steepest:
                direction[j] = 0.0
            elif work.metric.kind == CHEBYSHEV and direction[j] != 0:
                direction[j] = 1.0 if direction[j] > 0 else -1.0
            rate += direction[j] * rows[j, normal]
        if not (rate > 0 and remaining > 0):
            return
        for j in range(dimension):
            set_coordinate(work, j, target, rows[j, target] + remaining / rate * direction[j])


@unit_if(_has_own_pairs)
def _add_second_pairs(work: Workspace, count: int) -> None:
    """Find where the shortest way to each sample's tangent plane meets the boundary."""
    rows, homes, first = work.rows, work.candidates.sample_columns, _first_end(work)
    second, codes = first + 2 * count, rows[work.tape.rule_code]
    _find_normals(work, count)
    for i in range(count):
        _copy(work, homes[i], second + 2 * i)
        _aim(work, homes[i], first - count + i, second + 2 * i + 1)
    _find_codes(work, second, second + 2 * count)
    for i in range(count):
        found, far = first + 2 * i + 1, second + 2 * i + 1
        if codes[far] != codes[found]:
            for j in range(len(work.support.lower)):
                origin = rows[j, homes[i]]
                set_coordinate(work, j, far, origin + _FURTHER * (rows[j, far] - origin))
            codes[far] = codes[found]
    _bisect(work, second, count)


@unit_if(has_boundaries)
def locate_boundaries(work: Workspace) -> int:
    """Bisect the pairs, after the candidates' losses are known. Return the number of pairs."""
    if work.tape.rule_code < 0:  # At this stage the rules do not depend on the disturbance.
        return 0
    _forget_old_boundaries(work)
    count, ends = _choose_pairs(work), _first_end(work)
    if count == 0:
        return 0
    _bisect(work, ends, count)
    if len(work.candidates.lists) > 0:
        _add_second_pairs(work, count)
        count *= 2
    run_columns(work, work.tape.point_code, ends, ends + 2 * count)
    compute_losses(work, ends, ends + 2 * count)
    return count


@unit_if(has_boundaries)
def improve_at_boundaries(work: Workspace, price: float, row: int, count: int) -> None:
    """Move each sample of an assignment to an end of one of `count` pairs, if that gains more."""
    columns, costs = work.assignments.columns[row], work.assignments.costs[row]
    first, on_line = _first_end(work), len(work.candidates.lists) == 0
    for i in range(len(columns)):
        best = work.loss[columns[i]] - price * costs[i]
        for pair in range(0 if on_line else i, count, 1 if on_line else len(columns)):
            for column in range(first + 2 * pair, first + 2 * pair + 2):
                if work.loss[column] > best:
                    cost = transport_cost(work, i, column)
                    gain = work.loss[column] - price * cost
                    if gain > best:
                        best, columns[i], costs[i] = gain, column, cost
