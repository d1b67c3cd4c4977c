"""What a user must be told about infinite values on a grid, and about the feasible set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.no_recourse import no_recourse_example
from wdrc_dsl.routes.grid.table import MARGIN_TOLERANCE, RestrictedCost, StageTable


def infinite_values(
    grid: Discretisation, tables: Sequence[StageTable], optimal: bool
) -> tuple[int, list[str]]:
    """Return how many nodes are infinite at the first stage that has any, and warnings of them."""
    problem = grid.problem
    who = "no policy" if optimal else "the policy never"
    cause = "keeps the constraints" if problem.constraints else "avoids an infinitely bad cost"
    no_recourse = no_recourse_example(grid, tables)
    if no_recourse is not None:
        cause = "keeps the constraints"
    if np.isinf(tables[0].cost.costs).all():
        advice = "Relax the constraints, narrow the support, or move the domain"
        if not grid.mesh.integer.all():
            advice += ". A feasible set that is thinner than a cell needs a finer grid"
        if no_recourse is not None:
            advice = f"For example, {no_recourse}. {advice}"
        raise SolveError(f"from every node, {who} {cause} on the whole support. {advice}.")
    for table in tables:
        infinite = _infeasible_nodes(grid, table)
        if infinite.any():
            example = problem.where(grid.mesh.points[infinite.argmax()], table.time)
            warning = (
                f"From {infinite.sum()} of {len(infinite)} nodes, such as {example}, {who} "
                f"{cause}. The value is infinite there."
            )
            if no_recourse is not None:
                warning += f" For example, {no_recourse}."
            if any(_has_margins(other) for other in tables):
                warning += (
                    " The feasible set is approximate, and may be slightly too large or too "
                    "small. plot('feasible') shows it."
                )
            return int(np.isinf(table.cost.costs).sum()), [warning, *_thin_sets(tables)]
    return int(np.isinf(tables[0].cost.costs).sum()), []


def _infeasible_nodes(grid: Discretisation, table: StageTable) -> Bools:
    """Return the infinite nodes, but for those where only an undiscounted total is infinite.

    Such nodes have a warning of their own, and a finite cost to go, since that is discounted.
    """
    infinite = np.isinf(table.cost.costs) & ~grid.stopping.holds(grid.mesh.points, table.time)
    if table.is_total:
        infinite &= np.isinf(table.cost_to_go.at(grid.mesh.points))
    return infinite


def _has_margins(table: StageTable) -> bool:
    return isinstance(table.cost, RestrictedCost) and table.cost.margins is not None


def _thin_sets(tables: Sequence[StageTable]) -> list[str]:
    """Return a warning if some stage's feasible set holds no whole cell of the mesh."""
    for table in tables:
        cost, mesh = table.cost, table.cost.mesh
        if not isinstance(cost, RestrictedCost) or cost.margins is None:
            continue
        cell = np.ones(len(mesh.shape), dtype=int)
        cell[: len(mesh.axes)][~mesh.integer] = 2
        inside = (cost.margins <= MARGIN_TOLERANCE).reshape(mesh.shape)
        if not scipy.ndimage.minimum_filter(inside, cell, mode="constant").any():
            when = "" if len(tables) == 1 else f" at t = {table.time}"
            return [
                f"The feasible set{when} is thinner than a cell of the grid, so the set and the "
                "values may be far off. Refine the grid, or loosen the constraints."
            ]
    return []
