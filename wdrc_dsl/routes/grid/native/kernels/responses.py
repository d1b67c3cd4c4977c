"""Best responses: at a price of transport, the candidate point that each sample moves to.

Each kernel maximises ``loss - price * cost`` for every sample, prefers the cheapest point in a
tie, and writes assignment `row` of `choice` and `spend`.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def power(distance: float, p: float) -> float:
    """Return ``distance**p``."""
    return distance if p == 1 else (distance * distance if p == 2 else distance**p)


@unit
def respond_from_lists(k: Work, price: float, row: int) -> None:
    """Try each sample's list. It is sorted by cost, so the tail that cannot pay is skipped."""
    loss, lists, costs = k.loss, k.lists, k.list_costs
    top = loss[0]
    for j in range(k.shared):
        top = max(top, loss[j])
    for i in range(len(k.home)):
        best, place = -np.inf, 0
        for j in range(lists.shape[1]):
            charge = price * costs[i, j]
            if top - charge <= best:
                break
            gain = loss[np.uint64(lists[i, j])] - charge
            if gain > best:
                best, place = gain, j
        k.choice[row, i], k.spend[row, i] = lists[i, place], costs[i, place]


@unit
def respond_on_line(k: Work, price: float, row: int) -> None:
    """Sorted points on a line, p = 1: a distance transform, in one pass each way."""
    loss, line, home = k.loss, k.rows[0], k.home
    choice, spend, count = k.choice[row], k.spend[row], len(k.home)
    # Measured from a sample, so that a large offset of the line costs no precision.
    origin = line[home[0]]
    best, place, j = -np.inf, np.uint64(0), np.uint64(0)
    for i in range(count):
        while j <= np.uint64(home[i]):
            gain = loss[j] + price * (line[j] - origin)
            place = j if gain >= best else place
            best = max(best, gain)
            j += np.uint64(1)
        choice[i], spend[i] = place, line[home[i]] - line[place]
    best, j = -np.inf, np.uint64(k.shared)
    for i in range(count - 1, -1, -1):
        while j > np.uint64(home[i]):
            j -= np.uint64(1)
            gain = loss[j] - price * (line[j] - origin)
            place = j if gain >= best else place
            best = max(best, gain)
        cost = line[place] - line[home[i]]
        edge = loss[place] - loss[choice[i]] - price * (cost - spend[i])
        if edge > 0 or (edge == 0 and cost < spend[i]):
            choice[i], spend[i] = place, cost


@unit
def respond_monotone(k: Work, price: float, row: int) -> None:
    """Sorted points on a line, p > 1: responses keep the samples' order, so halve and conquer."""
    loss, line, choice, count = k.loss, k.rows[0], k.choice[row], len(k.home)
    stride = 1
    while 2 * stride <= count:
        stride *= 2
    while stride:
        for i in range(stride - 1, count, 2 * stride):
            low = choice[i - stride] if i >= stride else 0
            high = choice[i + stride] if i + stride < count else k.shared - 1
            sample, best, place, paid = line[k.home[i]], -np.inf, low, np.inf
            for j in range(np.uint64(low), np.uint64(high + 1)):
                cost = power(abs(line[j] - sample), k.p)
                gain = loss[j] - price * cost
                if (gain > best) | ((gain == best) & (cost < paid)):
                    best, place, paid = gain, np.int64(j), cost
            choice[i], k.spend[row, i] = place, paid
        stride >>= 1
