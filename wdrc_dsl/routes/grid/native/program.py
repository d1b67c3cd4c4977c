"""The tape of one stage, as fields of the kernels' `Workspace`."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

Fields = dict[str, Any]


def program_fields(
    program: StageProgram, cost_to_go: CostToGo, time: int, callbacks: Callbacks
) -> Fields:
    """Return the tape of one stage. Models that differ in samples or radius alone share it."""
    if isinstance(cost_to_go, ExpressionCost):
        return _written(program, cost_to_go, time, callbacks)
    problem, constants = program.problem, program.problem.constants(time)
    numbers = tuple(constants.get(symbol) for symbol in problem.stage_symbols)
    ranges = program.candidates.support.tobytes(), program.control_ranges.tobytes()
    inputs = problem.coordinates, problem.u, problem.w
    kinds = tuple(constraint.equality for constraint in problem.constraints)
    kept = _shelf((problem.stage_parts, problem.sign, inputs, numbers, ranges, kinds))
    if kept:
        return kept
    fields = _written(program, cost_to_go, time, callbacks)
    codes = (fields[name][:, 0] for name in ("scalar_code", "point_code", "outcome_code"))
    if not any((code == op.CALL).any() for code in codes):  # a callback dies with its step
        kept |= fields
    return fields


@lru_cache(maxsize=16)
def _shelf(key: tuple[Any, ...]) -> Fields:
    return {}


def _written(
    program: StageProgram, cost_to_go: CostToGo, time: int, callbacks: Callbacks
) -> Fields:
    problem = program.problem
    lower = stage_lowering(problem, time)
    graph = lower.graph
    controls = [lower(problem.u[j]) for j in program.order]
    levels = [(v.lower, v.upper, v.violation) for v in program.levels(lower)]
    terms = [
        graph.scale(problem.sign, lower(term)) for term in sympy.Add.make_args(problem.stage_term)
    ]
    exposed = sum(1 << lower(symbol) for symbol in problem.w)
    certain, cost = (
        graph.combine(
            op.ADD,
            [graph.constant(0), *(t for t in terms if bool(graph.uses[t] & exposed) == part)],
        )
        for part in (False, True)
    )
    following = [lower(rule) for rule in problem.dynamics]
    if isinstance(cost_to_go, ExpressionCost):
        cost = graph.apply(op.ADD, cost, cost_to_go.discounted_node(lower))
        following = []
    tape = write_tape(
        graph,
        [cost, certain, *following, *(node for level in levels for node in level)],
        range(len(problem.coordinates)),
        controls,
        [lower(symbol) for symbol in problem.w],
        callbacks,
    )
    places = tape.operands
    read = {
        source
        for node in graph.needed([cost, *following])
        if graph.uses[node] & exposed
        for source in graph.nodes[node].operands
    }
    keys = [
        node
        for node in sorted(read | {cost, *following})
        if graph.uses[node] and not graph.uses[node] & exposed
    ]
    return {
        "certain_cost": ~places[certain],
        "memo_keys": np.array([~places[node] for node in keys], dtype=np.int64),
        "scalar_code": tape.scalar_code,
        "segments": tape.segments,
        "point_code": tape.point_code,
        "outcome_code": tape.outcome_code,
        "scalars": tape.scalars,
        "rows": tape.rows,
        "point_rows": tape.point_rows,
        "cost": places[cost],
        "next_state": np.array([places[node] for node in following], dtype=np.int64),
        "levels": np.array([[~places[node] for node in level] for level in levels]),
        "first_control": len(problem.coordinates),
    }
