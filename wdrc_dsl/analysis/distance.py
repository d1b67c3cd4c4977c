"""The Wasserstein distance between two weighted samples.

Between points x_i of weight f_i and points y_j of weight g_j, W_p**p is the least value of
sum_ij m_ij * d(x_i, y_j)**p over plans m >= 0 with row sums f and column sums g. On a line the best
plan matches equal quantiles. Otherwise it is found by a linear program.

The costs d**p can span hundreds of orders of magnitude, and a solver resolves about ten. So costs
are held as logarithms, and the solver sees them in some unit, cut off at a ceiling. Its plan is the
best one if it pays no cost that was cut, and its total is not lost in the solver's tolerance. A
bisection finds a unit for which both hold.

Weights that differ only by rounding count as equal. Otherwise a mass of 1e-17 might have to travel
to a far point, and outweigh all the rest.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import SolveError

#: The error of a weight, as a share of it.
_WEIGHT_ERROR = 1e-15
#: A move of less than this share of what it could carry is the solver's rounding error.
_NEGLIGIBLE_SHARE = 1e-12
_SOLVER_OPTIONS = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
#: The logarithms of the highest cost that the solver sees, and of the least total that it resolves.
_LOG_CEILING = math.log(1e6)
_LOG_LEAST_TOTAL = math.log(1e-2)


def distance_on_line(x: Floats, x_weights: Floats, y: Floats, y_weights: Floats, p: float) -> float:
    """Return W_p between samples of numbers."""
    x, x_weights = _sorted_with_weight(x, x_weights)
    y, y_weights = _sorted_with_weight(y, y_weights)
    supplies, demands = x_weights.tolist(), y_weights.tolist()  # what is yet to be moved
    moves, i, j, error = [], 0, 0, 0.0
    while i < len(x) and j < len(y):
        supply, demand = supplies[i], demands[j]
        error += _WEIGHT_ERROR * max(supply, demand)
        if abs(supply - demand) <= error:
            # The quantiles meet here, up to rounding. The lighter point's mass is the more exact.
            moves.append((i, j, supply if x_weights[i] < y_weights[j] else demand))
            i, j, error = i + 1, j + 1, 0.0
        elif supply < demand:
            moves.append((i, j, supply))
            demands[j] -= supply
            i += 1
        else:
            moves.append((i, j, demand))
            supplies[i] -= demand
            j += 1
    # Whatever is left weighs less than the rounding error, and goes to the other's last point.
    moves += [(k, len(y) - 1, supplies[k]) for k in range(i, len(x))]
    moves += [(len(x) - 1, k, demands[k]) for k in range(j, len(y))]
    sources, targets, masses = map(np.array, zip(*moves, strict=True))
    return math.exp(_log_sum(_log_costs(masses, abs(x[sources] - y[targets]), p)) / p)


def distance_by_plan(distances: Floats, x_weights: Floats, y_weights: Floats, p: float) -> float:
    """Return W_p, given the distance between each pair of points."""
    distances = distances[np.ix_(x_weights > 0, y_weights > 0)]
    x_weights, y_weights = x_weights[x_weights > 0], y_weights[y_weights > 0]
    if not distances.any():
        return 0.0
    # The variables are shares of the most mass that each move can carry.
    capacities = np.minimum.outer(x_weights, y_weights)
    log_costs = _log_costs(capacities, distances, p).ravel()
    balance = _balance_rows(capacities, x_weights, y_weights)

    # These bracket the logarithm of a good unit. Each point goes at least to its nearest neighbour.
    low = max(
        _log_sum(_log_costs(x_weights, distances.min(axis=1), p)),
        _log_sum(_log_costs(y_weights, distances.min(axis=0), p)),
        log_costs[np.isfinite(log_costs)].min() - _LOG_CEILING + 1,
    )
    high = log_costs.max()
    log_unit, least = low, math.inf
    while True:
        is_last = high - low < 1
        shares = _best_plan(np.exp(np.minimum(log_costs - log_unit, _LOG_CEILING)), balance)
        used = shares > _NEGLIGIBLE_SHARE
        log_total = _log_sum(log_costs[used] + np.log(shares[used]))
        least = min(least, log_total)
        if log_costs[used].max() > log_unit + _LOG_CEILING:
            low, high = log_unit, min(high, log_costs[used].max())
        elif -math.inf < log_total < log_unit + _LOG_LEAST_TOTAL:
            high = log_total
        else:
            break
        if is_last:
            break
        log_unit = (low + high) / 2
    return math.exp(least / p)


def _sorted_with_weight(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the points that have weight, in increasing order, and their weights."""
    order = np.argsort(points)
    order = order[weights[order] > 0]
    return points[order], weights[order]


def _log_costs(masses: Floats, distances: Floats, p: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(masses) + p * np.log(distances)


def _log_sum(logarithms: Floats) -> float:
    """Return the logarithm of a sum, given those of its terms."""
    highest = float(logarithms.max())
    if highest == -math.inf:
        return highest
    return highest + math.log(np.exp(logarithms - highest).sum())


def _balance_rows(
    capacities: Floats, x_weights: Floats, y_weights: Floats
) -> scipy.sparse.csr_matrix:
    """Return the rows that give the share of each point's weight that moves from or to it.

    One row follows from the others, and is left out so that rounding cannot contradict it.
    """
    sparse = scipy.sparse
    row_sums = sparse.kron(sparse.diags(1 / x_weights), np.ones((1, len(y_weights))))
    column_sums = sparse.kron(np.ones((1, len(x_weights))), sparse.diags(1 / y_weights))
    rows = (sparse.vstack([row_sums, column_sums]) @ sparse.diags(capacities.ravel())).tocsr()
    return rows[np.arange(rows.shape[0]) != x_weights.argmax()]


def _best_plan(costs: Floats, balance: scipy.sparse.csr_matrix) -> Floats:
    ones = np.ones(balance.shape[0])
    plan = scipy.optimize.linprog(costs, A_eq=balance, b_eq=ones, options=_SOLVER_OPTIONS)
    if not plan.success:
        raise SolveError(f"the transport program failed: {plan.message}")
    return plan.x
