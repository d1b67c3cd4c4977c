"""Carry out a task on the route that suits it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Policy, Value
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.registry import ROUTES, choose
from wdrc_dsl.routes.route import Result
from wdrc_dsl.routes.task import make_task

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel


def run(
    problem: Problem, options: Options, policy: Policy | None = None, value: Value | None = None
) -> Result:
    """Solve the problem; or evaluate a `policy`; or take one step back from a `value`."""
    began = time.perf_counter()
    route, _ = choose(make_task(problem, options, policy, value))
    result = route.solve()
    return result._replace(report=replace(result.report, seconds=time.perf_counter() - began))


def to_pyomo(problem: Problem, options: Options, point: Floats, value: Value) -> ConcreteModel:
    """Return the Pyomo model of the step from a point, before `value`."""
    task = make_task(problem, options, value=value)
    for route in ROUTES:
        model = route(task).to_pyomo(point)
        if model is not None:
            return model
    raise ModelError(f"no route can write '{problem.name}' as a Pyomo model.")
