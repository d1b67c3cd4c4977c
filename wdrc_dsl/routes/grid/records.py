"""The feasible sets of a solution on a grid, as data that a file can hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.answer import require_shape
from wdrc_dsl.routes.grid.constraints import StateConstraints
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import RestrictedCost, StageTable, StateLimits, TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo


def write_feasible_sets(tables: Sequence[StageTable]) -> dict[str, Any] | None:
    """Return a row of finite costs and one of margins for each stage and for the final value.

    A row of NaN stands for none. The result is None if the solution has no feasible set.
    """
    if not any(isinstance(table.cost, RestrictedCost) for table in tables):
        return None
    costs = [*(table.cost for table in tables), tables[-1].cost_to_go]
    extensions, margins = np.full((2, len(costs), tables[0].cost.mesh.size), np.nan)
    for row, cost in enumerate(costs):
        if isinstance(cost, RestrictedCost):
            extensions[row] = cost.extension
            if cost.margins is not None:
                margins[row] = cost.margins
    return {"extensions": extensions, "margins": margins, "stationary": costs[-1] is costs[0]}


def read_feasible_sets(
    grid: Discretisation,
    fields: Mapping[str, Any],
    first_time: int,
    costs: Sequence[TabulatedCost],
    final: CostToGo,
) -> tuple[list[TabulatedCost], CostToGo]:
    """Return the stages' costs and the final value, with the feasible sets that were written."""
    mesh, constraints = grid.mesh, StateConstraints(grid)
    extensions = require_shape(fields["extensions"], (len(costs) + 1, mesh.size))
    margins = require_shape(fields["margins"], extensions.shape)

    def restricted(row: int, limits: StateLimits) -> RestrictedCost:
        return RestrictedCost.of(mesh, extensions[row], _unless_absent(margins[row]), limits)

    stages = list(costs)
    for row in range(len(costs)):
        if _unless_absent(extensions[row]) is not None:
            stages[row] = restricted(row, constraints.limits(first_time + row))
    if fields["stationary"]:
        final = stages[0]
    elif _unless_absent(extensions[-1]) is not None:
        final = restricted(-1, StateLimits(grid.problem, (), first_time + len(costs)))
    return stages, final


def _unless_absent(row: Floats) -> Floats | None:
    return None if np.isnan(row).all() else row
