"""Exact derivatives of a graph, as more nodes of the same graph (reverse mode)."""

from __future__ import annotations

from collections import defaultdict

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph


def gradient(graph: Graph, output: int) -> dict[int, int]:
    """Return the derivative by each input whose `uses` is not zero, where it can be non-zero."""
    seen, stack = set(), [output]
    while stack:
        node = stack.pop()
        if graph.uses[node] and node not in seen:
            seen.add(node)
            stack.extend(graph.nodes[node].operands)
    shares: dict[int, list[int]] = defaultdict(list, {output: [graph.constant(1)]})
    found = {}
    for node in sorted(seen, reverse=True):
        if node not in shares:
            continue
        adjoint = graph.combine(op.ADD, shares.pop(node))
        code, operands, _ = graph.nodes[node]
        if code == op.INPUT:
            found[node] = adjoint
        for place, operand in enumerate(operands):
            if graph.uses[operand] and (share := _pull(graph, node, place, adjoint)) is not None:
                shares[operand].append(share)
    return found


def _pull(graph: Graph, node: int, place: int, adjoint: int) -> int | None:
    """Return the adjoint times the node's derivative by one operand, or None for zero."""
    code, operands, _ = graph.nodes[node]
    a, b, one = operands[0], operands[-1], graph.constant(1)

    def times(*factors: int) -> int:
        # An adjoint of zero marks a branch that was not taken, whose derivative may be NaN.
        return graph.apply(op.GATE, adjoint, graph.combine(op.MUL, factors))

    def inverse(below: int) -> int:
        return graph.apply(op.DIV, one, below)

    def square(of: int) -> int:
        return graph.apply(op.MUL, of, of)

    if code == op.ADD:
        return adjoint
    if code == op.MUL:
        return times(operands[1 - place])
    if code == op.GATE:
        other = operands[1 - place]
        return graph.apply(op.GATE, other, adjoint) if place else times(other)
    if code == op.DIV:
        return times(graph.scale(-1, node), inverse(b)) if place else times(inverse(b))
    if code == op.POW:
        if place:
            return times(node, graph.apply(op.LOG, a))
        return times(b, graph.apply(op.POW, a, graph.subtract(b, one)))
    if code == op.SELECT and place:
        branches = (adjoint, graph.constant(0))
        return graph.apply(code, a, *(branches if place == 1 else branches[::-1]))
    if code == op.ATAN2:
        radius = graph.apply(op.ADD, square(a), square(b))
        return times(graph.scale(-1, a) if place else b, inverse(radius))
    slopes = {
        op.SQRT: lambda: graph.scale(0.5, inverse(node)),
        op.ABS: lambda: graph.apply(op.SIGN, a),
        op.EXP: lambda: node,
        op.LOG: lambda: inverse(a),
        op.SIN: lambda: graph.apply(op.COS, a),
        op.COS: lambda: graph.scale(-1, graph.apply(op.SIN, a)),
        op.TAN: lambda: graph.apply(op.ADD, one, square(node)),
        op.TANH: lambda: graph.subtract(one, square(node)),
    }
    if code in slopes:
        return times(slopes[code]())
    if code in (op.SIGN, op.FLOOR, op.LESS, op.LESS_EQUAL, op.EQUAL, op.SELECT):
        return None
    raise NotImplementedError(f"operation {code} has no derivative")
