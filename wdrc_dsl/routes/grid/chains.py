"""What a Markov chain with costs does in the long run.

The matrix P may lose probability, which is that of a stop. A node is recurrent if the chain, once
there, keeps returning and never stops. The other nodes are transient. With the cost c of a stage,

    g = lim (1 - a) (I - a P)^-1 c,   as the discount a tends to 1,

is the long-run average from each node. The total is infinite from every node that can reach a
recurrent one with g != 0. Elsewhere it solves v = c + P v, and its mean over each recurrent class
is zero.

Source: Puterman, "Markov decision processes: discrete stochastic dynamic programming", 1994.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.routes.grid.linear import ChainSystem

#: A smaller probability of a move, or of a stop, is rounding error.
_LEAST_CHANCE = 1e-12
#: The discount that stands for the limit is 1 minus this.
_LIMIT_RATE = 1e-8
#: An average below this share of the average magnitude is what remains of costs that cancel.
_CANCELLED = 1e-9


class ChainTotal(NamedTuple):
    """The expected `totals` from each node, and the `averages` at the recurrent ones.

    `duration` is the largest expected number of stages that add to a finite total.
    """

    totals: Floats
    averages: Floats
    duration: float


def long_run_average(matrix: scipy.sparse.csr_array, costs: Floats, banded: bool) -> Floats:
    """Return the long-run average of the costs from each node."""
    return _average(ChainSystem((1 - _LIMIT_RATE) * matrix, banded), costs)


def recurrent_nodes(matrix: scipy.sparse.csr_array) -> Bools:
    """Return whether each node is recurrent."""
    moves = abs(matrix) > _LEAST_CHANCE
    count, classes = scipy.sparse.csgraph.connected_components(moves, connection="strong")
    sources, targets = moves.nonzero()
    is_closed = np.ones(count, dtype=bool)
    is_closed[classes[sources[classes[sources] != classes[targets]]]] = False
    is_closed[classes[matrix.sum(axis=1) < 1 - _LEAST_CHANCE]] = False
    return is_closed[classes]


def chain_total(
    matrix: scipy.sparse.csr_array, costs: Floats, negligible: float, banded: bool
) -> ChainTotal:
    """Return the totals of the costs. An average within `negligible` of zero counts as zero."""
    totals, averages = np.zeros((2, len(costs)))
    recurrent = recurrent_nodes(matrix)
    if costs[recurrent].any():
        own_costs = costs[recurrent]
        system = ChainSystem((1 - _LIMIT_RATE) * matrix[recurrent][:, recurrent], banded)
        found = _average(system, own_costs)
        counts = abs(found) > negligible + _CANCELLED * _average(system, abs(own_costs))
        averages[recurrent] = np.where(counts, found, 0.0)
        if not counts.all():
            totals[recurrent] = system.solve(np.where(counts, 0.0, own_costs - found))
    rising, falling = _reaching(matrix, averages > 0), _reaching(matrix, averages < 0)
    transient = ~(recurrent | rising | falling)
    duration = 1.0
    if transient.any():
        rows = matrix[transient]
        system = ChainSystem(rows[:, transient], banded)
        totals[transient] = system.solve(costs[transient] + rows @ totals)
        durations = system.solve(np.ones(transient.sum()))
        # A chain that lingers beyond the precision of the numbers gives nonsense here.
        duration = float(durations.max()) if durations.min() > 0 else np.inf
    totals[rising] = np.inf
    totals[falling] = -np.inf
    return ChainTotal(totals, averages, duration)


def _average(system: ChainSystem, costs: Floats) -> Floats:
    """Return the discounted mean of the costs, taken twice, which squares its distance from g."""
    once = _LIMIT_RATE * system.solve(costs)
    return _LIMIT_RATE * system.solve(once)


def _reaching(matrix: scipy.sparse.csr_array, targets: Bools) -> Bools:
    """Return whether the chain can get from each node to one of the targets."""
    if not targets.any():
        return targets
    backwards = (abs(matrix) > _LEAST_CHANCE).T
    steps = scipy.sparse.csgraph.dijkstra(
        backwards, indices=np.flatnonzero(targets), unweighted=True, min_only=True
    )
    return np.isfinite(steps)
