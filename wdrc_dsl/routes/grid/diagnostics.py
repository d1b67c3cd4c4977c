"""What a user must be told about a solve on a grid: ranges that bind, and stops missed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from wdrc_dsl.arrays import Floats, edge_slack, evenly_chosen
from wdrc_dsl.compiler.feasibility import violations
from wdrc_dsl.language.stops import is_on_state
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.queries import RestrictedQueries
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.stage.program import StageProgram

#: A control within this share of its range from an end is at that end.
_AT_END = 1e-9
#: The model's own constraints are tested beyond that end, by these shares of the range and the end.
_STEP_BEYOND, _STEP_BEYOND_ROUNDING = 1e-6, 1e-13
#: The recourse is looked at in so many stages, at so many nodes in each.
_MOST_STAGES, _MOST_NODES = 12, 200


def range_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning for each control that presses against a range which only `grid` gave it."""
    ranges = grid.program.control_ranges
    for side, column in np.argwhere(np.isfinite(ranges)):
        if any(_presses(grid.program, *_at_nodes(grid, table), side, column) for table in tables):
            yield (
                f"The control '{grid.problem.u[column]}' reaches {ranges[side, column]:g}, the "
                "end of its grid. A wider grid may give a better policy."
            )


def recourse_range_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning for each entry of the recourse that presses against such a range."""
    if not grid.problem.r or grid.recourse_policy is not None:
        return
    late = grid.program.late
    ends = np.argwhere(np.isfinite(late.control_ranges))
    if len(ends) == 0:
        return
    queries = RestrictedQueries(grid, None)
    chosen = [_at_atoms(grid, queries, tables[t]) for t in evenly_chosen(len(tables), _MOST_STAGES)]
    for side, column in ends:
        if any(_presses(late, *stage, side, column) for stage in chosen):
            yield (
                f"The recourse '{grid.problem.r[column]}' reaches "
                f"{late.control_ranges[side, column]:g}, the end of its grid. A wider grid may "
                "give a better policy."
            )


def stop_boundary_warnings(grid: Discretisation) -> Iterator[str]:
    """Yield a warning if the adversary's points may lie well past the boundary of a stop.

    Without recourse the adversary finds that boundary itself. With recourse it only has its points.
    For the native back end, `boundary_gain` measures what that costs.
    """
    problem = grid.problem.declared
    if grid.backend == "native":
        return
    if not problem.r or not any(noise.transports for noise in problem.noises):
        return
    next_states = dict(zip(problem.x, problem.dynamics, strict=True))
    deciding = set()
    for stop in problem.stops:
        deciding |= stop.when.free_symbols
        if is_on_state(problem, stop):
            for state in stop.when.free_symbols & next_states.keys():
                deciding |= next_states[state].free_symbols
    for symbol in problem.w:
        if symbol in deciding and not symbol.is_integer:
            yield (
                f"'{symbol}' can bring about a stop. With recourse, the adversary tries only a "
                "grid of its values, which may miss the point where the stop begins, so the worst "
                "case may be far too mild. Pass accuracy= to refine that grid."
            )
            return


def _at_nodes(grid: Discretisation, table: StageTable) -> tuple[Floats, Floats, int]:
    """Return the nodes at which the process goes on, their controls, and the time."""
    goes_on = ~grid.stopping.holds(grid.mesh.points, table.time)
    return grid.mesh.points[goes_on], table.controls[goes_on], table.time


def _at_atoms(
    grid: Discretisation, queries: RestrictedQueries, table: StageTable
) -> tuple[Floats, Floats, int]:
    """Return the points of the late problem at some worst cases, their recourse, and the time."""
    points, controls, time = _at_nodes(grid, table)
    feasible = np.flatnonzero(np.isfinite(table.cost.at(points)))
    rows = feasible[evenly_chosen(len(feasible), _MOST_NODES)]
    worst = queries.worst_case(table, points[rows], controls[rows])
    assert worst.recourse is not None
    nodes, atoms = np.nonzero(worst.weights > 0)
    observed = np.hstack([points[rows[nodes]], controls[rows[nodes]], worst.atoms[nodes, atoms]])
    return observed, worst.recourse[nodes, atoms], time


def _presses(
    program: StageProgram, points: Floats, controls: Floats, time: int, side: int, column: int
) -> bool:
    """Return whether a control is at an end of its range where the model would let it go on."""
    end, outward = program.control_ranges[side, column], 1 if side else -1
    ends = program.requests[program.problem.u[column]].ends
    assert ends is not None
    at_end = abs(controls[:, column] - end) <= edge_slack(ends, _AT_END)
    beyond = controls[at_end]
    beyond[:, column] += outward * (_STEP_BEYOND * np.ptp(ends) + _STEP_BEYOND_ROUNDING * abs(end))
    broken = violations(program.problem, points[at_end], beyond, program.support, time)
    return bool((broken.max(axis=1) <= 0).any())
