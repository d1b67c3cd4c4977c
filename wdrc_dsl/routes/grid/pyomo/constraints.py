"""Write the bounds and constraints on the controls and the recourse into a Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo
import sympy
from pyomo.core.base.var import VarData

from wdrc_dsl.compiler.feasibility import support_cases
from wdrc_dsl.language.problem import Constraint
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, BELOW, Expression, at_most, equal
from wdrc_dsl.routes.grid.pyomo.translate import Context, Translator
from wdrc_dsl.routes.stage.program import StageProgram


def add_constraints(
    program: StageProgram, context: Context, symbols: Mapping[sympy.Symbol, Expression]
) -> None:
    """Add the bounds, and each constraint at enough disturbances to hold on the support."""
    problem, rows = program.problem, context.builder.add("constraints", pyo.ConstraintList())
    translator, ranges = Translator(context, symbols), program.control_ranges.T.tolist()
    for symbol, bounds, from_grid in zip(problem.u, problem.bounds, ranges, strict=True):
        _add_bounds(context, translator, rows, symbol, bounds, from_grid)
    for constraint in problem.constraints:
        for case in support_cases(problem, constraint, program.candidates.support):
            _add_row(Translator(context, {**symbols, **case}), rows, constraint)


def add_recourse_constraints(
    program: StageProgram, context: Context, points: Sequence[Mapping[sympy.Symbol, Expression]]
) -> None:
    """Add the bounds and constraints of the recourse, given the symbols of each point."""
    rows = context.builder.add("recourse_constraints", pyo.ConstraintList(doc="point by point"))
    problem, ranges = program.problem, program.late.control_ranges.T.tolist()
    for symbols in points:
        translator = Translator(context, symbols)
        for symbol, bounds, ends in zip(problem.r, problem.recourse_bounds, ranges, strict=True):
            _add_bounds(context, translator, rows, symbol, bounds, ends)
        for constraint in problem.recourse_constraints:
            _add_row(translator, rows, constraint)


def _add_row(translator: Translator, rows: pyo.ConstraintList, constraint: Constraint) -> None:
    if constraint.equality:
        rows.add(equal(translator.translate(constraint.residual), 0))
    else:
        rows.add(at_most(translator.translate(constraint.residual, ABOVE), 0))


def _add_bounds(
    context: Context,
    translator: Translator,
    rows: pyo.ConstraintList,
    symbol: sympy.Symbol,
    bounds: tuple[sympy.Expr, sympy.Expr],
    grid_ends: Sequence[float],
) -> None:
    """Bound one variable. A bound that uses another variable becomes a row."""

    def is_row(bound: sympy.Expr) -> bool:
        return not bound.free_symbols.isdisjoint(context.controls)

    def simple_bound(declared: sympy.Expr, from_grid: float) -> Expression | None:
        if not is_row(declared) and not declared.is_infinite:
            return translator.translate(declared)
        return from_grid if np.isfinite(from_grid) else None

    (low, high), (grid_low, grid_high) = bounds, grid_ends
    variable: VarData = translator.translate(symbol)
    if is_row(low):
        rows.add(at_most(translator.translate(low, ABOVE), variable))
    if is_row(high):
        rows.add(at_most(variable, translator.translate(high, BELOW)))
    variable.setlb(simple_bound(low, grid_low))
    variable.setub(simple_bound(high, grid_high))
