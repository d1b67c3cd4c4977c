"""Keep the policy of an undiscounted total moving between the nodes.

Where waiting is free, it is worth the interpolated value v(x). Every real move may look worse than
that by the error of interpolation, so the greedy control would wait for ever and collect nothing.

The table's cost to go w is discounted a little (see `total`), so d = w - v measures the delay until
the gains come. A control stalls if something is to be gained, and it leaves both v and d as they
are. It is then replaced by the best control under a penalty on the nearest node: the least one that
makes it move, which also bounds what the move loses. If none does, the penalty is a multiple of d.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, Ints, largest
from wdrc_dsl.routes.grid.stages import Stages
from wdrc_dsl.routes.grid.table import RestrictedCost, StageTable, TabulatedCost
from wdrc_dsl.routes.stage.step import Effort

#: The multiples of the delay that are tried in turn.
_DELAY_WEIGHTS = 100.0 ** np.arange(1, 6)
#: The penalties on the nearest node that are tried in turn, as shares of the value.
_NODE_WEIGHTS = 4.0 ** np.arange(-6, 1)
#: The nodes take their penalties in so many groups, so that one solve serves many points.
_GROUPS = 7
#: A gain below this share of the largest value is not worth a move.
_NEGLIGIBLE_GAIN = 1e-9
#: The value or the delay is left as it is if it changes by less than this share.
_UNCHANGED = 1e-6
#: The delay is a difference of values, so it has a rounding error of this share of them.
_ROUNDING = 1e-14


def moving_controls(
    stages: Stages,
    table: StageTable,
    points: Floats,
    controls: Floats,
    best_controls: Callable[[StageTable, Floats], Floats],
) -> Floats:
    """Return the controls, with those that stall replaced.

    `best_controls` solves a table's stage at points.
    """
    if len(points) == 0:
        return controls
    cost_to_go = table.cost_to_go
    assert isinstance(cost_to_go, TabulatedCost)
    mesh, discounted = table.cost.mesh, _node_costs(cost_to_go)
    totals = np.where(np.isfinite(_node_costs(table.cost)), _node_costs(table.cost), discounted)
    delays = np.subtract(discounted, totals, where=np.isfinite(totals), out=np.zeros(mesh.size))
    value, delay = mesh.interpolate(totals, points), mesh.interpolate(delays, points)

    def cost_of(rows: Ints, chosen: Floats, costs: Floats) -> Floats:
        stage, later = stages.before(TabulatedCost(mesh, costs), 0)
        return stage.step.policy_operator(points[rows], later, 0, chosen, Effort(0.0)).values

    def stalls(rows: Ints, chosen: Floats) -> Bools:
        next_value = cost_of(rows, chosen, totals)
        with np.errstate(invalid="ignore"):
            next_delay = cost_of(rows, chosen, discounted) - next_value
        size = abs(value[rows])
        same_value = abs(next_value - value[rows]) <= _UNCHANGED * size
        slack = _UNCHANGED * abs(delay[rows]) + _ROUNDING * size
        return same_value & (abs(next_delay - delay[rows]) <= slack)

    def push(rows: Ints, penalties: Floats, weights: Floats) -> Ints:
        """Add ever more of the penalties until the rows move. Return those that never do."""
        for weight in weights:
            if len(rows) == 0:
                break
            pushed = _with_costs(cost_to_go, discounted + weight * penalties)
            found = best_controls(replace(table, cost_to_go=pushed), points[rows])
            found = np.where(np.isnan(found), controls[rows], found)
            moves = ~stalls(rows, found)
            controls[rows[moves]] = found[moves]
            rows = rows[~moves]
        return rows

    controls = controls.copy()
    has_gain = value < -_NEGLIGIBLE_GAIN * largest(totals)
    rows = np.flatnonzero(has_gain & (delay != 0) & ~np.isnan(controls).any(axis=1))
    if len(rows) > 0:
        rows = rows[stalls(rows, controls[rows])]
    groups = np.arange(mesh.size) % _GROUPS
    own_groups = groups[mesh.nearest(points[rows])]
    for group in np.unique(own_groups):
        penalties = np.where((groups == group) & np.isfinite(totals), abs(totals), 0.0)
        unmoved = push(rows[own_groups == group], penalties, _NODE_WEIGHTS)
        push(unmoved, delays, _DELAY_WEIGHTS)
    return controls


def _node_costs(cost: TabulatedCost) -> Floats:
    """Return the costs that are interpolated, which go on beyond a feasible set."""
    return cost.extension if isinstance(cost, RestrictedCost) else cost.costs


def _with_costs(cost: TabulatedCost, costs: Floats) -> TabulatedCost:
    """Return other costs on the same feasible set."""
    if isinstance(cost, RestrictedCost):
        return RestrictedCost.of(cost.mesh, costs, cost.margins, cost.limits)
    return TabulatedCost(cost.mesh, costs)
