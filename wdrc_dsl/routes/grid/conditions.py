"""Turn infinite costs into constraints, and measure constraints without units.

A cost ``Piecewise((c, allowed), (oo, True))`` is the cost c under the constraint `allowed`. Such a
condition becomes residuals r <= 0 by these rules, where s is the scale of a - b:

    a <= b   ->   (a - b) / s            p and q   ->   max(r_p, r_q)
    a == b   ->   |a - b| / s            p or q    ->   min(r_p, r_q)

The scale of a residual is about its range over the domain of the states. So a residual divided by
its scale is the same in any units, and is roughly a distance in widths of the domain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.language.problem import Constraint, Problem, integer_mask

#: A strict condition must hold by this share of its scale.
_STRICTNESS = 1e-7
#: A scale is measured at so many states, for each of so many controls, at up to so many times.
_STATES, _CONTROLS, _TIMES = 128, 8, 4


@dataclass(frozen=True, eq=False)
class Scales:
    """Measures residuals at a fixed scatter of states in `box`, at some of the `times`."""

    problem: Problem
    box: Floats
    times: Sequence[int]
    _known: dict[sympy.Expr, float] = field(default_factory=dict)

    def of(self, residual: sympy.Expr) -> float:
        """Return twice the residual's interquartile range, or else its range, its size, or 1."""
        if residual not in self._known:
            self._known[residual] = self._measure(residual)
        return self._known[residual]

    def _measure(self, residual: sympy.Expr) -> float:
        values = np.concatenate([self._values(residual, time) for time in self.some_times])
        rows = [row[np.isfinite(row)] for row in values if np.isfinite(row).any()]
        if not rows:
            return 1.0
        quartiles = np.mean([2 * np.ptp(np.quantile(row, [0.25, 0.75])) for row in rows])
        ranges = np.mean([np.ptp(row) for row in rows])
        size = max(np.abs(row).max() for row in rows)
        return float(quartiles or ranges or size or 1.0)

    @property
    def some_times(self) -> list[int]:
        """A few of the times, from the first to the last."""
        places = np.unique(np.linspace(0, len(self.times) - 1, _TIMES).astype(int))
        return [self.times[place] for place in places]

    @cached_property
    def _points(self) -> Floats:
        problem, random = self.problem, np.random.default_rng(0)
        low, high = self.box
        states = low + (high - low) * random.random((_STATES, len(low)))
        states = np.where(integer_mask(problem.states), np.rint(states), states)
        regimes = [random.choice(chain.values, _STATES) for chain in problem.chains]
        return np.column_stack([states, *regimes])

    def scatter(self, time: int) -> tuple[Floats, Floats]:
        """Return the points (S, n), and draws (C, 1, m) of the controls to pair with each."""
        problem, points = self.problem, self._points[:_CONTROLS, None]
        controls: Floats = np.zeros((_CONTROLS, 1, len(problem.u)))
        shares = np.random.default_rng(1).random(controls.shape)
        for j, bounds in enumerate(problem.bounds):
            ends = stage_function(problem, bounds, time)(points, controls)
            # An open side is replaced by the feasible value that is nearest to zero.
            ends = np.where(np.isfinite(ends), ends, np.clip(0, ends[..., :1], ends[..., 1:]))
            drawn = ends[..., 0] + shares[..., j] * (ends[..., 1] - ends[..., 0])
            controls[..., j] = np.rint(drawn) if problem.u[j].is_integer else drawn
        return self._points, controls

    def _values(self, residual: sympy.Expr, time: int) -> Floats:
        """Return the residual with a row for each draw of the controls."""
        problem = self.problem
        points = self._points
        controls: Floats = np.zeros((1, 1, len(problem.u)))
        if residual.has(*problem.u):
            points, controls = self.scatter(time)
        function = stage_function(problem, [residual], time)
        return function(points, controls, problem.noises[0].samples[0], np.zeros(len(problem.r)))[
            ..., 0
        ]


def split_infinite(term: sympy.Expr, sign: int) -> tuple[sympy.Expr, sympy.Basic]:
    """Return a term without its infinitely bad branches, and the condition that avoids them.

    The term times `sign` is a cost. Branches that these rules do not reach stay in the term.
    """
    if not term.has(sympy.oo, -sympy.oo):
        return term, sympy.true
    if term == sign * sympy.oo:
        return sympy.S.Zero, sympy.false
    if term.is_Add or isinstance(term, sympy.Max if sign > 0 else sympy.Min):
        parts, conditions = zip(*(split_infinite(part, sign) for part in term.args), strict=True)
        return term.func(*parts), sympy.And(*conditions)
    if term.is_Mul:
        factor, rest = term.as_coeff_Mul()
        if factor.is_finite and factor != 1:
            finite, allowed = split_infinite(rest, sign if factor > 0 else -sign)
            return factor * finite, allowed
    if isinstance(term, sympy.Piecewise):
        return _split_branches(term, sign)
    return term, sympy.true


def _split_branches(term: sympy.Piecewise, sign: int) -> tuple[sympy.Expr, sympy.Basic]:
    branches, allowed = [], sympy.true
    for branch, condition in reversed(term.args):
        finite, branch_allowed = split_infinite(branch, sign)
        if branch_allowed == sympy.false:
            allowed = ~condition & allowed
            continue
        if allowed == sympy.false:  # All later branches are infinite, so this one is the default.
            branches.append((finite, sympy.true))
            allowed = condition & branch_allowed
        else:
            branches.append((finite, condition))
            allowed = (~condition | branch_allowed) & (condition | allowed)
    if not branches:
        return sympy.S.Zero, allowed
    return sympy.Piecewise(*reversed(branches)), allowed


def as_constraints(condition: sympy.Basic, scales: Scales) -> list[Constraint]:
    """Return constraints that hold just when the condition does."""
    if condition == sympy.true:
        return []
    if isinstance(condition, sympy.logic.boolalg.BooleanFunction):
        condition = condition.to_nnf(simplify=False)
    constraints = []
    for part in sympy.And.make_args(condition):
        robust = not part.free_symbols.isdisjoint(scales.problem.w)
        if isinstance(part, sympy.Eq):
            constraints.append(Constraint(part.lhs - part.rhs, True, robust, part))
        else:
            constraints.append(Constraint(_residual(part, scales), False, robust, part))
    return constraints


def _residual(condition: sympy.Basic, scales: Scales) -> sympy.Expr:
    """Return an expression without units that is not positive just where a condition holds."""
    problem = scales.problem
    if condition.free_symbols.isdisjoint(problem.x + problem.u + problem.w + problem.r):
        return indicator(condition)
    if isinstance(condition, sympy.And | sympy.Or):
        combine = sympy.Max if isinstance(condition, sympy.And) else sympy.Min
        return combine(*(_residual(part, scales) for part in condition.args), evaluate=False)
    if isinstance(condition, sympy.Eq):
        difference = condition.lhs - condition.rhs
        return sympy.Abs(difference, evaluate=False) / scales.of(difference)
    if isinstance(condition, sympy.Ne) or not isinstance(condition, sympy.Rel):
        return sympy.Piecewise((-1, condition), (1, True))
    difference = condition.lts - condition.gts
    residual = difference / scales.of(difference)
    return residual + _STRICTNESS if condition.rel_op in ("<", ">") else residual


def indicator(condition: sympy.Basic) -> sympy.Expr:
    """Return a residual that leaves a maximum or a minimum to the others, or else decides it."""
    return sympy.Piecewise((-sympy.oo, condition), (sympy.oo, True))
