"""The global search: enumerate the integer controls, scan the others, refine each basin."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.objective import objective
from wdrc_dsl.routes.grid.native.kernels.refine import choose, interval, place, refine
from wdrc_dsl.routes.grid.native.kernels.workspace import Work

_MOST_BASINS = 4
_RIPPLE_NODES = 10  # on each side, four to a cell


@kernel
def _try_node(k: Work, index: int, cutoff: float) -> float:
    """Evaluate a node of the scan. The first continuous control varies fastest."""
    for level in range(k.integers, len(k.unit)):
        count = k.scan_counts[level]
        penalty = place(k, level, k.scan_nodes[level, index % count])
        if penalty:
            return penalty
        index //= count
    return objective(k, cutoff)


@kernel
def _promise(k: Work, index: int) -> float:
    """Return how far below a node's value its basin may reach, or -1 if it is not the lowest."""
    scan, value, depth, stride = k.scan, k.scan[index], 0.0, 1
    for level in range(k.integers, len(k.unit)):
        count, rise = k.scan_counts[level], 0.0
        digit = index // stride % count
        below = scan[index - stride] if digit > 0 else np.inf
        above = scan[index + stride] if digit < count - 1 else np.inf
        if below <= value or above < value:
            return -1.0
        for neighbour in (below, above):
            if neighbour < ws.FINITE or (value > ws.FINITE and neighbour < np.inf):
                rise = max(rise, neighbour - value)
        depth += rise
        stride *= count
    return depth if value < ws.FINITE else value


@kernel
def _beside_best(k: Work, index: int) -> bool:
    """Return whether the best controls so far lie within a cell of a node of the scan."""
    for level in range(k.integers, len(k.unit)):
        count, nodes = k.scan_counts[level], k.scan_nodes[level]
        digit = index % count
        if not nodes[max(digit - 1, 0)] <= k.best_unit[level] <= nodes[min(digit + 1, count - 1)]:
            return False
        index //= count
    return True


@kernel
def _holds_best(k: Work) -> bool:
    """Return whether the best controls so far have the current integers."""
    for level in range(k.integers):
        if k.best_controls[level] != k.scalars[k.first_control + level]:
            return False
    return True


@unit
def _search_continuous(k: Work) -> None:
    nodes = 1
    for count in k.scan_counts:
        nodes *= count
    scan, before, lowest = k.scan[:nodes], k.best, 0
    for index in range(len(scan)):
        scan[index] = _try_node(k, index, -np.inf)
        lowest = index if scan[index] < scan[lowest] else lowest
    if k.adversary != ws.NOMINAL:
        # Those were lower bounds. Settle the most promising first: its cut rules out the others.
        for turn in range(-1, len(scan)):
            index = lowest if turn < 0 else turn
            if scan[index] < k.best and turn != lowest:
                scan[index] = _try_node(k, index, k.best)
    cell = 0.5 / k.scan_counts[k.integers]
    if _holds_best(k):
        for level in range(len(k.unit)):
            k.unit[level] = k.best_unit[level]
        refine(k, cell if k.best < before else k.warm_step)
    _other_basins(k, scan, cell)
    if len(k.unit) == k.integers + 1 and not k.rough and _holds_best(k):
        _ripples(k, cell)


@kernel
def _ripples(k: Work, cell: float) -> None:
    """Look closely around the best value of a single control.

    Interpolation and the finite disturbance points leave shallow minima within a cell of the scan.
    """
    level, centre, before, last = k.integers, k.best_unit[k.integers], np.inf, np.inf
    for node in range(-_RIPPLE_NODES, _RIPPLE_NODES + 2):
        share, value = centre + node * cell / 2, np.inf
        if node <= _RIPPLE_NODES and 0 <= share <= 1:
            value = place(k, level, share) or objective(k, k.best)
        rise = (
            max(before if before < ws.FINITE else last, value if value < ws.FINITE else last) - last
        )
        if node != 1 and before > last <= value and last - rise < k.best - k.accuracy:
            k.unit[level] = share - cell / 2
            refine(k, cell / 4)
        before, last = last, value


@kernel
def _other_basins(k: Work, scan: Floats, cell: float) -> None:
    """Refine the scan's other local minima, if they could reach below the best value."""
    floor = -np.inf
    for _ in range(_MOST_BASINS):
        found, value, holds = -1, np.inf, _holds_best(k)
        for index in range(len(scan)):
            if floor < scan[index] < value:
                depth = _promise(k, index)
                hopeful = depth >= 0 and scan[index] - depth < k.best - k.accuracy
                if hopeful and not (holds and _beside_best(k, index)):
                    found, value = index, scan[index]
        if found < 0:
            return
        floor, depth = value, _promise(k, found)
        if _try_node(k, found, k.best + depth) - depth < k.best:
            refine(k, cell)


@kernel
def try_controls(k: Work, controls: Floats) -> None:
    """Evaluate a warm start, moved into the intervals."""
    low, high, penalty = interval(k, 0)
    for level in range(len(controls)):
        if penalty:
            return
        value = min(max(controls[level], low), high)
        k.unit[level] = (value - low) / (high - low) if high > low else 0.0
        choose(k, level, value)
        low, high, penalty = interval(k, level + 1)
    if not penalty:
        objective(k, np.inf)


@kernel
def search(k: Work) -> None:
    """Find the best controls at the current state."""
    level, entering = 0, True
    while level >= 0:
        if entering:
            value, top, penalty = interval(k, level)
            if penalty == 0 and level == len(k.unit):
                objective(k, k.best)
            elif penalty == 0 and level == k.integers:
                _search_continuous(k)
            k.tops[level] = top if penalty == 0 and level < k.integers else np.nan
        else:
            value = k.scalars[k.first_control + level]
            # A rough search strides through a long range, except near the best value so far.
            stride = (
                np.floor((k.tops[level] - k.scalars[k.levels[level, 0]]) / 16) if k.rough else 0.0
            )
            if stride > 1 and abs(value - k.best_controls[level]) > stride:
                value = max(value, min(value + stride, k.tops[level]) - 1)
            value += 1
        entering = value <= k.tops[level]
        if entering:
            choose(k, level, value)
        level += 1 if entering else -1
