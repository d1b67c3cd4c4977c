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
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Constraint, Problem

Case = dict[sympy.Symbol, float]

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
        for part in conjuncts(graph, node):
            for case in _cases(problem, lower, constraint, part, support):
                inputs = {lower(w): graph.constant(value) for w, value in case.items()}
                found.append((graph.substitute(part, inputs), constraint.robust))
    return found


def support_cases(problem: Problem, constraint: Constraint, support: Floats) -> list[Case]:
    """Return values of all the disturbances at which a whole constraint is to be imposed."""
    found = {}
    for time in problem.distinct_times:
        lower = stage_lowering(problem, time)
        for part in conjuncts(lower.graph, lower(constraint.residual)):
            for case in _cases(problem, lower, constraint, part, support):
                whole = dict(zip(problem.w, problem.noise.samples[0].tolist(), strict=True)) | case
                found[tuple(whole.values())] = whole
    return list(found.values())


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
        for part in conjuncts(graph, lower(constraint.residual))
        if any(graph.affine(part, w) is None for w in continuous)
    ]


def nested_intervals(graph: Graph, constraints: Sequence[int], order: Sequence[int]) -> list[Level]:
    """Return a level for each control in `order`, and a last one for the remaining residuals."""
    zero, infinity = graph.constant(0), graph.constant(np.inf)
    pending = [part for node in constraints for part in conjuncts(graph, node)]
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


def conjuncts(graph: Graph, node: int, sign: float = 1) -> Iterator[int]:
    """Split ``sign * node <= 0`` at maxima and absolute values, where that is an equivalence."""
    code, operands, _ = graph.nodes[node]
    factors = [graph.value(operand) for operand in operands]
    if code == (op.MAX if sign > 0 else op.MIN):
        for operand in operands:
            yield from conjuncts(graph, operand, sign)
    elif code == op.ABS and sign > 0:
        yield from conjuncts(graph, operands[0], sign)
        yield from conjuncts(graph, operands[0], -sign)
    elif code == op.MUL and (factor := factors[0] or factors[1]):
        yield from conjuncts(graph, operands[1 if factors[0] else 0], sign * factor)
    elif code == op.ADD:
        left, right = (list(conjuncts(graph, operand, sign)) for operand in operands)
        if 1 < len(left) * len(right) <= _MOST_IMPLIED:
            yield from (graph.apply(op.ADD, a, b) for a in left for b in right)
        else:
            yield graph.scale(sign, node)
    else:
        yield graph.scale(sign, node)


def _cases(
    problem: Problem, lower: Lowering, constraint: Constraint, node: int, support: Floats
) -> list[Case]:
    """Return disturbances at which the residual `node` is checked, to hold on the support."""
    graph, axes, curved = lower.graph, {}, []
    for symbol, ends in zip(problem.w, support.T, strict=True):
        if not graph.uses[node] >> lower(symbol) & 1:
            continue
        # If it enters affinely its ends suffice, and one of them if the slope is known.
        parts = graph.affine(node, lower(symbol))
        slope = graph.value(parts[0]) if parts else None
        if slope is not None:
            ends = ends[[int(slope > 0)]] if slope else np.zeros(1)
        if not np.isfinite(ends).all():
            raise ModelError(
                f"the constraint {constraint.source} must hold on the whole support of "
                f"'{symbol}', which is unbounded. Declare support=(low, high)."
            )
        axes[symbol] = ends
        curved += [] if parts else [symbol]
    for symbol in curved:
        (low, high), count = axes[symbol], max(3, int(_CHECK_POINTS ** (1 / len(curved))))
        axes[symbol] = (
            np.arange(low, high + 1) if symbol.is_integer else np.linspace(low, high, count)
        )
    return [dict(zip(axes, row, strict=True)) for row in product(list(axes.values())).tolist()]
