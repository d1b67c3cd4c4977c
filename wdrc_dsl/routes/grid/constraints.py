"""State a model's constraints in the form that suits a grid.

A constraint r(x) <= 0 on the state alone is imposed one stage earlier, as

    r(f(x, u, w)) <= 0    for every disturbance w and next Markov state that can occur.

So it is met exactly, with no interpolation, and it also binds where the next state would be clipped
to the domain. A terminal constraint is imposed on the last stage in the same way. The disturbances
that can occur are the whole support for a Wasserstein set, and the samples for the other sets.
With several sets, a factor of 0 or 1 makes each set's cases count only where that set applies.

Since no control then leads to a state with r(x) > 0, a node there may keep the value that it has
without the constraint. That extends the value smoothly across the boundary. The constraint stays
in its own stage too if the model might be undefined beyond it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.feasibility import support_cases
from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import Constraint, Problem, regime_transition
from wdrc_dsl.language.stops import Regime, as_number, regimes_of
from wdrc_dsl.routes.grid.conditions import Scales, as_constraints, split_infinite
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StateLimits
from wdrc_dsl.routes.stage.cost_to_go import ExpressionCost

#: The operations that have a finite result for all finite operands.
_ALWAYS_DEFINED = frozenset((
    op.INPUT, op.ADD, op.MUL, op.MAX, op.MIN, op.ABS, op.SIGN, op.FLOOR, op.EXP, op.SIN, op.COS,
    op.TANH, op.ERF, op.ERFC, op.LESS, op.LESS_EQUAL, op.EQUAL, op.AND, op.SELECT, op.SNAP,
))  # fmt: skip


@dataclass(frozen=True, eq=False)
class StateConstraints:
    """The constraints of a problem on a grid, with those that its infinite costs stand for."""

    grid: Discretisation

    @cached_property
    def interpolates(self) -> bool:
        """Whether some state is continuous. Otherwise infinite values are exact as they are."""
        return not all(symbol.is_integer for symbol in self.grid.problem.x)

    @cached_property
    def scales(self) -> Scales:
        """The scales of residuals at the stages."""
        return Scales(self.grid.problem, self.grid.mesh.box, self.grid.problem.distinct_times)

    @cached_property
    def finite_term(self) -> tuple[sympy.Expr, list[Constraint]]:
        """The stage term without its infinite branches, and the constraints that avoid them."""
        return self._split(self.grid.problem.stage_term, self.scales)

    def limits(self, time: int) -> StateLimits:
        """Return the constraints on the state alone at a time."""
        return StateLimits(self.grid.problem, self._limit_residuals, time)

    def final_value(self, cost: ExpressionCost) -> tuple[ExpressionCost, StateLimits]:
        """Return a final value without its infinite branches, and the limits that avoid them."""
        problem = self.grid.problem
        scales = Scales(problem, self.grid.mesh.box, [cost.time])
        finite, constraints = self._split(cost.value, scales)
        limits = StateLimits(problem, unit_free(constraints, scales), cost.time)
        return ExpressionCost.of_value(problem, finite, cost.time, cost.box), limits

    def before_expression(self, cost: ExpressionCost) -> tuple[Problem, ExpressionCost]:
        """Return the problem of the stage before a final value, and that value's finite part."""
        scales = Scales(self.grid.problem, self.grid.mesh.box, [cost.time])
        _, ahead = self._split(cost.value, scales)
        if ahead:
            cost, _ = self.final_value(cost)
        return self._restated(ahead, sympy.Integer(cost.time)), cost

    def before_table(self, is_last: bool) -> Problem:
        """Return the problem of a stage whose cost to go is a table."""
        problem = self.grid.problem
        ahead = [] if is_last else self._on_state_alone
        restated = self._restated(ahead, problem.time + 1)
        if problem.horizon is not None and any(c.residual.has(problem.time) for c in ahead):
            # A table by time may end at the last stage, so no later one may be looked at.
            return replace(restated, horizon=problem.horizon - 1)
        return restated

    def _restated(self, ahead: Sequence[Constraint], next_time: sympy.Expr) -> Problem:
        """Return the problem that keeps `ahead` at the next state; the grid's own if that does."""
        problem, (term, _) = self.grid.problem, self.finite_term
        constraints = [c for c in self._all if c not in self._on_state_alone or self._stays(c)]
        if problem.discount > 0:
            constraints += [early for c in ahead for early in self._stage_earlier(c, next_time)]
        if term is problem.stage_term and tuple(constraints) == problem.constraints:
            return problem
        constraints += problem.recourse_constraints
        return with_constraints(replace(problem, stage_term=term), constraints)

    def _split(self, term: sympy.Expr, scales: Scales) -> tuple[sympy.Expr, list[Constraint]]:
        if not self.interpolates:
            return term, []
        finite, allowed = split_infinite(term, self.grid.problem.sign)
        if allowed == sympy.true:
            return term, []
        return finite, as_constraints(allowed, scales)

    @cached_property
    def _all(self) -> list[Constraint]:
        _, implied = self.finite_term
        occurring = [case for constraint in implied for case in self._where_occurring(constraint)]
        return [*self.grid.problem.constraints, *occurring]

    @cached_property
    def _on_state_alone(self) -> list[Constraint]:
        problem = self.grid.problem
        return [
            constraint
            for constraint in self._all
            if constraint.residual.free_symbols.isdisjoint(problem.u + problem.r)
            and not constraint.residual.free_symbols.isdisjoint(problem.x)
        ]

    @cached_property
    def _limit_residuals(self) -> tuple[sympy.Expr, ...]:
        cases = [case for c in self._on_state_alone for case in on_support(self.grid, c)]
        return unit_free(cases, self.scales)

    def _stays(self, constraint: Constraint) -> bool:
        """Return whether a constraint on the state alone is also imposed in its own stage."""
        used = constraint.residual.free_symbols.intersection(self.grid.problem.x)
        return all(symbol.is_integer for symbol in used) or not self._defined_everywhere

    @cached_property
    def _defined_everywhere(self) -> bool:
        """Whether the stage surely has controls, a cost and a next state at any state."""
        problem, (term, _) = self.grid.problem, self.finite_term
        if any(
            end.has(*problem.x) for pair in problem.bounds + problem.recourse_bounds for end in pair
        ):
            return False
        others = [c.residual for c in self._all if c not in self._on_state_alone]
        others += [c.residual for c in problem.recourse_constraints]
        lower = stage_lowering(problem, 0)
        graph = lower.graph
        for node in graph.needed(map(lower, [term, *problem.dynamics, *others])):
            code, operands, detail = graph.nodes[node]
            if code == op.CONSTANT:
                defined = bool(np.isfinite(detail))
            elif code == op.DIV:
                defined = graph.value(operands[1]) is not None
            else:
                defined = code in _ALWAYS_DEFINED
            if not defined:
                return False
        return True

    def _stage_earlier(self, constraint: Constraint, next_time: sympy.Expr) -> Iterator[Constraint]:
        """Yield a constraint on the state as constraints on the stage that leads to the state."""
        problem = self.grid.problem
        rules = problem.declared.dynamics
        following = {**dict(zip(problem.x, rules, strict=True)), problem.time: next_time}
        for case in on_support(self.grid, constraint):
            for regime, reachable in _next_regimes(problem, case.residual):
                residual = case.residual.xreplace(following | regime)
                binds = reachable & _goes_on(problem, regime)
                if binds != sympy.true:
                    slack = 0 if case.equality else self.scales.of(case.residual)
                    if problem.gate is not None and not residual.is_polynomial():
                        # The next state may be undefined where the process stops.
                        residual = sympy.Piecewise((residual, binds), (-slack, True))
                    else:  # A factor of 0 or 1 keeps the residual affine in the controls.
                        applies = sympy.Piecewise((1, binds), (0, True))
                        residual = applies * residual - (1 - applies) * slack
                robust = not residual.free_symbols.isdisjoint(problem.w)
                yield from self._where_occurring(replace(case, residual=residual, robust=robust))

    def _where_occurring(self, constraint: Constraint) -> Iterator[Constraint]:
        """Yield constraints that impose one for the disturbances that can occur."""
        problem = self.grid.problem
        if not constraint.robust or constraint.residual.has(*problem.r):
            yield constraint  # The recourse meets its constraints at each disturbance in turn.
        elif constraint.equality:
            for residual in constraint.residual, -constraint.residual:
                yield from self._where_occurring(
                    replace(constraint, residual=residual, equality=False)
                )
        elif problem.selector is None or all(noise.transports for noise in problem.noises):
            yield from _occurring_cases(problem.with_set(0), constraint)
        else:
            slack = self.scales.of(constraint.residual)
            for index, applies in enumerate(problem.selector.seasons.indicators):
                for case in _occurring_cases(problem.with_set(index), constraint):
                    yield replace(case, residual=applies * case.residual - (1 - applies) * slack)


def _occurring_cases(problem: Problem, constraint: Constraint) -> Iterator[Constraint]:
    """Yield constraints that impose an inequality wherever the problem's one set can put mass."""
    if problem.noise.transports:
        yield constraint
        return
    for sample in _deciding_samples(problem, constraint.residual):
        case = dict(zip(problem.w, sample.tolist(), strict=True))
        yield replace(constraint, residual=_at(constraint.residual, case), robust=False)


def with_constraints(problem: Problem, constraints: Sequence[Constraint]) -> Problem:
    """Return the problem with just these constraints, on its controls or on its recourse."""
    late = tuple(c for c in constraints if not c.residual.free_symbols.isdisjoint(problem.r))
    early = tuple(c for c in constraints if c not in late)
    return replace(problem, constraints=early, recourse_constraints=late)


def on_support(grid: Discretisation, constraint: Constraint) -> Iterator[Constraint]:
    """Yield constraints without disturbances that impose one on the whole support."""
    if not constraint.robust:
        yield constraint
        return
    for case in support_cases(grid.problem, constraint, grid.program.support):
        yield replace(constraint, residual=_at(constraint.residual, case), robust=False)


def unit_free(constraints: Sequence[Constraint], scales: Scales) -> tuple[sympy.Expr, ...]:
    """Return residuals without units. The cases of one constraint share the first one's scale."""
    residuals, known = [], {}
    for constraint in constraints:
        if constraint.source not in known:
            known[constraint.source] = scales.of(constraint.residual)
        residual = constraint.residual / known[constraint.source]
        residuals += [residual, -residual] if constraint.equality else [residual]
    return tuple(residuals)


def _at(residual: sympy.Expr, values: dict[sympy.Symbol, float]) -> sympy.Expr:
    return residual.xreplace({symbol: as_number(value) for symbol, value in values.items()})


def _goes_on(problem: Problem, regime: Regime) -> sympy.Basic:
    """Return the condition that the process goes on at the next state, in a next regime."""
    if len(problem.continues) > 1:
        return problem.continues[regimes_of(problem.chains).index(regime)]
    return sympy.And(*problem.continues)


def _next_regimes(
    problem: Problem, residual: sympy.Expr
) -> Iterator[tuple[dict[sympy.Symbol, sympy.Expr], sympy.Basic]]:
    """Yield the next values of a residual's Markov states, and when each can be reached."""
    chains = [chain for chain in problem.chains if residual.has(*chain.symbols)]
    if len(problem.continues) > 1:  # Every Markov state has a part in whether the process stops.
        chains = list(problem.chains)
    regimes = regimes_of(chains)
    tests = [sympy.And(*(sympy.Eq(z, value) for z, value in row.items())) for row in regimes]
    for regime, chances in zip(regimes, regime_transition(chains).T, strict=True):
        if chances.all():
            yield regime, sympy.true
        elif chances.any():
            yield regime, sympy.Or(*(tests[source] for source in np.flatnonzero(chances)))


def _deciding_samples(problem: Problem, residual: sympy.Expr) -> Floats:
    """Return samples among which a residual takes its largest value, at any state and control."""
    samples = problem.noise.samples
    used = [column for column, symbol in enumerate(problem.w) if residual.has(symbol)]
    # The time is an input here, so that the result holds at all times.
    inputs = (*problem.coordinates, *problem.u, *problem.w, problem.time)
    lower = Lowering.over(inputs, problem.parameter_values)
    graph = lower.graph
    rows: set[int] = set()
    for part in conjuncts(graph, lower(residual)):
        lines = [graph.affine(part, lower(problem.w[column])) for column in used]
        slopes = [graph.value(line[0]) for line in lines if line is not None]
        if len(slopes) == len(used) and None not in slopes:
            rows.add(int((samples[:, used] @ np.array(slopes)).argmax()))
        elif len(slopes) == len(used) == 1:
            rows.update((int(samples[:, used].argmin()), int(samples[:, used].argmax())))
        else:
            rows.update(np.unique(samples[:, used], axis=0, return_index=True)[1].tolist())
    return samples[sorted(rows)]
