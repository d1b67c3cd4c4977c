"""Dynamic programming on a mesh.

With the Bellman operator T of `StageProgram`, a finite horizon is solved backwards,
``v_t = T v_(t+1)`` from the terminal term, and an infinite one by iterating to ``v = T v``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, largest, spread
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import Value, ValueAtStage
from wdrc_dsl.routes.grid import diagnostics
from wdrc_dsl.routes.grid.anchored import AnchoredIteration
from wdrc_dsl.routes.grid.average import iterate_average
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.exits import ExitChance
from wdrc_dsl.routes.grid.infeasibility import infinite_values
from wdrc_dsl.routes.grid.iteration import iterate
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.table import StageTable, as_cost_to_go, costs_at_nodes
from wdrc_dsl.routes.grid.total import iterate_total
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.stage.step import Effort
from wdrc_dsl.routes.task import Task

#: The share of `tol` that the searches over the controls may use up, over a whole horizon.
_SEARCH_SHARE = 1e-3


class GridResult(NamedTuple):
    """The solved stages from the first on, the report, and what the user should be warned of."""

    tables: tuple[StageTable, ...]
    report: Report
    warnings: list[str]
    local: bool = False  # whether a solver's optimum is only local


def solve_on_grid(grid: Discretisation, task: Task, progress: Progress) -> GridResult:
    """Carry out a task whose method is decided."""
    operators = Operators(grid, task.policy, stationary=task.times is None)
    operators.stages.tick = progress.tick
    if task.times is None:
        tables, report, warnings, _ = _fixed_point(operators, task, progress)
    else:
        tables, report, warnings, _ = _backward_induction(operators, task, task.times, progress)

    optimal, findings = task.policy is None, operators.findings()
    infinite, infinite_warnings = infinite_values(grid, tables, optimal)
    warnings = [*grid.program.grid_warnings(), *warnings, *infinite_warnings, *operators.warnings()]
    if optimal:
        warnings += diagnostics.range_warnings(grid, tables)
    warnings += diagnostics.recourse_range_warnings(grid, tables)
    notes = [*findings.notes, *operators.approximations()]
    if report.outside_probability and grid.outside == "extrapolate":
        notes.append("Extrapolation is not a contraction, so the iteration error is an estimate.")
    report = replace(
        report,
        inner_maximum=grid.program.inner_maximum,
        infeasible_states=infinite,
        violation=findings.violation,
        notes=(*notes, *warnings),
    )
    return GridResult(tables, report, warnings, findings.local)


def _fixed_point(operators: Operators, task: Task, progress: Progress) -> GridResult:
    grid = operators.grid
    costs, controls = _starting_point(grid, task.options.initial)
    if task.problem.discount < 1:
        outcome = iterate(operators, costs, controls, task.options, progress)
        outcome = replace(outcome, duration=1 / (1 - task.problem.discount))
    else:
        iteration = AnchoredIteration(operators, costs, controls, task.options, progress)
        iterate_for_ever = iterate_average if task.problem.average else iterate_total
        outcome = iterate_for_ever(iteration, task.options, progress)
    exits = ExitChance(grid)
    exits.add(outcome.sweep, 0, operators.points)
    report = Report(
        task.options.method,
        grid.backend,
        converged=outcome.converged,
        iterations=len(outcome.residuals),
        residuals=outcome.residuals,
        error_bound=outcome.error_bound,
        outside_probability=exits.largest(),
    )
    warnings = list(outcome.warnings)
    # A time limit has its own warning.
    if outcome.at_cap and not (outcome.converged or progress.expired):
        warnings.append(
            f"The iteration stopped at its cap of {len(outcome.residuals)} without converging: "
            f"the iteration error is up to {outcome.error_bound:.3g}. Raise max_iterations or tol."
        )
    cost_to_go = None
    if outcome.greedy_for is not None:
        cost_to_go = operators.table(
            replace(outcome.sweep, values=outcome.greedy_for), 0, None
        ).cost
    table = operators.table(outcome.sweep, 0, cost_to_go)
    table = replace(
        table, average=outcome.average, is_total=cost_to_go is not None, duration=outcome.duration
    )
    return GridResult((table,), report, warnings)


def _backward_induction(
    operators: Operators, task: Task, times: range, progress: Progress
) -> GridResult:
    grid, problem = operators.grid, operators.grid.problem
    cost_to_go = as_cost_to_go(problem, grid.mesh, task.final_value, times.stop)
    tables, residuals = [], []
    sweep, error, exits = None, 0.0, ExitChance(grid)
    for time in reversed(times):
        scale = 0.0 if sweep is None else spread(sweep.values)
        accuracy = _SEARCH_SHARE * task.options.tol * min(1.0, scale) / len(times)
        sweep = operators.apply(cost_to_go, time, sweep, Effort(accuracy))
        error += accuracy
        if cost_to_go.depends_on_states:
            exits.add(sweep, time, operators.points)
        table = operators.table(sweep, time, cost_to_go)
        with np.errstate(invalid="ignore"):
            residuals.append(largest(table.cost.costs - cost_to_go.at(grid.mesh.points)))
        tables.append(table)
        cost_to_go = table.cost
        progress.advance(len(tables) / len(times))
    if problem.horizon is None and problem.discount == 1:
        error = np.inf  # Without a contraction, one step says nothing of the optimum.
    elif problem.horizon is None:
        # One step of an infinite horizon: the contraction bounds its distance from the optimum.
        error = problem.discount * residuals[0] / (1 - problem.discount)
    report = Report(
        "bellman" if task.single_step else task.options.method,
        grid.backend,
        iterations=len(times),
        residuals=tuple(residuals),
        error_bound=error,
        outside_probability=exits.largest(),
    )
    return GridResult(tuple(reversed(tables)), report, [])


def _starting_point(grid: Discretisation, initial: Value | None) -> tuple[Floats, Floats | None]:
    """Return the costs that an iteration starts from, and controls to try first if any."""
    problem, mesh = grid.problem, grid.mesh
    if initial is None:
        return np.zeros(mesh.size), None
    costs = costs_at_nodes(problem, mesh, initial)
    # An infinite value confirms itself, so the new problem must find its own.
    finite = np.isfinite(costs)
    costs = np.where(finite, costs, costs[finite].max() if finite.any() else 0.0)
    guess = initial.answer.control_guess(mesh.points) if isinstance(initial, ValueAtStage) else None
    if guess is None or guess.shape[1] != len(problem.u):
        return costs, None
    return costs, np.where(integer_mask(problem.controls), np.rint(guess), guess)
