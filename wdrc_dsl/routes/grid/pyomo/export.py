"""The Bellman step at one state, as a Pyomo model that the user keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from pyomo.environ import ConcreteModel

from wdrc_dsl.arrays import Floats, Ints, largest
from wdrc_dsl.compiler.stops import has_stopped
from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.states import confine
from wdrc_dsl.routes.answer import ClosedForm, ValueAtStage
from wdrc_dsl.routes.grid.constraints import StateConstraints
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.pyomo.enumeration import single_step
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, smooth_formulation, unclipped_sides
from wdrc_dsl.routes.grid.pyomo.recourse.reach import Reach
from wdrc_dsl.routes.grid.pyomo.recourse.step import RecourseStep
from wdrc_dsl.routes.grid.pyomo.stage_model import StageModel
from wdrc_dsl.routes.grid.pyomo.step import PyomoStep
from wdrc_dsl.routes.grid.pyomo.tables import Envelope, convex_envelope
from wdrc_dsl.routes.grid.table import as_cost_to_go
from wdrc_dsl.routes.stage.candidates import transport_costs
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.task import Task

#: A table counts as convex if it lies above its envelope by at most this share of its largest
#: value, which is the error that an iteration leaves, and by at most the second share of its range.
_CONVEXITY_TOLERANCE = 1e-6
_CONVEXITY_SHARE_OF_RANGE = 1e-4
_SIDE_NAMES = ("lower", "upper")


def export_task(task: Task, grid: Discretisation, point: Floats) -> ConcreteModel:
    """Return the task's one step from `point`. Only a tabulated value needs the grid's mesh."""
    assert task.times is not None
    problem, value, time = grid.problem, task.final_value, task.times.start
    _require_program(problem, point, time)
    x = point[: len(problem.x)]
    box, clips = grid.program.box, grid.outside == "clip"
    if isinstance(value, ValueAtStage):
        closed_form = value.answer.closed_form(value.stage)
        if closed_form is None:
            confine(problem, x, grid.mesh.box)
            table = as_cost_to_go(problem, grid.mesh, value, time + 1)
            return _export(_with_next_limits(grid, time), point, table, time)
        value = _quadratic(problem.x, closed_form)
        clips = False
    bounded = np.isfinite(box).all(axis=0)
    if not bounded.all():
        # Without a domain there is nothing to clip to, and expressions are probed near the point.
        box = np.where(bounded, box, [x - 1.0, x + 1.0])
        clips = False
    cost_to_go = ExpressionCost.of_value(problem, value, time + 1, box if clips else None)
    return _export(replace(grid.program, box=box), point, cost_to_go, time)


def _require_program(problem: Problem, point: Floats, time: int) -> None:
    """Refuse a step whose rules for stopping leave no program, or none that a solver can take."""
    if problem.gate is None:
        return
    if has_stopped(problem.declared, point[None], time)[0]:
        raise ModelError(
            f"the process has stopped at {problem.where(point, time)}, so there is no step to "
            "export. Choose a state at which no rule for stopping holds."
        )
    for symbol in problem.u + problem.r:
        if symbol.is_integer and problem.gate.uses([symbol]):
            raise ModelError(
                f"'{symbol}' decides on stopping, so each of its values has a program of its own, "
                "and there is no single one to export. Use solve or bellman, with "
                "backend='native' or backend='pyomo'."
            )


def _with_next_limits(grid: Discretisation, time: int) -> StageProgram:
    """Return the program in which the next state keeps the constraints on states, as in a solve."""
    problem = grid.problem
    restated = StateConstraints(grid).before_table(is_last=time + 1 == problem.horizon)
    constraints = tuple(dict.fromkeys(problem.constraints + restated.constraints))
    return replace(grid, problem=replace(restated, constraints=constraints)).program


def _quadratic(states: Sequence[sympy.Symbol], form: ClosedForm) -> sympy.Expr:
    """Return a closed-form value as a sum of products, each about the centre."""
    z = [*(np.array(states) - form.centre), 1]
    places = zip(*np.nonzero(np.triu(form.value)), strict=True)
    terms = [sympy.Mul((1 if i == j else 2) * form.value[i, j], z[i], z[j]) for i, j in places]
    return sympy.Add(*terms)


def _export(program: StageProgram, state: Floats, cost_to_go: CostToGo, time: int) -> ConcreteModel:
    """Return the model of the step from a state, convex if it can be."""
    program = program.by_set[program.problem.set_at(time, state)]
    step = single_step(program, None)
    evaluator = StageEvaluator(program, cost_to_go, time)
    table = evaluator.table_at(state)
    envelope = _envelope_if_convex(evaluator, table)
    while True:
        formulation = step.models.convex_formulation(cost_to_go, envelope)
        formulation = formulation or smooth_formulation(cost_to_go)
        points, destinations = _disturbance_points(step, evaluator, formulation, state)
        stage = StageModel(program, step.models.probe, formulation, destinations, for_export=True)
        stage.set_time(time)
        stage.set_state(state, envelope if formulation.convex else table)
        stage.set_points(points, _move_costs(program, points, destinations).ravel())
        coefficient = stage.wrong_sign()
        if coefficient is None:
            break
        step.models.distrust_sign(coefficient)

    if formulation.convex:
        _warn_of_extrapolation(evaluator, state, unclipped_sides(cost_to_go, formulation, envelope))
    start = evaluator.project(state[None], None).controls[0]
    stage.set_centre(start)
    for control, value in zip(stage.controls, start, strict=True):
        control.set_value(float(value), skip_validation=True)
    return stage.model


def _envelope_if_convex(evaluator: StageEvaluator, table: Floats | None) -> Envelope | None:
    """Return a table's convex envelope, if that can stand for the table."""
    if evaluator.tabulated is None or table is None:
        return None
    if not np.isfinite(table).all():
        raise ModelError("the given value is infinite at some nodes, which Pyomo cannot hold.")
    envelope = convex_envelope(evaluator.tabulated.mesh, table)
    allowed = min(
        _CONVEXITY_TOLERANCE * largest(table), _CONVEXITY_SHARE_OF_RANGE * float(np.ptp(table))
    )
    if envelope is None or largest(table - envelope.values) > allowed:
        return None
    return envelope


def _warn_of_extrapolation(evaluator: StageEvaluator, state: Floats, unclipped: list[int]) -> None:
    program = evaluator.program
    for side in unclipped:
        if program.problem.recourse:
            samples = program.noise.samples
            inside = Reach(program).stays_inside(state[None], samples, evaluator.time, side)
        else:
            inside = evaluator.containment.stays_inside(state[None], side)
        if not inside[0]:
            warn(
                f"The next state may pass the {_SIDE_NAMES[side]} end of the domain. "
                "Clipping it is not convex, so this program extrapolates the value there."
            )


def _disturbance_points(
    step: PyomoStep | RecourseStep,
    evaluator: StageEvaluator,
    formulation: Formulation,
    state: Floats,
) -> tuple[Floats, Ints]:
    """Return the disturbance points, and a row for each sample of those that it may move to."""
    candidates, noise = step.program.candidates, step.program.noise
    count = len(noise.samples)
    if not noise.transports:
        return noise.samples, np.arange(count)[:, None]
    if _ends_suffice(evaluator, formulation):
        points = np.unique([*noise.samples, *candidates.support], axis=0)
    elif candidates.exchange:
        pool = step.final_pool(state, evaluator.cost_to_go, evaluator.time)
        points = np.unique(pool.points, axis=0)
    else:
        reachable, _ = candidates.lists
        used, destinations = np.unique(reachable, return_inverse=True)
        return candidates.points[used], np.sort(destinations.reshape(count, -1), axis=1)
    return points, np.tile(np.arange(len(points)), (count, 1))


def _ends_suffice(evaluator: StageEvaluator, formulation: Formulation) -> bool:
    """Return whether p = 1 and the loss is convex on a line. Mass then stays or goes to an end."""
    program = evaluator.program
    if program.problem.recourse:
        return False  # The candidates are already the ends, wherever those provably suffice.
    if not (formulation.convex and program.candidates.on_line and program.noise.p == 1):
        return False
    return evaluator.is_convex_in_disturbance(formulation.state_sense)


def _move_costs(program: StageProgram, points: Floats, destinations: Ints) -> Floats:
    """Return the cost of moving each sample to each of its destinations."""
    noise = program.noise
    if not noise.transports:
        return np.zeros(destinations.shape)
    return transport_costs(program.problem, noise, points[destinations], noise.samples[:, None])
