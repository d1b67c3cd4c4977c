"""Turn the bounds that can fail into constraints, whose residuals a margin then measures."""

from __future__ import annotations

from dataclasses import replace

import sympy

from wdrc_dsl.language.problem import Constraint, Problem, Variable


def free_solved_controls(problem: Problem) -> tuple[tuple[Variable, ...], list[Constraint]]:
    """Return the controls without the bounds of those that equalities fix, and those bounds.

    An equality has no margin of its own. How near it is to failing shows in these bounds.
    """
    solved = set()
    for constraint in problem.constraints:
        used = [u for u in problem.u if not u.is_integer and constraint.residual.has(u)]
        if constraint.equality and used and constraint.residual.has(*problem.x):
            solved.add(used[-1])
    return _without_bounds(problem.controls, solved)


def free_recourse(problem: Problem) -> tuple[tuple[Variable, ...], list[Constraint]]:
    """Return the recourse without the bounds that may fail, and those with its constraints."""
    varying = problem.x + problem.u + problem.w + problem.r
    pairs = zip(problem.r, problem.recourse_bounds, strict=True)
    freed = {r for r, ends in pairs if any(end.has(*varying) for end in ends)}
    for constraint in problem.recourse_constraints:
        used = [r for r in problem.r if not r.is_integer and constraint.residual.has(r)]
        if constraint.equality and used:
            freed.add(used[-1])
    recourse, bounds = _without_bounds(problem.recourse, freed)
    return recourse, [*bounds, *problem.recourse_constraints]


def _without_bounds(
    variables: tuple[Variable, ...], freed: set[sympy.Symbol]
) -> tuple[tuple[Variable, ...], list[Constraint]]:
    """Return the variables with some entries unbounded, and the bounds of those as constraints."""
    controls, bounds = [], []
    for control in variables:
        lower, upper = list(control.lower), list(control.upper)
        for entry, symbol in enumerate(control.symbols):
            if symbol in freed:
                residuals = lower[entry] - symbol, symbol - upper[entry]
                finite = [r for r in residuals if not r.has(sympy.oo, -sympy.oo)]
                bounds += [Constraint(r, False, False, r) for r in finite]
                lower[entry], upper[entry] = -sympy.oo, sympy.oo
        controls.append(replace(control, lower=tuple(lower), upper=tuple(upper)))
    return tuple(controls), bounds
