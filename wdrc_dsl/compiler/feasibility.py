"""The feasible controls at a state, as nested intervals.

A constraint that is affine in its last control becomes a bound on that control, so a search
meets it exactly. Pairs of such bounds imply constraints on the earlier controls (Fourier-Motzkin
elimination). Whatever is not affine stays a residual that must not be positive.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Constraint, Problem, integer_mask

_MOST_IMPLIED = 64
_CHECK_POINTS = 257


@dataclass(frozen=True)
class Level:
    """Nodes known before one control is chosen: its interval, and the worst residual so far."""

    lower: int
    upper: int
    violation: int


def residuals(problem: Problem, lower: Lowering, support: Floats) -> list[tuple[int, bool]]:
    """Return each bound and constraint as (node that must not be positive, whether robust)."""
    graph, found = lower.graph, []
    for symbol, (low, high) in zip(problem.u, problem.bounds, strict=True):
        if not low.is_infinite:
            found.append((graph.subtract(lower(low), lower(symbol)), False))
        if not high.is_infinite:
            found.append((graph.subtract(lower(symbol), lower(high)), False))
    for constraint in problem.constraints:
        node = lower(constraint.residual)
        if constraint.equality:
            found.append((graph.scale(-1, node), False))
        for part in _conjuncts(graph, node):
            cases = _over_support(problem, lower, constraint, part, support)
            found += [(case, constraint.robust) for case in cases]
    return found


def violations(
    problem: Problem, points: Floats, controls: Floats, support: Floats, time: int = 0
) -> Floats:
    """Return by how much each control breaks the ordinary and the robust constraints: (S, 2)."""
    lower = stage_lowering(problem, time)
    found, graph = residuals(problem, lower, support), lower.graph
    groups = [[node for node, robust in found if robust == wanted] for wanted in (False, True)]
    worst = [graph.combine(op.MAX, [graph.constant(0), *group]) for group in groups]
    return Function(graph, worst)(points, controls)


def checked_on_points(problem: Problem) -> list[Constraint]:
    """Return the robust constraints that hold at finitely many points, not provably on all."""
    lower = stage_lowering(problem, 0)
    graph = lower.graph
    continuous = [lower(w) for w in problem.w if not w.is_integer]
    return [
        constraint
        for constraint in problem.constraints
        for part in _conjuncts(graph, lower(constraint.residual))
        if any(graph.affine(part, w) is None for w in continuous)
    ]


def nested_intervals(graph: Graph, constraints: Sequence[int], order: Sequence[int]) -> list[Level]:
    """Return a level for each control in `order`, and a last one for the remaining residuals."""
    zero, infinity = graph.constant(0), graph.constant(np.inf)
    pending = [part for node in constraints for part in _conjuncts(graph, node)]
    intervals, unmet = [], []
    for control in reversed(order):
        mine = [node for node in dict.fromkeys(pending) if graph.uses[node] >> control & 1]
        pending = [node for node in pending if not graph.uses[node] >> control & 1]
        lows: list[int] = []
        highs: list[int] = []
        general = []
        open_lows, open_highs = [graph.constant(-np.inf)], [infinity]
        for node in mine:
            parts = graph.affine(node, control)
            if parts is None:
                general.append(node)
                continue
            slope, rest = parts
            edge, sign = graph.apply(op.DIV, graph.scale(-1, rest), slope), graph.value(slope)
            if sign == 0:
                pending.append(rest)
            elif sign is not None:
                edge = graph.scale(-sign, rest) if abs(sign) == 1 else edge
                (highs if sign > 0 else lows).append(edge)
            else:
                edge = graph.snapped(edge)
                rising, falling = (
                    graph.apply(op.LESS, zero, slope),
                    graph.apply(op.LESS, slope, zero),
                )
                open_highs.append(graph.apply(op.SELECT, rising, edge, infinity))
                open_lows.append(graph.apply(op.SELECT, falling, edge, open_lows[0]))
                pending.append(
                    graph.apply(op.SELECT, graph.apply(op.EQUAL, slope, zero), rest, zero)
                )
        pairs = itertools.islice(itertools.product(lows, highs), _MOST_IMPLIED)
        pending += [graph.subtract(low, high) for low, high in pairs]
        low = graph.combine(op.MAX, [*map(graph.snapped, lows), *open_lows])
        high = graph.combine(op.MIN, [*map(graph.snapped, highs), *open_highs])
        intervals.append((low, high))
        unmet.append(general)
    unmet.append(pending)
    return [
        Level(low, high, graph.combine(op.MAX, [zero, *map(graph.snapped, nodes)]))
        for (low, high), nodes in zip([*intervals[::-1], (zero, zero)], unmet[::-1], strict=True)
    ]


def _conjuncts(graph: Graph, node: int, sign: float = 1) -> Iterator[int]:
    """Split ``sign * node <= 0`` at maxima and absolute values, where that is an equivalence."""
    code, operands, _ = graph.nodes[node]
    factors = [graph.value(operand) for operand in operands]
    if code == (op.MAX if sign > 0 else op.MIN):
        for operand in operands:
            yield from _conjuncts(graph, operand, sign)
    elif code == op.ABS and sign > 0:
        yield from _conjuncts(graph, operands[0], sign)
        yield from _conjuncts(graph, operands[0], -sign)
    elif code == op.MUL and (factor := factors[0] or factors[1]):
        yield from _conjuncts(graph, operands[1 if factors[0] else 0], sign * factor)
    elif code == op.ADD:
        left, right = (list(_conjuncts(graph, operand, sign)) for operand in operands)
        if 1 < len(left) * len(right) <= _MOST_IMPLIED:
            yield from (graph.apply(op.ADD, a, b) for a in left for b in right)
        else:
            yield graph.scale(sign, node)
    else:
        yield graph.scale(sign, node)


def _over_support(
    problem: Problem, lower: Lowering, constraint: Constraint, node: int, support: Floats
) -> list[int]:
    """Return residuals free of disturbances that together make `node` hold on the support."""
    graph, left = lower.graph, []
    for column, symbol in enumerate(problem.w):
        w, ends = lower(symbol), support[:, column]
        if not graph.uses[node] >> w & 1:
            continue
        parts = graph.affine(node, w)
        slope = graph.value(parts[0]) if parts else None
        if slope is not None:
            ends = ends[[int(slope > 0)]] if slope else np.zeros(1)
        if not np.isfinite(ends).all():
            raise ModelError(
                f"the constraint {constraint.source} must hold on the whole support of "
                f"'{symbol}', which is unbounded. Declare support=(low, high)."
            )
        if slope is None:
            left.append((w, column, parts is not None))
        else:
            node = graph.substitute(node, {w: graph.constant(ends[0])})
    # In a disturbance that enters affinely the two ends suffice; the others share a grid.
    curved = sum(not affine for *_, affine in left)
    count = max(3, int(_CHECK_POINTS ** (1 / max(curved, 1))))
    integer, axes = integer_mask(problem.disturbances), []
    for _, column, affine in left:
        low, high = support[:, column]
        whole = np.arange(low, high + 1) if integer[column] else np.linspace(low, high, count)
        axes.append(support[:, column] if affine else whole)
    return [
        graph.substitute(node, {w: graph.constant(v) for (w, *_), v in zip(left, row, strict=True)})
        for row in product(axes)
    ]
