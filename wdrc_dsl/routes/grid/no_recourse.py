"""Find an example of a disturbance that leaves no feasible recourse, to explain infinite values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, evenly_chosen, repeated_rows
from wdrc_dsl.language.problem import Problem, describe
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.stages import Stages
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.policies import no_recourse_message
from wdrc_dsl.routes.stage.cost_to_go import ExpressionCost
from wdrc_dsl.routes.stage.recourse import split_stage
from wdrc_dsl.routes.stage.step import Effort

#: The most stages and nodes at which an example is sought.
_MOST_STAGES, _MOST_NODES = 8, 64
#: Any feasible choice will do.
_FEASIBLE = Effort(np.inf)


def no_recourse_example(grid: Discretisation, tables: Sequence[StageTable]) -> str | None:
    """Return a clause with a state, stage and disturbance that have no recourse, if there is one.

    Infeasibility propagates backwards, so the search starts at the last stage that has any.
    """
    if not grid.problem.r:
        return None
    stages = Stages(grid, neighbours=False)
    infinite = [table for table in reversed(tables) if np.isinf(table.cost.costs).any()]
    for table in infinite[:_MOST_STAGES]:
        nodes, time = grid.mesh.points, table.time
        allowed = stages.constraints.limits(time).hold(nodes) & ~grid.stopping.holds(nodes, time)
        points = nodes[np.isinf(table.cost.costs) & allowed]
        points = points[evenly_chosen(len(points), _MOST_NODES)]
        if len(points) == 0:
            continue
        stage, cost_to_go = stages.before(table.cost_to_go, time)
        costless = replace(stage.problem, stage_term=sympy.S.Zero)
        for rows, index in costless.set_groups(time, points):
            own_grid = replace(grid, problem=costless.with_set(index))
            found: Floats = np.zeros((0, len(costless.w)))
            if own_grid.program.candidates.exchange and grid.recourse_policy is None:
                # A climb may have met such a disturbance between the candidates.
                sweep = stage.step.bellman_operator(
                    points[rows], cost_to_go, time, None, Effort(0.0)
                )
                found = _within_support(own_grid, sweep.worst.atoms[sweep.infeasible])
            example = _example(own_grid, points[rows], found, time)
            if example is not None:
                return example
    return None


def _example(grid: Discretisation, points: Floats, found: Floats, time: int) -> str | None:
    """Return the example at one of some points, in a problem that has only constraints.

    The disturbances that a search has `found` are tried after the candidates.
    """
    problem, policy = grid.problem, grid.recourse_policy
    step, nothing = make_step(grid), _no_cost(problem, time)
    if policy is None and len(found) == 0:
        points = points[
            np.isinf(step.bellman_operator(points, nothing, time, None, _FEASIBLE).values)
        ]
    if len(points) == 0:
        return None
    controls = (
        _some_controls(grid, points, time) if policy is None else policy.controls(points, time)
    )
    # The most extreme disturbances come first, since they are the likeliest to defeat any control.
    disturbances = grid.program.candidates.points
    distances = abs(disturbances - np.median(problem.noise.samples, axis=0)).sum(axis=1)
    disturbances = np.vstack([disturbances[np.argsort(-distances, kind="stable")], found])
    for point, control in zip(points, controls, strict=True):
        if np.isnan(control).any():
            continue
        repeated = repeated_rows(point, control, len(disturbances))
        recourse = step.best_recourse(*repeated, disturbances, nothing, time, _FEASIBLE)
        failed = np.isnan(recourse).any(axis=1)
        if not failed.any():
            continue
        disturbance = disturbances[failed.argmax()]
        clause = no_recourse_message(problem, point, control, disturbance, time)
        if policy is None:
            return f"{clause}, and no other control avoids such a case" if problem.u else clause
        given = policy.recourse(point[None], control[None], disturbance[None], time)[0]
        clause = no_recourse_message(problem, point, control, disturbance, time, "of the policy")
        return (
            clause if np.isnan(given).any() else f"{clause}: it gives {describe(problem.r, given)}"
        )
    return None


def _within_support(grid: Discretisation, atoms: Floats) -> Floats:
    """Return the distinct atoms that can occur, as rows."""
    rows, (low, high) = atoms.reshape(-1, atoms.shape[-1]), grid.program.support
    return np.unique(rows[((low <= rows) & (rows <= high)).all(axis=1)], axis=0)


def _some_controls(grid: Discretisation, points: Floats, time: int) -> Floats:
    """Return controls that keep their own constraints, whatever recourse they leave."""
    if not grid.problem.u:
        return np.zeros((len(points), 0))
    early, _ = split_stage(grid.problem, all_late=True)
    step = make_step(replace(grid, problem=early))
    return step.bellman_operator(points, _no_cost(early, time), time, None, _FEASIBLE).controls


def _no_cost(problem: Problem, time: int) -> ExpressionCost:
    return ExpressionCost(problem, sympy.S.Zero, time + 1, None)
