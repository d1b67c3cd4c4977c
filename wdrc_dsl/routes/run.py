"""Carry out a plan: solve, evaluate a policy, or apply the Bellman operator."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem, by_name
from wdrc_dsl.language.states import confine
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import Answer, Policy, Report, Value, ValueAtStage
from wdrc_dsl.routes.grid.backends import against_pyomo, make_step
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.solve import GridRun
from wdrc_dsl.routes.grid.values import tabulate
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.plan import choose, step_time
from wdrc_dsl.routes.riccati.solve import solve_riccati


class Result(NamedTuple):
    """An answer, its report, and what the user should be warned of."""

    answer: Answer
    report: Report
    warnings: list[str]


def run(
    problem: Problem, options: Options, policy: Policy | None = None, value: Value | None = None
) -> Result:
    """Solve the problem; or evaluate a `policy`; or take one step back from a `value`."""
    began = time.perf_counter()
    options = _inherit(
        problem, options, value.answer if isinstance(value, ValueAtStage) else policy
    )
    plan = choose(problem, options, policy, value)
    answer: Answer
    if isinstance(plan.form, Discretisation):
        work = GridRun(plan.form, make_step, plan.options, policy)
        with Progress(problem.name, options.progress) as progress:
            if plan.times is None:
                answer, report = work.fixed_point(progress)
            else:
                answer, report = work.backward(plan.last, plan.times, progress)
        warnings = work.warnings
        report = report if value is None else _one_step(problem, report)
    else:
        answer, report, warnings = solve_riccati(plan.form, options.at)
    return Result(answer, replace(report, seconds=time.perf_counter() - began), warnings)


def to_pyomo(problem: Problem, options: Options, point: Floats, value: Value) -> Any:
    """Return the Pyomo model of the step from a point, before `value`."""
    from wdrc_dsl.routes.grid.pyomo.export import export

    if refusal := against_pyomo(problem):
        raise ModelError(f"{refusal}. Solve it with backend='native'.")
    options = _inherit(problem, options, value.answer if isinstance(value, ValueAtStage) else None)
    now, nodes, outside = step_time(problem, value), dict(options.grid), options.outside
    if isinstance(value, ValueAtStage) and (form := value.answer.closed_form(value.stage)):
        lifted = np.array([*problem.x, 1])
        value, outside = sympy.expand(lifted @ form.value @ lifted), "extrapolate"
    if not isinstance(value, ValueAtStage):
        # An expression needs no nodes, and a state without a domain is not clipped.
        for state, here in zip(
            problem.states, by_name(problem.states, point).values(), strict=True
        ):
            if state.name not in nodes and any(e.is_infinite for e in state.lower + state.upper):
                ends = np.add.outer(here, [-1.0, 1.0])
                nodes[state.name], outside = list(ends) if state.shape else ends, "extrapolate"
    grid = Discretisation(problem, nodes, "pyomo", None, outside)
    if isinstance(value, ValueAtStage):
        confine(problem, point[: len(problem.x)], grid.mesh.box)
    return export(
        grid, point, tabulate(grid, value) if isinstance(value, ValueAtStage) else value, now
    )


def _inherit(problem: Problem, options: Options, source: object) -> Options:
    """Return the options with the grid of a given solution, wherever the user chose none."""
    settings = source.settings() if isinstance(source, Answer) else {}
    names = {v.name for v in problem.states + problem.controls + problem.disturbances}
    grid = {name: nodes for name, nodes in settings.get("grid", {}).items() if name in names}
    outside = options.outside or settings.get("outside", "clip")
    return replace(options, grid={**grid, **options.grid}, outside=outside)


def _one_step(problem: Problem, report: Report) -> Report:
    """Return the report of one Bellman step, whose error bound is its distance from the optimum."""
    if problem.horizon is not None:
        return replace(report, method="bellman")
    bound = problem.discount * report.residuals[0] / (1 - problem.discount)
    return replace(report, method="bellman", error_bound=bound)
