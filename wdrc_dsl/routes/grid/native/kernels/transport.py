"""The worst case of the Wasserstein sets, without a solver.

Let sample i have the weight q_i, and let c_ij be the cost of moving it to candidate j. By duality,
the largest expected loss in the ball is

    min over price >= 0 of  price * budget + sum_i q_i max_j (loss_j - price * c_ij).

Under a Wasserstein penalty the price is given, and one best response solves the problem.

For the ball this is the linear relaxation of a multiple-choice knapsack problem. The dual is convex
and piecewise linear in the price, and each assignment of points to samples is a line below it. We
keep one assignment within the budget and one beyond it, take the price at which their lines cross,
and replace one of them by the best response, until that gains nothing. Both are then optimal at
that price, and a mixture of them spends the budget exactly with N + 1 atoms. The costs do not
depend on the control, so the last pair is a valid warm start.

Sources: Gao and Kleywegt, "Distributionally robust stochastic optimization with Wasserstein
distance" (2023), for the dual and the N + 1 atoms; Kellerer, Pferschy and Pisinger, "Knapsack
Problems" (2004).
"""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels.affine import respond_to_pieces
from wdrc_dsl.routes.grid.native.kernels.boundaries import improve_at_boundaries, locate_boundaries
from wdrc_dsl.routes.grid.native.kernels.climb import stopping_gain
from wdrc_dsl.routes.grid.native.kernels.exchange import (
    improve_by_climbs,
    improve_from_pool,
    prepare_responses,
)
from wdrc_dsl.routes.grid.native.kernels.exchange_data import BY_CLIMBS, BY_PIECES
from wdrc_dsl.routes.grid.native.kernels.inputs import BALL, FINITE
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.responses import (
    moves_samples,
    respond_from_lists,
    respond_monotone,
    respond_on_line,
)
from wdrc_dsl.routes.grid.native.kernels.workspace import ASSIGNMENTS, NONE, Workspace

_MOST_PRICES = 500  # The limit on iterations. A handful is usual, and more for a high order.
_ALL_STARTS_PERIOD = 8  # Climbs that creep along a ridge get a thorough search this often.
_ROUNDING = 1e-14  # A gain this small, relative to its terms, is rounding error.


@kernel
def _totals(work: Workspace, row: int) -> tuple[float, float]:
    """Return the expected loss and the expected transport cost of an assignment."""
    weights, losses = work.ambiguity.weights, work.loss
    columns, costs = work.assignments.columns[row], work.assignments.costs[row]
    loss = cost = 0.0
    for i in range(len(weights)):
        loss += weights[i] * losses[columns[i]]
        cost += weights[i] * costs[i]
    return loss, cost


@kernel
def _mix(work: Workspace, spare: float) -> None:
    """Write the worst case as a mixture of the two assignments.

    Samples switch from the one within the budget to the one beyond it while the `spare` budget
    lasts. The sample at which it runs out is split.
    """
    weights, worst, assignments = work.ambiguity.weights, work.worst, work.assignments
    columns, costs = assignments.columns, assignments.costs
    within, beyond, extra_atom = assignments.within, assignments.beyond, len(weights)
    worst.split, worst.columns[extra_atom], worst.weights[extra_atom] = 0, columns[within, 0], 0.0
    for i in range(len(weights)):
        weight = weights[i]
        worst.columns[i], worst.weights[i] = columns[within, i], weight
        if not spare > 0:
            continue
        extra_cost = weight * (costs[beyond, i] - costs[within, i])
        if extra_cost > spare:
            moved = weight * spare / extra_cost
            worst.split, worst.columns[extra_atom] = i, columns[beyond, i]
            worst.weights[i], worst.weights[extra_atom] = weight - moved, moved
        elif extra_cost > 0:
            worst.columns[i] = columns[beyond, i]
        spare -= max(extra_cost, 0.0)


@kernel
def _respond(work: Workspace, price: float, row: int, all_starts: bool, pairs: int) -> None:
    """Write the best response at a price to a row. So many `pairs` lie on `boundaries`."""
    exchange, method = work.candidates.exchange, work.responses.method
    if exchange and method == BY_PIECES:
        respond_to_pieces(work, price, row)
        return
    if len(work.candidates.lists) > 0:
        respond_from_lists(work, price, row)
    elif work.ambiguity.p == 1:
        respond_on_line(work, price, row)
    else:
        respond_monotone(work, price, row)
    if pairs > 0:
        improve_at_boundaries(work, price, row, pairs)
    if exchange and method == BY_CLIMBS:
        improve_by_climbs(work, price, row, all_starts)
    elif exchange:
        improve_from_pool(work, price, row)


@kernel
def _multiplier(work: Workspace, price: float) -> float:
    """Return a price in the user's units."""
    return price * work.ambiguity.price_unit if price > 0 else 0.0


@unit_if(moves_samples)
def transport(work: Workspace) -> None:
    """Write the worst case for the current losses."""
    ambiguity, known, exchange = work.ambiguity, work.assignments, work.candidates.exchange
    budget, is_ball = ambiguity.size, ambiguity.kind == BALL
    climbs = exchange and work.responses.method == BY_CLIMBS
    pairs = 0
    if exchange and not climbs:
        prepare_responses(work)
    elif work.candidates.boundary_pairs > 0:
        pairs = locate_boundaries(work)
    within_loss, within_cost = _totals(work, known.within)
    beyond_loss, beyond_cost = _totals(work, known.within if known.beyond == NONE else known.beyond)
    price, all_starts = ambiguity.size, True
    for iteration in range(1, _MOST_PRICES + 1):
        if is_ball:
            price = 0.0
            if beyond_loss > within_loss:
                price = (beyond_loss - within_loss) / (beyond_cost - within_cost)

        # The best response goes to a row that is not in use.
        row = (known.within + 1) % ASSIGNMENTS
        if row == known.beyond:
            row = (row + 1) % ASSIGNMENTS
        _respond(work, price, row, all_starts, pairs)
        loss, cost = _totals(work, row)

        if not is_ball or loss > FINITE or (price == 0 and cost <= budget):
            # The response is itself the worst case.
            known.within, work.worst.multiplier = row, _multiplier(work, price)
            work.worst.penalty = 0.0 if is_ball else price * cost
            if not cost <= budget:
                known.beyond = NONE
            _mix(work, 0.0)
            return

        tolerance = _ROUNDING * (abs(loss) + price * cost)
        if exchange:
            tolerance += stopping_gain(work, loss)
        if loss - within_loss - price * (cost - within_cost) <= tolerance:
            if all_starts or not climbs:
                break
            all_starts = True  # The exchange method may stop only after climbs from all its starts.
            continue
        all_starts = iteration % _ALL_STARTS_PERIOD == 0
        if cost <= budget:
            known.within, within_loss, within_cost = row, loss, cost
            if known.beyond == NONE:
                beyond_loss = loss
        else:
            known.beyond, beyond_loss, beyond_cost = row, loss, cost
    work.worst.multiplier = _multiplier(work, price)
    _mix(work, budget - within_cost if price > 0 else 0.0)
