"""The Bellman step at one state, as a Pyomo model that the user keeps."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints, largest
from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.routes.grid.candidates import transport_costs
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.pyomo.form import Form
from wdrc_dsl.routes.grid.pyomo.program import Program
from wdrc_dsl.routes.grid.pyomo.stage import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.step import PyomoStep
from wdrc_dsl.routes.grid.pyomo.tables import convex_envelope
from wdrc_dsl.routes.grid.step import Effort, Future

_CONVEX_WITHIN = 1e-6  # of the largest value: the error that an iteration leaves


def export(grid: Discretisation, point: Floats, future: Future, time: int) -> Any:
    """Return the ``ConcreteModel`` of the step from `point`."""
    mesh, step, view = grid.mesh, PyomoStep(grid), StageEvaluator(grid, future, time)
    table, envelope = view.table_at(point), None
    if table is not None:
        if not np.isfinite(table).all():
            raise ModelError("the given value is infinite at some nodes, which Pyomo cannot hold.")
        envelope = convex_envelope(mesh, table)
        if envelope and largest(table - envelope.values) > _CONVEX_WITHIN * largest(table):
            envelope = None
    form = step.programs.convex_form(future, envelope)
    if form is None:
        form = Form(future if table is None else None, convex=False)
    elif not mesh.extrapolate:
        for side, exact in enumerate(envelope.exact if envelope else form.clipped):
            if not (exact or view.stays_inside(point[None], side)[0]):
                warn(
                    f"The next state may pass the {('lower', 'upper')[side]} end of the domain. "
                    "Clipping it is not convex, so this program extrapolates the value there."
                )
    simple = form.convex and grid.candidates.on_line and grid.problem.noise.p == 1
    points, lists = _points(step, point, future, time, simple and view.is_convex_in_w(form.trend))
    program = Program(step.programs.terms, form, lists, 0, export=True)
    program.set_constants(time, 1.0, np.inf)
    program.set_state(point, envelope if form.convex else table)
    samples = grid.problem.noise.samples[:, None]
    moving = grid.problem.noise.transports
    costs = transport_costs(grid.problem, points[lists], samples) if moving else 0.0 * lists
    program.set_points(points, costs.ravel())
    for variable, value in zip(
        program.controls,
        view.project(point[None], np.full((1, len(program.controls)), np.nan))[0][0],
        strict=True,
    ):
        variable.set_value(float(value), skip_validation=True)
    return program.model


def _points(
    step: PyomoStep, point: Floats, future: Future, time: int, ends_suffice: bool
) -> tuple[Floats, Ints]:
    """Return the disturbance points, and those that each sample may move to."""
    candidates, noise = step.grid.candidates, step.grid.problem.noise
    if not noise.transports:
        return noise.samples, np.arange(len(noise.samples))[:, None]
    if ends_suffice:
        # With p = 1 and a convex loss on a line, mass that moves at all goes to an end.
        points = np.unique([*noise.samples, *candidates.support], axis=0)
    elif not candidates.exchange:
        used, lists = np.unique(candidates.lists[0], return_inverse=True)
        return candidates.points[used], np.sort(lists.reshape(len(noise.samples), -1), axis=1)
    else:
        pool = step.bellman_operator(point[None], future, time, None, Effort(0.0)).hint.pools[0]
        points = np.unique(pool.points, axis=0)
    return points, np.tile(np.arange(len(points)), (len(noise.samples), 1))
