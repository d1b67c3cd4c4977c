"""Explain a fault that the kernels met, in the user's own names."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.feasibility import residuals
from wdrc_dsl.compiler.functions import stage_function, stage_lowering
from wdrc_dsl.compiler.indices import bad_index_error
from wdrc_dsl.errors import ModelError, SolveError, WdrcError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.requests import unbounded


def fault_error(
    program: StageProgram, cost_to_go: CostToGo, time: int, point: Floats, fault: ws.Fault
) -> WdrcError:
    """Return the error for a fault at the state `point`."""
    problem = program.problem
    if fault.kind == ws.UNBOUNDED_CONTROL:
        symbol = problem.u[program.order[fault.index]]
        return unbounded(next(c for c in problem.controls if symbol in c.symbols), "bounds")

    lower = stage_lowering(problem, time)
    inputs = dict(enumerate(point))
    known = []
    if len(point) > 0:
        known.append(describe(problem.coordinates, point))
    if problem.varies_in_time:
        known.append(f"t = {time}")
    if fault.kind == ws.NAN_CONSTRAINT:
        chosen = [problem.u[j] for j in program.order[: fault.index]]
        if chosen:
            known.append(describe(chosen, fault.controls[: fault.index]))
        where = ", ".join(known)
        inputs |= {lower(u): value for u, value in zip(chosen, fault.controls, strict=False)}
        limits = [node for node, _ in residuals(problem, lower, program.candidates.support)]
        error = bad_index_error(lower.graph, limits, inputs, where)
        return error or SolveError(f"a bound or constraint is NaN at {where}.")

    controls = fault.controls[np.argsort(program.order).astype(int)]
    known.append(describe(problem.u + problem.w, [*controls, *fault.disturbance]))
    where = ", ".join(known)
    outputs = [lower(part) for part in (*problem.dynamics, problem.stage_term)]
    if isinstance(cost_to_go, ExpressionCost):
        outputs.append(cost_to_go.discounted_node(lower))
    inputs = dict(enumerate([*point, *controls, *fault.disturbance]))
    error = bad_index_error(lower.graph, outputs, inputs, where)
    if error is not None:
        return error
    evaluate = stage_function(problem, [*problem.dynamics, problem.stage_term], time)
    *next_state, stage_term = evaluate(point, controls, fault.disturbance)
    if fault.kind == ws.FRACTIONAL_STATE:
        return ModelError(
            f"the integer state '{problem.x[fault.index]}' moves to "
            f"{next_state[fault.index]:.10g} at {where}. Round its rule with sympy.floor, or "
            "declare what enters it as integer."
        )

    what = f"the objective {problem.declared.stage_term}"
    if problem.gate is not None:
        what += ", or the value of a stop,"
    if np.isfinite(stage_term):
        undefined = [x for x, value in zip(problem.x, next_state, strict=True) if np.isnan(value)]
        if undefined:
            what = f"the next '{undefined[0]}'"
        elif isinstance(cost_to_go, ExpressionCost):
            what = f"the terminal or given value {cost_to_go.value}"
        elif fault.kind == ws.NAN_STATE:
            what = "the value of an infinite next state"
    if fault.kind == ws.UNBOUNDED_GAIN:
        return SolveError(f"{what} is infinitely good at {where}. Exclude that point.")
    return SolveError(
        f"{what} is NaN at {where}. Look for a log or root of a negative number, 0 / 0, "
        "0 * infinity, or a Piecewise without a default, and exclude or define that point."
    )
