"""Write the bounds and constraints on the controls into a Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo
import sympy
from pyomo.core.base.var import VarData

from wdrc_dsl.compiler.feasibility import support_cases
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, BELOW, Expression, at_most, equal
from wdrc_dsl.routes.grid.pyomo.translate import Context, Translator
from wdrc_dsl.routes.stage.program import StageProgram


def add_constraints(
    program: StageProgram, context: Context, symbols: Mapping[sympy.Symbol, Expression]
) -> None:
    """Add the bounds, and each constraint at enough disturbances to hold on the support."""
    problem, rows = program.problem, context.builder.add("constraints", pyo.ConstraintList())
    _add_bounds(program, Translator(context, symbols), rows)
    for constraint in problem.constraints:
        for case in support_cases(problem, constraint, program.candidates.support):
            translator = Translator(context, {**symbols, **case})
            if constraint.equality:
                rows.add(equal(translator.translate(constraint.residual), 0))
            else:
                rows.add(at_most(translator.translate(constraint.residual, ABOVE), 0))


def _add_bounds(program: StageProgram, translator: Translator, rows: pyo.ConstraintList) -> None:
    """Bound the controls. A bound that uses a control becomes a row."""
    problem = program.problem

    def is_row(bound: sympy.Expr) -> bool:
        return not bound.free_symbols.isdisjoint(problem.u)

    def simple_bound(declared: sympy.Expr, from_grid: float) -> Expression | None:
        if not is_row(declared) and not declared.is_infinite:
            return translator.translate(declared)
        return from_grid if np.isfinite(from_grid) else None

    for symbol, (low, high), (grid_low, grid_high) in zip(
        problem.u, problem.bounds, program.control_ranges.T.tolist(), strict=True
    ):
        control: VarData = translator.translate(symbol)
        if is_row(low):
            rows.add(at_most(translator.translate(low, ABOVE), control))
        if is_row(high):
            rows.add(at_most(control, translator.translate(high, BELOW)))
        control.setlb(simple_bound(low, grid_low))
        control.setub(simple_bound(high, grid_high))
