"""Rules for stopping that integer decisions decide, as a few problems without such decisions.

A *switch* is an integer control, or an integer entry of the recourse, that a rule uses. Whether the
cost to go counts is not linear in it. So each value of the switches is a problem of its own, and
the best of them is taken. This module does not import Pyomo, since `backends` consults it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler.functions import timed_lowering
from wdrc_dsl.compiler.ranges import Ranges
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Constraint, Gate, Problem, Variable
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.structure import input_bounds

#: The most values of the switches, each of which has its own models.
_MOST_CASES = 64


def against_gate(problem: Problem) -> str | None:
    """Return why Pyomo cannot solve a problem with a gate, if its rules alone show that."""
    gate = problem.gate
    if gate is None:
        return None
    if len(gate.continues) > 1:
        return "there is no Pyomo program for a stop at the next value of a Markov state"
    if not problem.recourse:
        return None
    for symbol in problem.u + problem.r:
        if not symbol.is_integer and gate.uses([symbol]):
            return f"with recourse, Pyomo cannot hold a stop that the continuous '{symbol}' decides"
    continuous = [symbol for symbol in problem.u if not symbol.is_integer]
    if continuous and gate.uses(problem.r):
        return (
            "there is no Pyomo program for a stop that the recourse decides, together with the "
            f"continuous control '{continuous[0]}'"
        )
    return None


def control_switches(problem: Problem) -> list[sympy.Symbol]:
    """Return the controls to enumerate. If the recourse has switches too, that is all of them."""
    if problem.gate is None:
        return []
    if problem.gate.uses(problem.r):
        return list(problem.u)
    return [u for u in problem.u if u.is_integer and problem.gate.uses([u])]


def recourse_switches(problem: Problem) -> list[sympy.Symbol]:
    """Return the entries of the recourse to enumerate."""
    if problem.gate is None:
        return []
    return [r for r in problem.r if r.is_integer and problem.gate.uses([r])]


def is_fixed(problem: Problem, symbol: sympy.Symbol) -> bool:
    """Return whether a control or an entry of the recourse has one number as both its bounds."""
    low, high = (problem.bounds + problem.recourse_bounds)[(problem.u + problem.r).index(symbol)]
    return bool(low.is_Integer and low == high)


def cases(program: StageProgram, switches: Sequence[sympy.Symbol]) -> list[StageProgram]:
    """Return a program for each value of some switches."""
    ends = _ranges(program, switches)
    if not math.prod(high - low + 1 for low, high in ends) <= _MOST_CASES:
        names = ", ".join(f"'{symbol}'" for symbol in switches)
        raise ModelError(
            f"to decide whether to stop, the Pyomo back end tries every value of {names}, and "
            f"takes at most {_MOST_CASES} of them. Narrow the bounds, or use backend='native'."
        )
    rows = product([np.arange(low, high + 1) for low, high in ends])
    values = [dict(zip(switches, map(sympy.Integer, row), strict=True)) for row in rows]
    return [program.restated(_with_values(program.problem, case)) for case in values]


def _ranges(program: StageProgram, switches: Sequence[sympy.Symbol]) -> Floats:
    """Return the least and the greatest integer that the bounds allow each switch."""
    problem, lower = program.problem, timed_lowering(program.problem)
    known = input_bounds(problem, lower, problem.distinct_times, program.box, problem.support)
    for control, (low, high) in zip(problem.u, program.control_ranges.T, strict=True):
        least, greatest = known[lower(control)]
        known[lower(control)] = max(least, low), min(greatest, high)
    for symbol, (low, high) in zip(problem.r, problem.recourse_bounds, strict=True):
        ranges = Ranges(lower.graph, dict(known))
        known[lower(symbol)] = ranges[lower(low)].low, ranges[lower(high)].high
    lows, highs = np.array([known[lower(symbol)] for symbol in switches]).T
    return np.column_stack([np.ceil(lows), np.floor(highs)])


def _with_values(problem: Problem, values: Mapping[sympy.Symbol, sympy.Expr]) -> Problem:
    """Return the problem in which some decisions are fixed. They keep their columns."""
    assert problem.gate is not None

    def put(expression: sympy.Basic) -> sympy.Basic:
        return sympy.S(expression.xreplace(values))

    def put_in(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
        return tuple(replace(c, residual=put(c.residual)) for c in constraints)

    controls, control_bounds = _fixed(problem.controls, values)
    recourse, recourse_bounds = _fixed(problem.recourse, values)
    rules = tuple(rule for rule in map(put, problem.gate.rules) if rule.free_symbols)
    return replace(
        problem,
        controls=controls,
        recourse=recourse,
        constraints=put_in(problem.constraints + control_bounds),
        recourse_constraints=put_in(problem.recourse_constraints + recourse_bounds),
        stage_term=put(problem.stage_term),
        dynamics=tuple(map(put, problem.dynamics)),
        gate=Gate(problem.declared, tuple(map(put, problem.continues)), rules),
    )


def _fixed(
    variables: Sequence[Variable], values: Mapping[sympy.Symbol, sympy.Expr]
) -> tuple[tuple[Variable, ...], tuple[Constraint, ...]]:
    """Return the variables with the values as both bounds, and the old bounds as constraints."""
    fixed, residuals = [], []
    for variable in variables:
        lower, upper = list(variable.lower), list(variable.upper)
        for entry, symbol in enumerate(variable.symbols):
            if symbol in values:
                residuals += [lower[entry] - symbol, symbol - upper[entry]]
                lower[entry] = upper[entry] = values[symbol]
        fixed.append(replace(variable, lower=tuple(lower), upper=tuple(upper)))
    finite = [residual for residual in residuals if not residual.has(sympy.oo, -sympy.oo)]
    return tuple(fixed), tuple(Constraint(r, False, False, r) for r in finite)
