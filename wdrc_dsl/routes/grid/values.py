"""Bring a value function that the user gives onto a grid."""

from __future__ import annotations

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import DataError
from wdrc_dsl.routes.answer import Value
from wdrc_dsl.routes.grid.discretisation import Discretisation


def tabulate(grid: Discretisation, value: Value, time: int = 0, covered: bool = True) -> Floats:
    """Return the costs at the nodes. A solution must cover them, unless it is only a guess."""
    problem, points = grid.problem, grid.mesh.points
    if isinstance(value, sympy.Expr):
        return problem.sign * stage_function(problem, [value], time)(points)[:, 0]
    if covered:
        require_cover(grid, value.answer.box, "value")
    return problem.sign * value.answer.values(points, value.stage)


def require_cover(grid: Discretisation, box: Floats, what: str) -> None:
    """Refuse a solution that is known on less than the grid."""
    own, slack = grid.mesh.box, 1e-9 * np.ptp(grid.mesh.box, axis=0)
    for axis in np.flatnonzero((own[0] < box[0] - slack) | (own[1] > box[1] + slack)):
        raise DataError(
            f"the given {what} is known for '{grid.problem.x[axis]}' in "
            f"({box[0, axis]:g}, {box[1, axis]:g}), which does not cover this domain "
            f"({own[0, axis]:g}, {own[1, axis]:g})."
        )
