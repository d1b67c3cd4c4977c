"""The ways in which the cost to go can enter a model, and the symbolic cost that results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from wdrc_dsl.arrays import product
from wdrc_dsl.language.problem import Problem, flatten, regime_transition
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.expressions import EXACT, Sense
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

#: A term with this many operations is not expanded, since its expansion could be huge.
_TOO_LONG_TO_EXPAND = 200


@dataclass(frozen=True)
class Formulation:
    """How the cost to go enters a model.

    `source` is an expression, or the mesh of a table, so that all tables on one mesh share their
    models. A `convex` formulation is meant for HiGHS, and takes a table's convex envelope. The
    next state enters a table in the sense `state_sense`. It enters an expression clipped at the
    lower and the upper end of the domain, as far as `clipped` says.
    """

    source: ExpressionCost | Mesh
    convex: bool
    state_sense: Sense = EXACT
    clipped: tuple[bool, bool] = (True, True)


def smooth_formulation(cost_to_go: CostToGo) -> Formulation:
    """Return the formulation for a local solver, which every cost to go has."""
    if isinstance(cost_to_go, TabulatedCost):
        return Formulation(cost_to_go.mesh, convex=False)
    assert isinstance(cost_to_go, ExpressionCost)
    return Formulation(cost_to_go, convex=False)


def convex_formulations(cost_to_go: CostToGo, envelope: Envelope | None) -> list[Formulation]:
    """Return those that may give a linear or quadratic program, the most faithful first."""
    if isinstance(cost_to_go, ExpressionCost):
        choices = (True, True), (False, True), (True, False), (False, False)
        return [Formulation(cost_to_go, convex=True, clipped=clipped) for clipped in choices]
    if envelope is None:
        return []
    assert isinstance(cost_to_go, TabulatedCost)
    senses = EXACT, *envelope.state_senses
    return [Formulation(cost_to_go.mesh, convex=True, state_sense=sense) for sense in senses]


def unclipped_sides(
    cost_to_go: CostToGo, formulation: Formulation, envelope: Envelope | None
) -> list[int]:
    """Return where the cost to go clips the next state, but a convex formulation does not.

    A side is a row of the box of the states: 0 for the lower ends, and 1 for the upper ends.
    """
    if not cost_to_go.clips:
        return []
    is_exact = formulation.clipped if envelope is None else envelope.is_exact
    return [side for side, exact in enumerate(is_exact) if not exact]


def split_cost(
    program: StageProgram, formulation: Formulation, centre: Mapping[sympy.Symbol, sympy.Symbol]
) -> tuple[sympy.Expr, sympy.Expr]:
    """Return the part of the cost that uses no disturbance or recourse, and the rest.

    The cost is the stage term, plus the discounted cost to go if that is an expression. `centre`
    has a symbol for each control that is chosen: the point about which terms are expanded.
    """
    problem = program.problem
    cost = problem.sign * problem.stage_term
    if isinstance(formulation.source, ExpressionCost):
        later = _discounted_cost_to_go(program, formulation.source, formulation.clipped)
        if problem.continues:
            [continues] = problem.continues
            later = sympy.Piecewise((later, continues), (0, True))
        cost += later
    certain, uncertain = [], []
    for whole_term in sympy.Add.make_args(cost):
        terms = _expanded(problem, whole_term, centre) if formulation.convex else [whole_term]
        for term in terms:
            if term.free_symbols.isdisjoint(problem.w + problem.r):
                certain.append(term)
            else:
                uncertain.append(term)
    return sympy.Add(*certain), sympy.Add(*uncertain)


def _expanded(
    problem: Problem, term: sympy.Expr, centre: Mapping[sympy.Symbol, sympy.Symbol]
) -> list[sympy.Expr]:
    """Return a term's Taylor series about the centre, if it is quadratic and uses a disturbance.

    That moves the square of the control in ``(u + w)**2`` from the rows into the objective.
    Multiplying out would too, but ``(u - w)**2`` would then be lost to rounding far from zero.
    """
    symbols = term.free_symbols
    controls = [control for control in centre if control in symbols]
    if not symbols.isdisjoint(problem.r):
        return [term]
    if symbols.isdisjoint(problem.w) or not controls or not term.is_polynomial(*controls):
        return [term]
    if term.count_ops() >= _TOO_LONG_TO_EXPAND:
        return [term]
    slopes = {control: term.diff(control) for control in controls}
    if all(slope.free_symbols.isdisjoint(controls) for slope in slopes.values()):
        return [term]
    series = [term.xreplace(centre)]
    for control, slope in slopes.items():
        step = control - centre[control]
        series.append(slope.xreplace(centre) * step)
        for other in controls:
            curvature = sympy.expand(slope.diff(other))
            if not curvature.free_symbols.isdisjoint(problem.u):
                return [term]
            series.append(sympy.Mul(curvature / 2, step, other - centre[other], evaluate=False))
    return series


def _discounted_cost_to_go(
    program: StageProgram, cost_to_go: ExpressionCost, clipped: tuple[bool, bool]
) -> sympy.Expr:
    """Return the discounted cost of the next state, in expectation over the next regime."""
    problem, expression = program.problem, cost_to_go.expression
    following = _next_time_and_states(program, cost_to_go, clipped)
    chains = flatten(problem.chains)
    if expression.free_symbols.isdisjoint(chains):
        return problem.discount * expression.xreplace(following)

    rows = product([chain.values for chain in problem.chains])
    regimes = [dict(zip(chains, map(sympy.Float, row), strict=True)) for row in rows]
    is_current = [sympy.And(*(sympy.Eq(z, v) for z, v in regime.items())) for regime in regimes]
    is_current[-1] = sympy.true  # The last branch of a Piecewise is its default.
    total = sympy.S.Zero
    for next_regime, column in zip(regimes, regime_transition(problem.chains).T, strict=True):
        probability = sympy.Piecewise(*zip(column, is_current, strict=True))
        total += problem.discount * probability * expression.xreplace(following | next_regime)
    return total


def _next_time_and_states(
    program: StageProgram, cost_to_go: ExpressionCost, clipped: tuple[bool, bool]
) -> dict[sympy.Symbol, sympy.Expr]:
    """Return the substitution that moves an expression one stage on."""
    problem = program.problem
    clip_low, clip_high = clipped
    following = {problem.time: problem.time + 1}
    rules = problem.dynamics
    if problem.gate is not None:
        # The cost to go counts only where the process goes on, so only that branch matters.
        rules = tuple(_going_on(rule, problem.continues[0]) for rule in rules)
    for state, rule, (low, high) in zip(problem.x, rules, program.box.T, strict=True):
        if cost_to_go.clips and state in cost_to_go.expression.free_symbols:
            if clip_low:
                rule = sympy.Max(rule, low)
            if clip_high:
                rule = sympy.Min(rule, high)
        following[state] = rule
    return following


def _going_on(rule: sympy.Expr, continues: sympy.Basic) -> sympy.Expr:
    """Return the branch of a gated rule that applies if the process `continues`."""
    if isinstance(rule, sympy.Piecewise) and rule.args[0].cond == continues:
        return rule.args[0].expr
    return rule
