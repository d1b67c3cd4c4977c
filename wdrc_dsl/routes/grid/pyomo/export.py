"""The Bellman step at one state, as a Pyomo model that the user keeps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy
from pyomo.environ import ConcreteModel

from wdrc_dsl.arrays import Floats, Ints, largest
from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.states import confine
from wdrc_dsl.routes.answer import ValueAtStage
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.pyomo.form import Form
from wdrc_dsl.routes.grid.pyomo.program import Program
from wdrc_dsl.routes.grid.pyomo.stage import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.step import PyomoStep
from wdrc_dsl.routes.grid.pyomo.tables import convex_envelope
from wdrc_dsl.routes.grid.table import as_cost_to_go
from wdrc_dsl.routes.stage.candidates import transport_costs
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import Effort
from wdrc_dsl.routes.task import Task

_CONVEX_WITHIN = 1e-6  # of the largest value: the error that an iteration leaves


def export_task(task: Task, grid: Discretisation, point: Floats) -> ConcreteModel:
    """Return the task's one step from `point`. Only a tabulated value needs the grid's mesh."""
    assert task.times is not None
    problem, value, time = task.problem, task.final_value, task.times.start
    box, clips = grid.program.box, grid.outside == "clip"
    if isinstance(value, ValueAtStage):
        form = value.answer.closed_form(value.stage)
        if form is None:
            confine(problem, point[: len(problem.x)], grid.mesh.box)
            table = as_cost_to_go(problem, grid.mesh, value, time + 1)
            return export(grid.program, point, table, time)
        lifted = np.array([*problem.x, 1])
        value, clips = sympy.expand(lifted @ form.value @ lifted), False
    bounded = np.isfinite(box).all(axis=0)
    if not bounded.all():  # without a domain there is nothing to clip to
        around_point = point[: len(problem.x)] + np.array([[-1.0], [1.0]])
        box, clips = np.where(bounded, box, around_point), False
    cost_to_go = ExpressionCost.of_value(problem, value, time + 1, box if clips else None)
    return export(replace(grid.program, box=box), point, cost_to_go, time)


def export(
    stage_program: StageProgram, point: Floats, cost_to_go: CostToGo, time: int
) -> ConcreteModel:
    """Return the ``ConcreteModel`` of the step from `point`."""
    step, view = PyomoStep(stage_program, None), StageEvaluator(stage_program, cost_to_go, time)
    table, envelope = view.table_at(point), None
    if view.table is not None and table is not None:
        if not np.isfinite(table).all():
            raise ModelError("the given value is infinite at some nodes, which Pyomo cannot hold.")
        envelope = convex_envelope(view.table.mesh, table)
        if envelope and largest(table - envelope.values) > _CONVEX_WITHIN * largest(table):
            envelope = None
    form = step.programs.convex_form(cost_to_go, envelope)
    if form is None:
        form = Form.of(cost_to_go, convex=False)
    elif cost_to_go.clips:
        for side, exact in enumerate(envelope.exact if envelope else form.clipped):
            if not (exact or view.stays_inside(point[None], side)[0]):
                warn(
                    f"The next state may pass the {('lower', 'upper')[side]} end of the domain. "
                    "Clipping it is not convex, so this program extrapolates the value there."
                )
    simple = form.convex and stage_program.candidates.on_line and stage_program.noise.p == 1
    points, lists = _points(
        step, point, cost_to_go, time, simple and view.is_convex_in_w(form.trend)
    )
    program = Program(step.programs.terms, form, lists, 0, export=True)
    program.set_constants(time, 1.0, np.inf)
    program.set_state(point, envelope if form.convex else table)
    samples = stage_program.noise.samples[:, None]
    moving = stage_program.noise.transports
    costs = (
        transport_costs(stage_program.problem, stage_program.noise, points[lists], samples)
        if moving
        else 0.0 * lists
    )
    program.set_points(points, costs.ravel())
    for variable, value in zip(
        program.controls,
        view.project(point[None], np.full((1, len(program.controls)), np.nan))[0][0],
        strict=True,
    ):
        variable.set_value(float(value), skip_validation=True)
    return program.model


def _points(
    step: PyomoStep, point: Floats, cost_to_go: CostToGo, time: int, ends_suffice: bool
) -> tuple[Floats, Ints]:
    """Return the disturbance points, and those that each sample may move to."""
    candidates, noise = step.program.candidates, step.program.noise
    if not noise.transports:
        return noise.samples, np.arange(len(noise.samples))[:, None]
    if ends_suffice:
        # With p = 1 and a convex loss on a line, mass that moves at all goes to an end.
        points = np.unique([*noise.samples, *candidates.support], axis=0)
    elif not candidates.exchange:
        used, lists = np.unique(candidates.lists[0], return_inverse=True)
        return candidates.points[used], np.sort(lists.reshape(len(noise.samples), -1), axis=1)
    else:
        pool = step.bellman_operator(point[None], cost_to_go, time, None, Effort(0.0)).hint.pools[0]
        points = np.unique(pool.points, axis=0)
    return points, np.tile(np.arange(len(points)), (len(noise.samples), 1))
