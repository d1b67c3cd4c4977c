"""Decide whether a stage's least cost over the recourse r is convex in the disturbance w.

It is if the cost and the constraints are convex in (w, r) together, because minimising out some
variables of a convex function over a convex set leaves a convex function. The disturbances that
have feasible recourse then form a convex set too, so the corners of the support decide whether all
of them do.

Source: Boyd and Vandenberghe, "Convex Optimization" (2004).
"""

from __future__ import annotations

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
    lower = timed_lowering(problem)
    graph = lower.graph
    convex, affine = [graph.scale(problem.sign, lower(problem.stage_term))], []
    bounds = input_bounds(problem, lower, problem.distinct_times, box, support)
    for symbol, (low, high) in zip(problem.r, problem.recourse_bounds, strict=True):
        known = Ranges(graph, dict(bounds))
        bounds[lower(symbol)] = known[lower(low)].low, known[lower(high)].high
        if not low.is_infinite:
            convex.append(lower(low))
        if not high.is_infinite:
            convex.append(graph.scale(-1, lower(high)))
    for constraint in problem.recourse_constraints:
        if constraint.equality:
            affine.append(lower(constraint.residual))
        else:
            convex.append(lower(constraint.residual))
    analysis = CurvatureAnalysis(graph, map(lower, problem.w + problem.r), bounds)
    are_convex = all(Curvature.CONVEX in analysis.curvature(node) for node in convex)
    return are_convex and all(Curvature.AFFINE in analysis.curvature(node) for node in affine)
