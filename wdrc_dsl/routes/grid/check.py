"""Estimate the discretisation error, by solving again on other grids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import WdrcError
from wdrc_dsl.routes.answer import Policy
from wdrc_dsl.routes.check import Check
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.solve import solve_on_grid
from wdrc_dsl.routes.grid.table import StageTable, cost_of_stage
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.candidates import DEFAULT_POINTS
from wdrc_dsl.routes.stage.requests import AxisRequest, Requests, read_grid
from wdrc_dsl.routes.task import make_task

_TRIALS = {
    "states": "twice the state nodes",
    "controls": "a scan of the controls twice as fine",
    "disturbances": "four times the disturbance points",
    "domain": "a domain half as wide again",
}
#: A change below this may come from the trial's own iteration.
_TRIAL_ERROR = 2e-6


def estimate_error(
    grid: Discretisation,
    tables: Sequence[StageTable],
    policy: Policy | None,
    stage: int,
    points: Floats | None,
    iteration_error: float,
) -> Check:
    """Return the changes at `points`, or at the nodes and between them."""
    problem, changes, remarks = grid.problem, {}, []
    method = "policy_iteration" if problem.horizon is None else "backward_induction"
    task = make_task(problem, Options(method), policy)
    unchanged = read_grid(problem, grid.grid_option())
    for part, trials in _trials(grid, searching=policy is None):
        for requests in trials:
            other_grid = replace(grid, requests={**unchanged, **requests})
            try:
                other_tables = solve_on_grid(other_grid, task).tables
            except WdrcError as error:
                failure = error
                continue
            nodes = (other_grid if part == "states" else grid).mesh.points
            old, new = (cost_of_stage(problem, own, stage) for own in (tables, other_tables))
            where = nodes if points is None else points
            with np.errstate(invalid="ignore"):
                changes[part] = largest(new.at(where) - old.at(where))
            break
        else:
            changes[part] = np.nan
            remarks.append(f"Could not try {_TRIALS[part]}: {failure}")
    notable = [part for part in changes if changes[part] > iteration_error + _TRIAL_ERROR]
    return Check(
        changes, max(notable, key=changes.__getitem__, default=None), tuple(remarks), _TRIALS
    )


def _trials(grid: Discretisation, searching: bool) -> Iterator[tuple[str, list[Requests]]]:
    """Yield each part with the changes of the grid to try, in order, until one can be solved."""
    problem, program = grid.problem, grid.program
    axes = dict(zip(problem.x, grid.mesh.axes, strict=True))
    finer = {x: _subdivided(nodes, 2) for x, nodes in axes.items() if not x.is_integer}
    if finer:
        yield "states", [finer]
    continuous = [column for column, u in enumerate(problem.u) if not u.is_integer]
    if continuous and searching and grid.backend == "native":
        counts = {problem.u[column]: 2 * len(program.scans[column]) - 1 for column in continuous}
        yield "controls", [{u: _recounted(grid.requests[u], counts[u]) for u in counts}]
    if program.inner_maximum == "grid":
        yield (
            "disturbances",
            [{w: _more_points(grid.requests[w], len(problem.w)) for w in problem.w}],
        )
    if problem.states:
        # The model may not be defined on one side, such as at negative wealth.
        sides = (1, 1), (0, 2), (2, 0)
        yield "domain", [{x: _widened(axes[x], side) for x in axes} for side in sides]


def _more_points(request: AxisRequest, disturbances: int) -> AxisRequest:
    if request.nodes is not None:
        return _subdivided(request.nodes, 4)
    return _recounted(request, 4 * (request.count or DEFAULT_POINTS[disturbances]) - 3)


def _subdivided(nodes: Floats, parts: int) -> AxisRequest:
    places = np.arange(parts * (len(nodes) - 1) + 1) / parts
    return AxisRequest.of_nodes(np.interp(places, np.arange(len(nodes)), nodes))


def _recounted(request: AxisRequest, count: int) -> AxisRequest:
    if request.ends is None:
        return AxisRequest(count)
    return AxisRequest.of_nodes(np.linspace(request.ends[0], request.ends[1], count))


def _widened(nodes: Floats, quarters: tuple[int, int]) -> AxisRequest:
    """Return the nodes with so many quarters more beyond each end, at the end's spacing."""
    gaps = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else np.ones(2)
    below, above = (np.arange(1, 1 + count * max(1, len(nodes) // 4)) for count in quarters)
    parts = [nodes[0] - gaps[0] * below[::-1], nodes, nodes[-1] + gaps[1] * above]
    return AxisRequest.of_nodes(np.concatenate(parts))
