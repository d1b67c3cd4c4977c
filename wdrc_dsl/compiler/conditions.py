"""Comparisons as graph nodes, which are 1 where they hold and 0 where they do not.

A cost may jump where two sums are equal, as a fixed charge does at x + 3 u = 0.1. Perhaps no float
u meets that exactly. So where it matters, sides that differ only by the rounding of their terms
count as equal.
"""

from __future__ import annotations

import math

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph


def equality(graph: Graph, left: int, right: int, is_exact: bool) -> int:
    """Return the test that two nodes are equal: exactly, or else up to rounding."""
    if is_exact or _has_infinity(graph, left, right):
        return graph.apply(op.EQUAL, left, right)
    return _test_of_difference(graph, op.EQUAL, left, right)


def inequality(graph: Graph, code: int, lesser: int, greater: int, is_exact: bool) -> int:
    """Return the test LESS or LESS_EQUAL. A test such as |a + b| > 0 always allows for rounding."""
    if 0 in (graph.value(lesser), graph.value(greater)):
        lesser, greater = _snapped_magnitude(graph, lesser), _snapped_magnitude(graph, greater)
    has_sum = op.ADD in (graph.nodes[lesser].code, graph.nodes[greater].code)
    if is_exact or not has_sum or _has_infinity(graph, lesser, greater):
        return graph.apply(code, lesser, greater)
    return _test_of_difference(graph, code, lesser, greater)


def negation(graph: Graph, condition: int) -> int:
    """Return the test that a condition does not hold."""
    return graph.subtract(graph.constant(1), condition)


def _test_of_difference(graph: Graph, code: int, left: int, right: int) -> int:
    return graph.apply(code, graph.snapped(graph.subtract(left, right)), graph.constant(0))


def _has_infinity(graph: Graph, *nodes: int) -> bool:
    return any(graph.value(node) in (math.inf, -math.inf) for node in nodes)


def _snapped_magnitude(graph: Graph, node: int) -> int:
    code, operands, _ = graph.nodes[node]
    if code != op.ABS:
        return node
    return graph.apply(op.ABS, graph.snapped(operands[0]))
