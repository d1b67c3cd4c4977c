"""Solve on a given grid within a time limit.

A solve that is interrupted has no answer to give. So coarser meshes are solved first, each as the
start of the next, and the finest that was finished is the answer.
"""

from __future__ import annotations

import math
from dataclasses import replace

from wdrc_dsl.errors import SolveError, WdrcError
from wdrc_dsl.progress import OutOfTime
from wdrc_dsl.routes.grid import variants
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.trials import Trial, Trials
from wdrc_dsl.tables import error_text

#: A mesh is thinned until it has at most so many nodes, or so few on an axis.
_QUICK_NODES, _FEWEST_ON_AXIS = 30, 3
#: A mesh is not begun if it would be late even at this share of the last one's time for a node.
_OPTIMISM = 0.25
#: Until there is any answer, the work may go on for so many seconds beyond the limit.
_GRACE_SECONDS = 5.0


def solve_in_time(trials: Trials, grid: Discretisation, end: float) -> Trial:
    """Return the solve on the grid, or the best one after `end` seconds, with a warning."""
    solved = solve_in_turn(trials, coarser_grids(grid), end)
    trial = [trial for trial in solved if trial is not None][-1]
    if trial.grid is grid and (trial.report.converged or trials.progress.elapsed < end):
        return trial
    warning = f"{time_is_up(trials)} {cut_short(trial, grid)} Raise time_limit for more."
    report = replace(trial.report, converged=False, notes=(*trial.report.notes, warning))
    return trial._replace(report=report, warnings=[*trial.warnings, warning])


def time_is_up(trials: Trials) -> str:
    """Return the sentence that blames the time limit."""
    return f"The time limit of {trials.task.options.time_limit:g} s cut the solve short."


def coarser_grids(grid: Discretisation, fewest: int = 0) -> list[Discretisation]:
    """Return ever finer discretisations that end with the given one, after at least `fewest`."""
    grids = [grid]
    while True:
        mesh = grids[0].mesh
        pairs = zip(mesh.axes, mesh.integer, strict=True)
        longest = max((len(nodes) for nodes, integer in pairs if not integer), default=0)
        is_quick = mesh.size <= _QUICK_NODES or longest <= _FEWEST_ON_AXIS
        if longest <= 2 or (is_quick and len(grids) > fewest):
            return grids
        grids.insert(0, variants.coarser_states(grids[0]))


def solve_in_turn(trials: Trials, grids: list[Discretisation], end: float) -> list[Trial | None]:
    """Return the solves that finish in `end` seconds, with None for a coarse one that fails."""
    progress, start = trials.progress, None
    solved: list[Trial | None] = []
    seconds_per_node = 0.0
    for grid in grids:
        is_last = grid is grids[-1]
        # With no answer to fall back on, an iteration ends with the values that it has.
        progress.finish_by = end if start is None else math.inf
        progress.deadline = end + _GRACE_SECONDS if start is None else end
        began = progress.elapsed
        if start is not None and began + _OPTIMISM * seconds_per_node * grid.mesh.size > end:
            break
        try:
            start = trials.solve(grid, start)
            seconds_per_node = (progress.elapsed - began) / grid.mesh.size
            solved.append(start)
        except OutOfTime:
            break
        except WdrcError:
            if is_last:
                raise
            solved.append(None)  # A coarse mesh may have no feasible node, for one.
    progress.finish_by, progress.deadline = math.inf, end
    if start is None:
        raise SolveError(
            f"no solution was found within the time limit of {trials.task.options.time_limit:g} "
            "s, on however coarse a grid. Raise time_limit, or make the model smaller."
        )
    return solved


def cut_short(trial: Trial, grid: Discretisation) -> str:
    """Return the sentence that says how far a solve on the given grid got."""
    if trial.grid is grid:
        return f"The iteration error is {error_text(trial.report.error_bound)}."
    got, wanted = (" x ".join(map(str, own.mesh.shape)) for own in (trial.grid, grid))
    return f"The solution is from a grid of {got} nodes, in place of {wanted}."
