"""Write the tape of one stage: its cost, its dynamics and the intervals of its controls."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy

from wdrc_dsl.arrays import Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import stage_lowering, timed_lowering
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.native.kernels.inputs import StageTape
from wdrc_dsl.routes.grid.native.kernels.instructions import OPERATION
from wdrc_dsl.routes.grid.native.named_points import control_roots, roots_key
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

_CACHED_TAPES = 16
_DIGITS = 50  # A float holds so many binary digits safely.
#: In these operations, one operand changes the slope in another.
_CHANGING_SLOPES = (op.MUL, op.DIV, op.POW, op.SELECT)


@dataclass
class _CacheEntry:
    tape: StageTape | None = None


@lru_cache(maxsize=_CACHED_TAPES)
def _cache_entry(key: Hashable) -> _CacheEntry:
    """Return the entry of a key, which is empty if the key has not been used lately."""
    return _CacheEntry()


def has_one_tape(problem: Problem) -> bool:
    """Return whether one tape can serve all stages that are followed by a table of values.

    That tape takes the time as an input. But a constraint is turned into bounds best if the slopes
    in it are constants, so where the time changes a slope, each stage has a tape of its own.
    """
    if not problem.varies_in_time:
        return True
    lower = timed_lowering(problem)
    graph, time = lower.graph, lower(problem.time)
    chosen = sum(1 << lower(symbol) for symbol in problem.u + problem.w)  # This is a bit mask.
    limits = [end for pair in problem.bounds for end in pair]
    limits += [constraint.residual for constraint in problem.constraints]
    for node in graph.needed(map(lower, limits)):
        code, operands, _ = graph.nodes[node]
        if graph.uses[node] & chosen and code in _CHANGING_SLOPES:
            others = [operand for operand in operands if not graph.uses[operand] & chosen]
            if any(graph.depends_on(operand, time) for operand in others):
                return False
    return True


def stage_tape(
    program: StageProgram, cost_to_go: CostToGo, time: int | None, callbacks: Callbacks
) -> StageTape:
    """Return the tape of the stage at a time, or with None the tape that serves all times.

    Models that differ in samples or radius alone share the latter.
    """
    if time is not None:
        return _write(program, cost_to_go, time, callbacks)
    problem, constants = program.problem, program.problem.parameter_values
    numbers = tuple(constants.get(symbol) for symbol in problem.stage_symbols)
    ranges = program.candidates.support.tobytes(), program.control_ranges.tobytes()
    inputs = problem.coordinates, problem.u, problem.w
    kinds = tuple(constraint.equality for constraint in problem.constraints)
    key = problem.stage_parts, problem.sign, inputs, numbers, ranges, kinds, roots_key(program)
    entry = _cache_entry(key)
    if entry.tape is not None:
        return entry.tape
    tape = _write(program, cost_to_go, time, callbacks)
    if not _has_callbacks(tape):  # The address of a callback is valid only while its step lives.
        entry.tape = tape
    return tape


def _has_callbacks(tape: StageTape) -> bool:
    parts = tape.scalar_code, tape.point_code, tape.outcome_code
    return any(op.CALL in code[:, OPERATION] for code in parts)


def _write(
    program: StageProgram, cost_to_go: CostToGo, time: int | None, callbacks: Callbacks
) -> StageTape:
    problem = program.problem
    states = problem.coordinates
    if time is None and problem.varies_in_time:
        lower, states = timed_lowering(problem), (*states, problem.time)
    else:
        lower = stage_lowering(problem, time or 0)
    graph = lower.graph
    controls = [lower(problem.u[j]) for j in program.order]
    levels = list(program.levels(lower))
    terms = [
        graph.scale(problem.sign, lower(term)) for term in sympy.Add.make_args(problem.stage_term)
    ]
    disturbances = [lower(symbol) for symbol in problem.w]
    uncertain = sum(1 << node for node in disturbances)  # This is a bit mask, like `graph.uses`.
    certain_cost = _sum(graph, [term for term in terms if not graph.uses[term] & uncertain])
    uncertain_cost = _sum(graph, [term for term in terms if graph.uses[term] & uncertain])
    next_state = [lower(rule) for rule in problem.dynamics]
    gates = [lower(condition) for condition in problem.continues]
    rule_code = _rule_code(problem, lower)
    if isinstance(cost_to_go, ExpressionCost):
        uncertain_cost = graph.apply(op.ADD, uncertain_cost, cost_to_go.discounted_node(lower))
        next_state, gates = [], []

    in_loss = [uncertain_cost, *next_state, *gates]
    outputs = [*in_loss, certain_cost, rule_code]
    for level in levels:
        outputs += [level.lower, level.upper, level.violation]
    roots = control_roots(program, lower, levels, cost_to_go)
    outputs += roots.nodes
    tape = write_tape(graph, outputs, list(map(lower, states)), controls, disturbances, callbacks)

    def scalar_indices(nodes: Iterable[int]) -> Ints:
        return np.array([~tape.operands[node] for node in nodes], dtype=np.int64)

    return StageTape(
        scalar_code=tape.scalar_code,
        segments=tape.segments,
        point_code=tape.point_code,
        outcome_code=tape.outcome_code,
        initial_scalars=tape.scalars,
        row_count=tape.rows + 1 if gates else tape.rows,
        point_rows=tape.point_rows,
        first_control=len(states),
        uncertain_cost=tape.operands[uncertain_cost],
        certain_cost=~tape.operands[certain_cost],
        next_state=np.array([tape.operands[node] for node in next_state], dtype=np.int64),
        gates=np.array([tape.operands[node] for node in gates], dtype=np.int64),
        rule_code=tape.operands[rule_code],
        lower_bound=scalar_indices(level.lower for level in levels),
        upper_bound=scalar_indices(level.upper for level in levels),
        violation=scalar_indices(level.violation for level in levels),
        named_points=roots.located(tape),
        memo_keys=scalar_indices(_memo_keys(graph, in_loss, uncertain)),
    )


def _rule_code(problem: Problem, lower: Lowering) -> int:
    """Return a node whose binary digits say which rules on the disturbance hold."""
    graph, rules = lower.graph, () if problem.gate is None else problem.gate.rules
    uncertain = [rule for rule in rules if not rule.free_symbols.isdisjoint(problem.w)]
    digits = [
        graph.scale(2.0 ** (place % _DIGITS), lower(rule)) for place, rule in enumerate(uncertain)
    ]
    return _sum(graph, digits)


def _sum(graph: Graph, terms: list[int]) -> int:
    return graph.combine(op.ADD, [graph.constant(0), *terms])


def _memo_keys(graph: Graph, outputs: list[int], uncertain: int) -> list[int]:
    """Return the nodes through which the state and the controls reach the outputs."""
    read = set(outputs)
    for node in graph.needed(outputs):
        if graph.uses[node] & uncertain:
            read.update(graph.nodes[node].operands)
    return [node for node in sorted(read) if graph.uses[node] and not graph.uses[node] & uncertain]
