"""Carry out a plan: solve, evaluate a policy, or apply the Bellman operator."""

from __future__ import annotations

import time
from dataclasses import replace

from wdrc_dsl.errors import ModelError, warn
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import Answer, Policy, Report, StageOf, Value
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.solve import GridRun
from wdrc_dsl.routes.grid.step import BellmanStep
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.plan import choose


def run(
    problem: Problem, options: Options, policy: Policy | None = None, value: Value | None = None
) -> tuple[Answer, Report]:
    """Solve the problem; or evaluate a `policy`; or take one step back from a `value`."""
    began = time.perf_counter()
    options = _inherit(problem, options, value.answer if isinstance(value, StageOf) else policy)
    plan = choose(problem, options)
    times = range(problem.horizon or 0)
    if value is not None:
        now = step_time(problem, value)
        times = range(now, now + 1)
    last = problem.terminal if value is None else value
    with Progress(problem.name, options.progress) as progress:
        work = GridRun(plan.form, make_step, plan.options, policy)
        answer, report = (
            work.backward(last, times, progress) if times else work.fixed_point(progress)
        )
    if value is not None:
        report = _one_step(problem, report)
    for message in work.warnings:
        warn(message)
    return answer, replace(report, seconds=time.perf_counter() - began)


def make_step(grid: Discretisation) -> BellmanStep:
    """Return the Bellman step of the grid's back end, importing that back end alone."""
    from wdrc_dsl.routes.native.step import NativeStep

    return NativeStep(grid)


def step_time(problem: Problem, value: Value) -> int:
    """Return the time of the step that precedes a value: the last one, for an expression."""
    if problem.horizon is None:
        return 0
    if not isinstance(value, StageOf) or value.answer.problem.horizon is None:
        return problem.horizon - 1
    now = value.answer.time(value.stage) - 1
    if now < 0 and problem.varies_in_time:
        raise ModelError(
            "the given value belongs to stage 0, and no stage comes before it. "
            "Pass solution.stage(t + 1) for the step of stage t."
        )
    return max(now, 0)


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
