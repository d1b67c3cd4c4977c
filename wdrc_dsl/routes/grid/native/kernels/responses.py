"""Best responses: the candidate point to which each sample moves, at a given price of transport.

For each sample w_i, a kernel finds the candidate w_j that maximises

    loss(w_j) - price * d(w_j, w_i)**p,

and prefers the cheapest point in a tie. It writes the points and their transport costs to one row
of the `Assignments`. Distances are in the unit `Ambiguity.length`, so that no order overflows. A
move that can carry no mass to speak of has an infinite cost, and is never chosen.

With N samples and M candidates, the three kernels take at most N M, N + M and M log N steps.

Sources: Felzenszwalb and Huttenlocher, "Distance transforms of sampled functions" (2012), for
p = 1; Aggarwal, Klawe, Moran, Shor and Wilber, "Geometric applications of a matrix-searching
algorithm" (1987), for the maxima of a monotone matrix.
"""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.inputs import BALL, PENALTY
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if, unsigned
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace


def moves_samples(work: Workspace) -> bool:
    """Return whether the ambiguity set is one of the Wasserstein sets."""
    return work.ambiguity.kind in (BALL, PENALTY)


def _has_lists(work: Workspace) -> bool:
    return moves_samples(work) and len(work.candidates.lists) > 0


def _is_on_line(work: Workspace) -> bool:
    return moves_samples(work) and len(work.candidates.lists) == 0


@kernel
def cost_of_distance(work: Workspace, distance: float) -> float:
    """Return the cost of a move, as `Noise.scaled_costs` does, and quickly for the usual orders."""
    p = work.ambiguity.p
    if p == 1:
        return distance
    scaled = distance * work.ambiguity.inverse_length
    if p == 2:
        return scaled * scaled
    cost = scaled**p
    return cost if cost <= work.ambiguity.largest_cost else np.inf


@unit_if(_has_lists)
def respond_from_lists(work: Workspace, price: float, row: int) -> None:
    """Try each sample's list. It is sorted by cost, so the tail that cannot gain is skipped."""
    loss, lists, costs = work.loss, work.candidates.lists, work.candidates.list_costs
    largest = loss[0]
    for j in range(work.candidates.shared):
        largest = max(largest, loss[j])
    for i in range(len(lists)):
        best, chosen = -np.inf, 0
        for j in range(lists.shape[1]):
            charge = price * costs[i, j]
            if largest - charge <= best:
                break
            gain = loss[unsigned(lists[i, j])] - charge
            if gain > best:
                best, chosen = gain, j
        work.assignments.columns[row, i] = lists[i, chosen]
        work.assignments.costs[row, i] = costs[i, chosen]


@unit_if(lambda work: _is_on_line(work) and work.ambiguity.p == 1)
def respond_on_line(work: Workspace, price: float, row: int) -> None:
    """Respond among sorted points on a line, for p = 1, by one pass in each direction."""
    loss, line, samples = work.loss, work.rows[0], work.candidates.sample_columns
    columns, costs = work.assignments.columns[row], work.assignments.costs[row]
    # Positions are measured from a sample, so that a large offset of the line costs no precision.
    origin = line[samples[0]]

    # Find each sample's best point on its left.
    best, chosen, j = -np.inf, unsigned(0), unsigned(0)
    for i in range(len(samples)):
        while j <= unsigned(samples[i]):
            gain = loss[j] + price * (line[j] - origin)
            chosen = j if gain >= best else chosen
            best = max(best, gain)
            j += unsigned(1)
        columns[i], costs[i] = chosen, line[samples[i]] - line[chosen]

    # Find its best point on the right, and keep the better of the two.
    best, j = -np.inf, unsigned(work.candidates.shared)
    for i in range(len(samples) - 1, -1, -1):
        while j > unsigned(samples[i]):
            j -= unsigned(1)
            gain = loss[j] - price * (line[j] - origin)
            chosen = j if gain >= best else chosen
            best = max(best, gain)
        cost = line[chosen] - line[samples[i]]
        advantage = loss[chosen] - loss[columns[i]] - price * (cost - costs[i])
        if advantage > 0 or (advantage == 0 and cost < costs[i]):
            columns[i], costs[i] = chosen, cost


@unit_if(lambda work: _is_on_line(work) and work.ambiguity.p != 1)
def respond_monotone(work: Workspace, price: float, row: int) -> None:
    """Respond among sorted points on a line, for p > 1, by divide and conquer.

    The responses keep the order of the samples, so each lies between those of its neighbours.
    """
    loss, line, samples = work.loss, work.rows[0], work.candidates.sample_columns
    columns, count = work.assignments.columns[row], len(samples)
    stride = 1
    while 2 * stride <= count:
        stride *= 2
    while stride > 0:
        for i in range(stride - 1, count, 2 * stride):
            low = columns[i - stride] if i >= stride else 0
            high = columns[i + stride] if i + stride < count else work.candidates.shared - 1
            sample, best, chosen, chosen_cost = line[samples[i]], -np.inf, low, np.inf
            for j in range(unsigned(low), unsigned(high + 1)):
                cost = cost_of_distance(work, abs(line[j] - sample))
                gain = loss[j] - price * cost
                if (gain > best) | ((gain == best) & (cost < chosen_cost)):
                    best, chosen, chosen_cost = gain, np.int64(j), cost
            columns[i], work.assignments.costs[row, i] = chosen, chosen_cost
        stride >>= 1
