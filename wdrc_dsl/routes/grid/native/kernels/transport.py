"""The worst case of the Wasserstein sets, without a solver.

The ball's problem is a multiple-choice knapsack. Its dual is convex and piecewise linear in one
price, and each assignment of points to samples is a line below it. Keep one assignment within the
budget and one beyond it, price at their crossing, and replace one by the best response until that
gains nothing. Both are then optimal at that price, and mixing them spends the budget exactly with
N + 1 atoms. Costs do not depend on the control, so the last pair is a valid warm start.
"""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.exchange import refine_responses
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit
from wdrc_dsl.routes.grid.native.kernels.responses import (
    respond_from_lists,
    respond_monotone,
    respond_on_line,
)
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def _totals(k: Work, row: int) -> tuple[float, float]:
    """Return the expected loss and transport cost of an assignment."""
    weights, choice, spend, losses = k.weights, k.choice[row], k.spend[row], k.loss
    loss = cost = 0.0
    for i in range(len(weights)):
        loss += weights[i] * losses[choice[i]]
        cost += weights[i] * spend[i]
    return loss, cost


@kernel
def _mix(k: Work, spare: float) -> None:
    """Write the plan: the near assignment, with samples switched to the far one for `spare`."""
    count, near, far = len(k.weights), k.near, k.far
    k.split, k.plan_columns[count], k.plan_weights[count] = 0, k.choice[near, 0], 0.0
    for i in range(count):
        weight = k.weights[i]
        k.plan_columns[i], k.plan_weights[i] = k.choice[near, i], weight
        extra = weight * (k.spend[far, i] - k.spend[near, i]) if spare > 0 else 0.0
        if extra > spare > 0:
            k.split, k.plan_columns[count] = i, k.choice[far, i]
            k.plan_weights[count] = weight * spare / extra
            k.plan_weights[i] -= k.plan_weights[count]
        elif extra > 0:
            k.plan_columns[i] = k.choice[far, i]
        spare -= max(extra, 0.0)


@unit
def transport(k: Work) -> None:
    """Write the worst-case plan for the current losses."""
    budget, ball = k.size, k.adversary == ws.BALL
    near_loss, near_cost = _totals(k, k.near)
    far_loss, far_cost = _totals(k, k.far if k.far >= 0 else k.near)
    price, widely = budget, True
    for _ in range(200):
        if ball:
            price = (far_loss - near_loss) / (far_cost - near_cost) if far_loss > near_loss else 0.0
        row = 3 - k.near - k.far if k.far >= 0 else (k.near + 1) % 3
        if len(k.lists):
            respond_from_lists(k, price, row)
        elif k.p == 1:
            respond_on_line(k, price, row)
        else:
            respond_monotone(k, price, row)
        if k.exchange:
            refine_responses(k, price, row, widely)
        loss, cost = _totals(k, row)
        if not ball or loss > ws.FINITE or (price == 0 and cost <= budget):
            k.near, k.multiplier = row, price
            k.plan_charge = 0.0 if ball else price * cost
            k.far = k.far if cost <= budget else -1
            _mix(k, 0.0)
            return
        tolerance = 1e-14 * (abs(loss) + price * cost)
        tolerance += min(k.accuracy, 1e-6 * abs(loss)) if k.exchange else 0.0
        settled = loss - near_loss - price * (cost - near_cost) <= tolerance
        if settled and (widely or not k.exchange):
            break
        widely = settled
        if settled:
            continue
        if cost <= budget:
            k.near, near_loss, near_cost = row, loss, cost
            far_loss = far_loss if k.far >= 0 else loss
        else:
            k.far, far_loss, far_cost = row, loss, cost
    k.multiplier = price
    _mix(k, budget - near_cost if price > 0 else 0.0)
