"""The search for the continuous controls u that minimise J(u), with the integer ones fixed.

J is evaluated on a scan, which is a grid over the controls' intervals, or over pieces of them. The
best point is then refined, and so is each other local minimum of the scan whose basin could reach
below it. For a convex J, a node's basin reaches at most

    depth = sum over the controls of (the larger rise of J to the node's two neighbours)

below the node along the axes, and the search takes that as its estimate for any J. So a basin that
is narrower than the scan can be missed, unless the model names it.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.controls import set_share
from wdrc_dsl.routes.grid.native.kernels.inputs import FINITE, NOMINAL, Scan
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.objective import objective
from wdrc_dsl.routes.grid.native.kernels.refine import refine
from wdrc_dsl.routes.grid.native.kernels.workspace import NONE, Workspace

_MOST_BASINS = 4  # The number of other local minima that may be refined.
_FINE_NODES = 10  # The nodes of the fine scan on each side of the best point, four to a cell.
_NOT_A_MINIMUM = -1.0


@kernel
def _try_node(work: Workspace, scan: Scan, index: int, cutoff: float) -> float:
    """Evaluate a node of the scan. The first continuous control varies fastest with `index`."""
    for level in range(scan.integer_controls, len(scan.counts)):
        count = scan.counts[level]
        penalty = set_share(work, level, scan.nodes[level, index % count])
        if penalty != 0:
            return penalty
        index //= count
    return objective(work, cutoff)


@kernel
def _basin_depth(work: Workspace, scan: Scan, index: int) -> float:
    """Return how far below a node's value its basin may reach, or `_NOT_A_MINIMUM`."""
    values = work.search.scan_values
    value, depth, stride = values[index], 0.0, 1
    for level in range(scan.integer_controls, len(scan.counts)):
        count, rise = scan.counts[level], 0.0
        node = index // stride % count
        below = values[index - stride] if node > 0 else np.inf
        above = values[index + stride] if node < count - 1 else np.inf
        if below <= value or above < value:
            return _NOT_A_MINIMUM
        for neighbour in (below, above):
            if neighbour < FINITE or (value > FINITE and neighbour < np.inf):
                rise = max(rise, neighbour - value)
        if work.pieces.active and count > 2:
            inwards = stride if node == 0 else -stride
            if node in (0, count - 1):
                # A piece has few nodes, so the cell at its end is wide enough to hide a minimum.
                near, far = values[index + inwards], values[index + 2 * inwards]
                rise = max(rise, (far - near) - (near - value))
            elif max(below, above) > FINITE:
                rise = np.inf
        depth += rise
        stride *= count
    return depth if value < FINITE else np.inf


@kernel
def _is_beside_best(work: Workspace, scan: Scan, index: int) -> bool:
    """Return whether the best controls so far lie within a cell of a node of the scan."""
    for level in range(scan.integer_controls, len(scan.counts)):
        count = scan.counts[level]
        node = index % count
        low, high = scan.nodes[level, max(node - 1, 0)], scan.nodes[level, min(node + 1, count - 1)]
        if not low <= work.best.shares[level] <= high:
            return False
        index //= count
    return True


@kernel
def _holds_best(work: Workspace) -> bool:
    """Return whether the best controls so far belong to the current integers and pieces."""
    if work.pieces.active:
        return work.best.value < work.pieces.value_before
    for level in range(work.scan.integer_controls):
        if work.best.controls[level] != work.scalars[work.tape.first_control + level]:
            return False
    return True


@unit
def search_continuous(work: Workspace, scan: Scan, half_cell: float) -> None:
    """Search from the nodes of a scan. A refinement's first move is the share `half_cell`."""
    best, values, shares = work.best, work.search.scan_values, work.search.shares
    nodes = 1
    for level in range(scan.integer_controls, len(shares)):
        nodes *= scan.counts[level]
    best_before, lowest = best.value, 0
    for index in range(nodes):
        values[index] = _try_node(work, scan, index, -np.inf)
        if values[index] < values[lowest]:
            lowest = index
    if work.ambiguity.kind != NOMINAL:
        # Those were lower bounds. The lowest is made exact first, since its worst case is likely
        # to rule out the others.
        if values[lowest] < best.value:
            values[lowest] = _try_node(work, scan, lowest, best.value)
        for index in range(nodes):
            if values[index] < best.value and index != lowest:
                values[index] = _try_node(work, scan, index, best.value)
    if _holds_best(work):
        for level in range(len(shares)):
            shares[level] = best.shares[level]
        refine(work, half_cell if best.value < best_before else work.search.warm_step)
    _refine_other_basins(work, scan, nodes, half_cell)
    is_line = len(shares) == scan.integer_controls + 1 and not (work.pieces.active and nodes == 1)
    if is_line and not work.scan.rough and _holds_best(work):
        _refine_nearby_minima(work, half_cell / 2)


@kernel
def _refine_nearby_minima(work: Workspace, spacing: float) -> None:
    """Scan finely around the best value of a single continuous control, and refine its minima.

    Interpolation and the finite set of disturbance points leave shallow local minima that are less
    than a cell of the scan apart.
    """
    level, best = work.scan.integer_controls, work.best
    centre = best.shares[level]
    # These are the values at three consecutive nodes, of which the right one is `node`.
    left = middle = np.inf
    for node in range(-_FINE_NODES, _FINE_NODES + 2):
        share, right = centre + node * spacing, np.inf
        if node <= _FINE_NODES and 0 <= share <= 1:
            right = set_share(work, level, share)
            if right == 0:
                right = objective(work, best.value)
        middle_is_centre = node == 1
        if left > middle and middle <= right and not middle_is_centre:
            highest = max(left if left < FINITE else middle, right if right < FINITE else middle)
            depth = highest - middle
            if middle - depth < best.value - work.search.accuracy:
                work.search.shares[level] = share - spacing
                refine(work, spacing / 2)
        left, middle = middle, right


@kernel
def _refine_other_basins(work: Workspace, scan: Scan, nodes: int, step: float) -> None:
    """Refine the scan's other local minima, lowest first, if they could beat the best value."""
    values, best, last_value = work.search.scan_values, work.best, -np.inf
    for _ in range(_MOST_BASINS):
        found, value, holds_best = NONE, np.inf, _holds_best(work)
        for index in range(nodes):
            if last_value < values[index] < value:
                depth = _basin_depth(work, scan, index)
                promising = depth >= 0 and values[index] - depth < best.value - work.search.accuracy
                if promising and not (holds_best and _is_beside_best(work, scan, index)):
                    found, value = index, values[index]
        if found == NONE:
            return
        last_value, depth = value, _basin_depth(work, scan, found)
        if _try_node(work, scan, found, best.value + depth) - depth < best.value:
            refine(work, step)
