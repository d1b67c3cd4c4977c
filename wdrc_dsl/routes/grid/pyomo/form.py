"""Which program a step becomes, and whether that is provably a linear or quadratic one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.language.problem import flatten
from wdrc_dsl.routes.grid.discretisation import Discretisation

_PROBES = 400


@dataclass(frozen=True)
class Form:
    """How the cost to go enters the program.

    `future` is an expression, or None for a table. A `convex` form is meant for HiGHS: its table
    is convex, with the `trend` 1 if it rises and -1 if it falls. `clipped` says on which sides of
    the domain an expression's argument is clipped.
    """

    future: sympy.Expr | None
    convex: bool
    trend: int = 0
    clipped: tuple[bool, bool] = (True, True)


class Terms:
    """The symbolic parts of a problem's step."""

    def __init__(self, grid: Discretisation) -> None:
        self.grid, self.problem = grid, grid.problem
        self._probed: dict[sympy.Basic, Floats] = {}

    def split(self, form: Form) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the part of the cost that the disturbance cannot touch, and the rest."""
        problem, terms = self.problem, list[sympy.Expr]()
        whole = problem.stage_term + (0 if form.future is None else self._continuation(form))
        for term in sympy.Add.make_args(problem.sign * whole):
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
        states, points = self.grid.mesh.points, self.grid.candidates.points
        states = states[np.linspace(0, len(states) - 1, min(len(states), _PROBES)).astype(int)]
        points = points[np.linspace(0, len(points) - 1, min(len(points), _PROBES)).astype(int)]
        return states[:, None], np.ones(len(self.problem.u)), points

    def _continuation(self, form: Form) -> sympy.Expr:
        problem, mesh = self.problem, self.grid.mesh
        assert form.future is not None
        following = {problem.time: problem.time + 1}
        for x, rule, (low, high) in zip(problem.x, problem.dynamics, mesh.box.T, strict=True):
            if x in form.future.free_symbols and not mesh.extrapolate:
                rule = sympy.Max(rule, low) if form.clipped[0] else rule
                rule = sympy.Min(rule, high) if form.clipped[1] else rule
            following[x] = rule
        chains = flatten(problem.chains)
        if form.future.free_symbols.isdisjoint(chains):
            return problem.discount * form.future.xreplace(following)
        rows = product([chain.values for chain in problem.chains])
        regimes = [dict(zip(chains, map(sympy.Float, row), strict=True)) for row in rows]
        now = [sympy.And(*(sympy.Eq(z, v) for z, v in regime.items())) for regime in regimes]
        total = sympy.S.Zero
        for regime, chances in zip(regimes, mesh.transition.T, strict=True):
            chance = sympy.Piecewise(*zip(chances, [*now[:-1], True], strict=True))
            total += problem.discount * chance * form.future.xreplace(following | regime)
        return total
