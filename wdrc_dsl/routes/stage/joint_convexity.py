"""Decide whether a stage's least cost over the recourse r is convex in the disturbance w.

It is if the cost and the constraints are convex in (w, r) together, because minimising out some
variables of a convex function over a convex set leaves a convex function. The disturbances that
have feasible recourse then form a convex set too, so the corners of the support decide whether all
of them do.

Source: Boyd and Vandenberghe, "Convex Optimization" (2004).
"""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.curvature import Curvature, CurvatureAnalysis
from wdrc_dsl.compiler.functions import timed_lowering
from wdrc_dsl.compiler.ranges import Ranges
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.stage.structure import input_bounds


def is_jointly_convex(problem: Problem, box: Floats, support: Floats) -> bool:
    """Return whether the stage term and the limits of the recourse are provably convex in (w, r).

    The result holds at all states in `box`, for all controls within their bounds.
    """
    if problem.gate is not None or any(symbol.is_integer for symbol in problem.r):
        return False
    convex, affine = _limits(problem)
    return _have_curvature(
        problem, [problem.sign * problem.stage_term, *convex], affine, box, support
    )


def has_convex_limits(problem: Problem, box: Floats, support: Floats) -> bool:
    """Return whether the disturbances that have feasible recourse provably form a convex set."""
    convex, affine = _limits(problem)
    if all(limit.free_symbols.isdisjoint(problem.w) for limit in convex + affine):
        return True
    if any(symbol.is_integer for symbol in problem.r):
        return False
    return _have_curvature(problem, convex, affine, box, support)


def _limits(problem: Problem) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """Return what must be convex, and what must be affine, for the recourse's set to be convex."""
    convex = [c.residual for c in problem.recourse_constraints if not c.equality]
    for low, high in problem.recourse_bounds:
        convex += [end for end in (low, -high) if not end.is_infinite]
    return convex, [c.residual for c in problem.recourse_constraints if c.equality]


def _have_curvature(
    problem: Problem,
    convex: Sequence[sympy.Expr],
    affine: Sequence[sympy.Expr],
    box: Floats,
    support: Floats,
) -> bool:
    lower = timed_lowering(problem)
    wanted = [(lower(part), Curvature.CONVEX) for part in convex]
    wanted += [(lower(part), Curvature.AFFINE) for part in affine]
    bounds = input_bounds(problem, lower, problem.distinct_times, box, support)
    for symbol, (low, high) in zip(problem.r, problem.recourse_bounds, strict=True):
        known = Ranges(lower.graph, dict(bounds))
        bounds[lower(symbol)] = known[lower(low)].low, known[lower(high)].high
    analysis = CurvatureAnalysis(lower.graph, map(lower, problem.w + problem.r), bounds)
    return all(curvature in analysis.curvature(node) for node, curvature in wanted)
