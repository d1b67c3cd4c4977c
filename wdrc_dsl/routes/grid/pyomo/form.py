"""Which program a step becomes, and whether that is provably a linear or quadratic one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.language.problem import flatten, integer_mask, regime_transition
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

_PROBES = 400


@dataclass(frozen=True)
class Form:
    """How the cost to go enters the program.

    `source` is an expression, or the mesh of a table. A `convex` form is meant for HiGHS: its table
    is convex, with the `trend` 1 if it rises and -1 if it falls. `clipped` says on which sides of
    the domain an expression's argument is clipped.
    """

    source: ExpressionCost | Mesh
    convex: bool
    trend: int = 0
    clipped: tuple[bool, bool] = (True, True)

    @classmethod
    def of(cls, cost_to_go: CostToGo, convex: bool, trend: int = 0) -> Form:
        """Return a form for a cost to go. All tables on one mesh share theirs."""
        if isinstance(cost_to_go, TabulatedCost):
            return cls(cost_to_go.mesh, convex, trend)
        assert isinstance(cost_to_go, ExpressionCost)
        return cls(cost_to_go, convex, trend)


class Terms:
    """The symbolic parts of a problem's step."""

    def __init__(self, stage_program: StageProgram) -> None:
        self.stage_program, self.problem = stage_program, stage_program.problem
        self._probed: dict[sympy.Basic, Floats] = {}

    def split(self, form: Form) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the part of the cost that the disturbance cannot touch, and the rest."""
        problem, terms = self.problem, list[sympy.Expr]()
        whole = problem.sign * problem.stage_term
        if isinstance(form.source, ExpressionCost):
            whole += self._continuation(form.source, form.clipped)
        for term in sympy.Add.make_args(whole):
            # Expanding (u + w)**2 moves the square of the control into the objective.
            mixed = term.has(*problem.w) and term.has(*problem.u) and term.is_polynomial(*problem.u)
            terms += sympy.Add.make_args(
                term.expand() if mixed and term.count_ops() < 200 else term
            )
        uncertain = [term for term in terms if not term.free_symbols.isdisjoint(problem.w)]
        return sympy.Add(*(t for t in terms if t not in uncertain)), sympy.Add(*uncertain)

    def probe(self, expression: sympy.Basic) -> Floats:
        """Return an expression's values on a spread of states, controls, disturbances and times."""
        if expression not in self._probed:
            timed = self.problem.time in expression.free_symbols
            times = range(self.problem.horizon or 1) if timed else [0]
            functions = [stage_function(self.problem, [expression], time) for time in times]
            self._probed[expression] = np.array([f(*self._spread) for f in functions])
        return self._probed[expression]

    @cached_property
    def _spread(self) -> tuple[Floats, Floats, Floats]:
        states, points = self._spread_of_states(), self.stage_program.candidates.points
        points = points[np.linspace(0, len(points) - 1, min(len(points), _PROBES)).astype(int)]
        return states[:, None], np.ones(len(self.problem.u)), points

    def _spread_of_states(self) -> Floats:
        """Return a Latin hypercube in the box of the states, with its two extreme corners."""
        problem, random = self.problem, np.random.default_rng(0)
        if not problem.coordinates:
            return np.zeros((1, 0))
        shares = np.linspace(0, 1, _PROBES)[:, None].repeat(len(problem.coordinates), axis=1)
        shares[1:-1] = random.permuted(shares[1:-1], axis=0)
        low, high = self.stage_program.box
        states = low + shares[:, : len(low)] * (high - low)
        states = np.where(integer_mask(problem.states), np.rint(states), states)
        regimes = [
            chain.values[np.rint(share * (len(chain.values) - 1)).astype(int)]
            for chain, share in zip(problem.chains, shares.T[len(low) :], strict=True)
        ]
        return np.column_stack([states, *regimes])

    def _continuation(self, cost: ExpressionCost, clipped: tuple[bool, bool]) -> sympy.Expr:
        problem, box = self.problem, self.stage_program.box
        following = {problem.time: problem.time + 1}
        for x, rule, (low, high) in zip(problem.x, problem.dynamics, box.T, strict=True):
            if x in cost.expression.free_symbols and cost.clips:
                rule = sympy.Max(rule, low) if clipped[0] else rule
                rule = sympy.Min(rule, high) if clipped[1] else rule
            following[x] = rule
        chains = flatten(problem.chains)
        if cost.expression.free_symbols.isdisjoint(chains):
            return problem.discount * cost.expression.xreplace(following)
        rows = product([chain.values for chain in problem.chains])
        regimes = [dict(zip(chains, map(sympy.Float, row), strict=True)) for row in rows]
        now = [sympy.And(*(sympy.Eq(z, v) for z, v in regime.items())) for regime in regimes]
        total = sympy.S.Zero
        for regime, chances in zip(regimes, regime_transition(problem.chains).T, strict=True):
            chance = sympy.Piecewise(*zip(chances, [*now[:-1], True], strict=True))
            total += problem.discount * chance * cost.expression.xreplace(following | regime)
        return total
