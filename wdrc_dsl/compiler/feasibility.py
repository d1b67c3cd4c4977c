"""The feasible controls at a state, as nested intervals.

Each constraint is written as r(x, u) <= 0, where r is its residual, x the state and u the controls.
The controls are chosen in order, and eliminated in the reverse order. A residual that is affine in
the last control v, as r = a v + b with a and b free of v, becomes a bound on that control:

    v <= -b / a  if a > 0,        v >= -b / a  if a < 0,        b <= 0  if a = 0.

A search over v can then meet the constraint exactly. Some v lies between the bounds only if

    lower - upper <= 0    for every pair of a lower and an upper bound,

and these are new residuals in the earlier controls. This is Fourier-Motzkin elimination; see
Schrijver, "Theory of Linear and Integer Programming" (1986). Only bounds with a constant slope a
are paired, and only so many pairs are kept, so an interval further in may still turn out empty. A
residual that is not affine in its last control is left for the search to test.

A robust constraint, r(x, u, w) <= 0 for all disturbances w in the support, is first replaced by
copies at finitely many w. The ends of the support suffice where r is affine in w. Otherwise the
copies are on a grid, which is an approximation.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Constraint, Problem

#: Values of the disturbances at which a robust constraint is imposed.
Case = dict[sympy.Symbol, float]

#: The most pairs of bounds kept when a control is eliminated. Their number can square each time.
_MOST_IMPLIED = 64
#: The size of the grid on which a robust constraint is imposed if it is not affine.
_CHECK_POINTS = 257
#: That grid has at least the two ends and the middle of each axis.
_FEWEST_POINTS_PER_AXIS = 3


@dataclass(frozen=True)
class Level:
    """The nodes that can be computed just before one control is chosen.

    `lower` and `upper` bound that control. `violation` is the largest of zero and the residuals
    that have become known since the level before.
    """

    lower: int
    upper: int
    violation: int


def residuals(problem: Problem, lower: Lowering, support: Floats) -> list[tuple[int, bool]]:
    """Return each bound and constraint as (node that must not be positive, whether robust)."""
    graph = lower.graph
    found = []
    for control, (low, high) in zip(problem.u, problem.bounds, strict=True):
        if not low.is_infinite:
            found.append((graph.subtract(lower(low), lower(control)), False))
        if not high.is_infinite:
            found.append((graph.subtract(lower(control), lower(high)), False))
    for constraint in problem.constraints:
        residual = lower(constraint.residual)
        if constraint.equality:
            found.append((graph.scale(-1, residual), False))
        for part in conjuncts(graph, residual):
            for case in _cases(problem, lower, constraint, part, support):
                inputs = {lower(symbol): graph.constant(value) for symbol, value in case.items()}
                found.append((graph.substitute(part, inputs), constraint.robust))
    return found


def support_cases(problem: Problem, constraint: Constraint, support: Floats) -> list[Case]:
    """Return values of all the disturbances at which a whole constraint is to be imposed."""
    distinct_cases = {}
    for time in problem.distinct_times:
        lower = stage_lowering(problem, time)
        for part in conjuncts(lower.graph, lower(constraint.residual)):
            for case in _cases(problem, lower, constraint, part, support):
                # The disturbances that this part does not use take the first sample's values.
                complete = dict(zip(problem.w, problem.noises[0].samples[0].tolist(), strict=True))
                complete.update(case)
                distinct_cases[tuple(complete.values())] = complete
    return list(distinct_cases.values())


def violations(
    problem: Problem, points: Floats, controls: Floats, support: Floats, time: int = 0
) -> Floats:
    """Return by how much each control breaks the ordinary and the robust constraints: (S, 2)."""
    lower = stage_lowering(problem, time)
    graph = lower.graph
    found = residuals(problem, lower, support)
    ordinary = [node for node, is_robust in found if not is_robust]
    robust = [node for node, is_robust in found if is_robust]
    worst = [graph.combine(op.MAX, [graph.constant(0), *group]) for group in (ordinary, robust)]
    return Function(graph, worst)(points, controls)


def checked_on_points(problem: Problem) -> list[Constraint]:
    """Return the robust constraints that hold at finitely many points, not provably on all."""
    continuous = [symbol for symbol in problem.w if not symbol.is_integer]
    found = []
    for constraint in problem.constraints:
        if not constraint.residual.has(*continuous):
            continue
        times = problem.distinct_times if constraint.residual.has(problem.time) else range(1)
        if not all(_is_affine(problem, constraint, continuous, time) for time in times):
            found.append(constraint)
    return found


def _is_affine(
    problem: Problem, constraint: Constraint, symbols: Sequence[sympy.Symbol], time: int
) -> bool:
    """Return whether a constraint is a maximum of terms that are affine in each of the symbols."""
    lower = stage_lowering(problem, time)
    parts = list(conjuncts(lower.graph, lower(constraint.residual)))
    pairs = itertools.product(parts, symbols)
    return all(lower.graph.affine(part, lower(symbol)) is not None for part, symbol in pairs)


def nested_intervals(graph: Graph, constraints: Sequence[int], order: Sequence[int]) -> list[Level]:
    """Return a level for each control in `order`, and a last one for the remaining residuals.

    `constraints` are the residuals, and `order` has the controls' input nodes. The last level has
    no control, and its interval is [0, 0].
    """
    zero = graph.constant(0)
    pending = [part for residual in constraints for part in conjuncts(graph, residual)]
    # Both lists are filled from the innermost level outwards.
    intervals = [(zero, zero)]
    tested = []
    for control in reversed(order):
        involved = [node for node in dict.fromkeys(pending) if graph.depends_on(node, control)]
        others = [node for node in pending if not graph.depends_on(node, control)]
        interval, implied, nonlinear = _eliminate(graph, involved, control)
        intervals.append(interval)
        tested.append(nonlinear)  # These need this control, so the next level in tests them.
        pending = others + implied
    tested.append(pending)  # These use no control, so the outermost level tests them.
    levels = []
    for (low, high), nodes in zip(reversed(intervals), reversed(tested), strict=True):
        violation = graph.combine(op.MAX, [zero, *map(graph.snapped, nodes)])
        levels.append(Level(low, high, violation))
    return levels


def _eliminate(
    graph: Graph, constraints: Sequence[int], control: int
) -> tuple[tuple[int, int], list[int], list[int]]:
    """Eliminate a control from the residuals that use it.

    Return its interval, the residuals implied for the earlier controls, and the residuals that
    are not affine in it.
    """
    zero = graph.constant(0)
    infinity = graph.constant(np.inf)
    minus_infinity = graph.constant(-np.inf)
    lows, highs = [], []
    conditional_lows, conditional_highs = [minus_infinity], [infinity]
    implied, nonlinear = [], []
    for residual in constraints:
        parts = graph.affine(residual, control)
        if parts is None:
            nonlinear.append(residual)
            continue
        slope, intercept = parts
        bound = graph.apply(op.DIV, graph.scale(-1, intercept), slope)
        constant_slope = graph.value(slope)
        if constant_slope is None:
            # The slope's sign is known only at a given state, so all three cases are kept.
            bound = graph.snapped(bound)
            rising = graph.apply(op.LESS, zero, slope)
            falling = graph.apply(op.LESS, slope, zero)
            conditional_highs.append(graph.apply(op.SELECT, rising, bound, infinity))
            conditional_lows.append(graph.apply(op.SELECT, falling, bound, minus_infinity))
            flat = graph.apply(op.EQUAL, slope, zero)
            implied.append(graph.apply(op.SELECT, flat, intercept, zero))
        elif constant_slope == 0:
            implied.append(intercept)
        else:
            if abs(constant_slope) == 1:
                bound = graph.scale(-constant_slope, intercept)  # This spares the division.
            if constant_slope > 0:
                highs.append(bound)
            else:
                lows.append(bound)
    pairs = itertools.islice(itertools.product(lows, highs), _MOST_IMPLIED)
    implied += [graph.subtract(low, high) for low, high in pairs]
    lower = graph.combine(op.MAX, [*map(graph.snapped, lows), *conditional_lows])
    upper = graph.combine(op.MIN, [*map(graph.snapped, highs), *conditional_highs])
    return (lower, upper), implied, nonlinear


def _cases(
    problem: Problem, lower: Lowering, constraint: Constraint, residual: int, support: Floats
) -> list[Case]:
    """Return the disturbances at which a residual is imposed, so that it holds on the support."""
    graph = lower.graph
    axes = {}
    nonlinear = []
    for symbol, ends in zip(problem.w, support.T, strict=True):
        disturbance = lower(symbol)
        if not graph.depends_on(residual, disturbance):
            continue
        parts = graph.affine(residual, disturbance)
        if parts is None:
            nonlinear.append(symbol)
            axes[symbol] = ends
        else:
            slope, _ = parts
            axes[symbol] = _worst_ends(ends, graph.value(slope))
        if not np.isfinite(axes[symbol]).all():
            raise ModelError(
                f"the constraint {constraint.source} must hold on the whole support of "
                f"'{symbol}', which is unbounded. Declare support=(low, high)."
            )
    for symbol in nonlinear:
        low, high = axes[symbol]
        if symbol.is_integer:
            axes[symbol] = np.arange(low, high + 1)
        else:
            count = int(_CHECK_POINTS ** (1 / len(nonlinear)))
            axes[symbol] = np.linspace(low, high, max(_FEWEST_POINTS_PER_AXIS, count))
    rows = product(list(axes.values())).tolist()
    return [dict(zip(axes, row, strict=True)) for row in rows]


def _worst_ends(ends: Floats, slope: float | None) -> Floats:
    """Return where an affine function may be largest on an interval. None is an unknown slope."""
    if slope is None:
        return ends
    if slope == 0:
        return np.zeros(1)  # Any finite value will do.
    low, high = ends
    return np.array([high if slope > 0 else low])
