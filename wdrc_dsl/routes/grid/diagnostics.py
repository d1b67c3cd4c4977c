"""What a user must be told about a solve on a grid: ranges of controls that bind."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from wdrc_dsl.arrays import edge_slack
from wdrc_dsl.compiler.feasibility import violations
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StageTable

#: A control within this share of its range from an end is at that end.
_AT_END = 1e-9
#: The model's own constraints are tested beyond that end, by these shares of the range and the end.
_STEP_BEYOND, _STEP_BEYOND_ROUNDING = 1e-6, 1e-13


def range_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning for each control that presses against a range which only `grid` gave it."""
    ranges = grid.program.control_ranges
    for side, column in np.argwhere(np.isfinite(ranges)):
        if any(_presses(grid, table, side, column) for table in tables):
            yield (
                f"The control '{grid.problem.u[column]}' reaches {ranges[side, column]:g}, the "
                "end of its grid. A wider grid may give a better policy."
            )


def _presses(grid: Discretisation, table: StageTable, side: int, column: int) -> bool:
    """Return whether a control is at an end of its range where the model would let it go on."""
    end, outward = grid.program.control_ranges[side, column], 1 if side else -1
    ends = grid.program.requests[grid.problem.u[column]].ends
    assert ends is not None
    at_end = abs(table.controls[:, column] - end) <= edge_slack(ends, _AT_END)
    at_end &= ~grid.stopping.holds(grid.mesh.points, table.time)
    beyond = table.controls[at_end]
    beyond[:, column] += outward * (_STEP_BEYOND * np.ptp(ends) + _STEP_BEYOND_ROUNDING * abs(end))
    support = grid.program.support
    broken = violations(grid.problem, grid.mesh.points[at_end], beyond, support, table.time)
    return bool((broken.max(axis=1) <= 0).any())
