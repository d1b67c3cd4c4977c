"""Split a constraint ``r <= 0`` into simpler ones that together say the same.

``max(a, b) <= 0`` holds exactly if ``a <= 0`` and ``b <= 0``, and ``|a|`` is ``max(a, -a)``.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph

#: The most residuals into which a sum of maxima is split.
_MOST_CONJUNCTS = 64

#: The operations inside which a residual may be split.
_SPLIT_OPERATIONS = (op.ADD, op.MUL, op.MAX, op.MIN, op.ABS)


def conjuncts(graph: Graph, node: int, sign: float = 1) -> list[int]:
    """Return residuals whose maximum is ``sign * node``, where `sign` is 1 or -1.

    So ``sign * node <= 0`` holds just when none of them is positive. Splitting at maxima and
    absolute values in this way often leaves residuals that are affine.
    """
    # One pass from the node down finds the signs in which its parts are needed, and one up splits.
    signs: dict[int, set[float]] = {node: {sign}}
    nodes = graph.needed([node], lambda part: graph.nodes[part].code in _SPLIT_OPERATIONS)
    for part in reversed(nodes):
        for part_sign in signs.get(part, ()):
            for operand, operand_sign in _signed_operands(graph, part, part_sign):
                signs.setdefault(operand, set()).add(operand_sign)
    pieces: dict[tuple[int, float], list[int]] = {}
    most = max(_MOST_CONJUNCTS, len(nodes))  # With shared parts, the count could keep doubling.
    for part in nodes:
        for part_sign in sorted(signs.get(part, ())):
            lists = [pieces[operand] for operand in _signed_operands(graph, part, part_sign)]
            split = _split(graph, part, lists)
            if not 1 < len(split) <= most:
                split = [graph.scale(part_sign, part)]
            pieces[part, part_sign] = split
    return pieces[node, sign]


def _signed_operands(graph: Graph, node: int, sign: float) -> list[tuple[int, float]]:
    """Return the operands at which ``sign * node`` can be split, each with its own sign."""
    code, operands, _ = graph.nodes[node]
    if code in (op.ADD, op.MAX if sign > 0 else op.MIN):
        return [(operand, sign) for operand in operands]
    if code == op.ABS and sign > 0:
        return [(operands[0], 1), (operands[0], -1)]
    if code == op.MUL:
        for factor, other in (operands, reversed(operands)):
            value = graph.value(factor)
            if value:
                return [(other, sign if value > 0 else -sign)]
    return []


def _split(graph: Graph, node: int, lists: Sequence[list[int]]) -> list[int]:
    """Return a node's residuals, given those of its `_signed_operands`; or none if it is whole."""
    code, operands, _ = graph.nodes[node]
    if code == op.ADD:
        # A sum of two maxima is the maximum of the sums of all pairs.
        left, right = lists
        if not 1 < len(left) * len(right) <= _MOST_CONJUNCTS:
            return []
        return [graph.apply(op.ADD, *pair) for pair in itertools.product(left, right)]
    if code == op.MUL and lists:
        [factor] = [value for value in map(graph.value, operands) if value is not None]
        return [graph.scale(abs(factor), part) for part in lists[0]]
    return list(dict.fromkeys(itertools.chain(*lists)))
