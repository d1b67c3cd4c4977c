"""Read a graph's nodes as the functions that convex analysis knows.

A graph has only small operations: x**3 is two products, and a - 2 b is a product and a sum. A
`Form` puts them together again, as a function of other nodes. Some inputs are chosen to vary, and a
node that uses none of them is fixed. With the operands a and the numbers c of a form:

    SUM          c[0] a[0] + c[1] a[1] + ...      POWER        a[0]**c[0]
    SCALED       a[0] a[1], where a[1] is fixed   EXP, LOG     exp(a[0]), log(a[0])
    PRODUCT      a[0] a[1], where both vary       ABS          |a[0]|
    MAX, MIN     the extreme of the operands      NORM         sqrt(a[0]**2 + a[1]**2 + ...)
    CHOICE       a[1] if a[0] else a[2]           LOG_SUM_EXP  log(exp(a[0]) + exp(a[1]) + ...)

The ranges of the nodes simplify a form: Max(a, b) is read as a where b can never be the larger.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.ranges import Ranges


class Kind(Enum):
    """The function that a `Form` applies. `OTHER` is any function that is not listed."""

    FIXED = auto()
    VARIABLE = auto()
    SUM = auto()
    SCALED = auto()
    PRODUCT = auto()
    MAX = auto()
    MIN = auto()
    CHOICE = auto()
    POWER = auto()
    EXP = auto()
    LOG = auto()
    ABS = auto()
    NORM = auto()
    LOG_SUM_EXP = auto()
    OTHER = auto()


class Form(NamedTuple):
    """A function, the nodes that it is applied to, and its coefficients or its exponent."""

    kind: Kind
    operands: tuple[int, ...] = ()
    numbers: tuple[float, ...] = ()


_SAME_OPERANDS = {op.EXP: Kind.EXP, op.LOG: Kind.LOG, op.ABS: Kind.ABS, op.SELECT: Kind.CHOICE}
_EXTREMES = {op.MAX: Kind.MAX, op.MIN: Kind.MIN}


class Forms:
    """The forms of a graph's nodes, when the inputs `variables` vary within their `bounds`."""

    def __init__(
        self, graph: Graph, variables: Iterable[int], bounds: Mapping[int, tuple[float, float]]
    ) -> None:
        self.graph, self.variables = graph, tuple(variables)
        self.ranges = Ranges(graph, bounds)
        #: The node of the number 1. Every other number in a sum is a multiple of it.
        self.one = graph.constant(1)
        self._varying_bits = 0
        for variable in self.variables:
            self._varying_bits |= graph.uses[variable]

    def varies(self, node: int) -> bool:
        """Return whether a node uses one of the variables."""
        return self.graph.uses[node] & self._varying_bits != 0

    def multiplies_variables(self, node: int) -> bool:
        """Return whether a node is a product of two nodes that both vary."""
        code, operands, _ = self.graph.nodes[node]
        return code == op.MUL and all(map(self.varies, operands))

    def of(self, node: int) -> Form:
        """Return the form of a node."""
        graph = self.graph
        code, operands, _ = graph.nodes[node]
        if not self.varies(node):
            return Form(Kind.FIXED)
        if code == op.INPUT:
            return Form(Kind.VARIABLE)
        if self._linear_step(node) is not None:
            terms = self.terms(node)
            return Form(Kind.SUM, tuple(terms), tuple(terms.values()))
        base, exponent = self.as_power(node)
        if base != node:
            return Form(Kind.POWER, (base,), (exponent,))
        if code == op.MUL:
            left, right = sorted(operands, key=self.varies, reverse=True)
            return Form(Kind.PRODUCT if self.varies(right) else Kind.SCALED, (left, right))
        if code == op.DIV:
            numerator, denominator = operands
            reciprocal = graph.apply(op.DIV, self.one, denominator)
            if not self.varies(denominator):
                return Form(Kind.SCALED, (numerator, reciprocal))
            kind = Kind.PRODUCT if self.varies(numerator) else Kind.SCALED
            return Form(kind, (reciprocal, numerator))
        if code == op.POW and not self.varies(operands[0]) and self.ranges[operands[0]].low > 0:
            rate = graph.apply(op.LOG, operands[0])
            return Form(Kind.EXP, (graph.apply(op.MUL, rate, operands[1]),))
        if code in _EXTREMES:
            return Form(_EXTREMES[code], self._contenders(node))
        return Form(_SAME_OPERANDS.get(code, Kind.OTHER), operands)

    def terms(self, node: int) -> dict[int, float]:
        """Return the node as a sum of multiples of nodes that are not sums or multiples."""
        graph = self.graph
        pending, found = {node: 1.0}, {self.one: 0.0}
        # A node comes after its operands, so the latest one has its whole coefficient already.
        latest_first = [-node]
        while latest_first:
            term = -heapq.heappop(latest_first)
            coefficient, number = pending.pop(term), graph.value(term)
            if number is not None:
                found[self.one] += coefficient * number
                continue
            step = self._linear_step(term)
            if step is None:
                found[term] = coefficient
                continue
            for operand, factor in step:
                if operand not in pending:
                    heapq.heappush(latest_first, -operand)
                pending[operand] = pending.get(operand, 0.0) + coefficient * factor
        return {term: coefficient for term, coefficient in found.items() if coefficient != 0}

    def sum_of(self, terms: Iterable[tuple[int, float]]) -> int:
        """Return the node of a sum of multiples, given as pairs of a node and its coefficient."""
        graph = self.graph
        multiples = [graph.apply(op.MUL, graph.constant(factor), term) for term, factor in terms]
        return graph.combine(op.ADD, [graph.constant(0), *multiples])

    def as_power(self, node: int) -> tuple[int, float]:
        """Return a node's base and constant exponent. If it is no power, these are itself and 1."""
        graph = self.graph
        code, operands, _ = graph.nodes[node]
        if code == op.SQRT:
            return operands[0], 0.5
        if code == op.POW:
            exponent = graph.value(operands[1])
            if exponent is not None and math.isfinite(exponent):
                return operands[0], exponent
        if code == op.DIV and operands[0] == self.one:
            base, count = self._repeated_factor(operands[1])
            return base, -count
        return self._repeated_factor(node)

    def _repeated_factor(self, node: int) -> tuple[int, float]:
        """Return (a, n) if the node is the product a a ... a of n factors, and else (node, 1)."""
        nodes = self.graph.nodes
        if nodes[node].code != op.MUL:
            return node, 1.0
        factor, rest, count = min(nodes[node].operands), node, 1.0
        while nodes[rest].code == op.MUL and min(nodes[rest].operands) == factor:
            rest, count = max(nodes[rest].operands), count + 1
        return (factor, count) if rest == factor else (node, 1.0)

    def _linear_step(self, node: int) -> list[tuple[int, float]] | None:
        """Return the operands with their coefficients, if the operation is linear in them."""
        graph = self.graph
        code, operands, _ = graph.nodes[node]
        if code == op.ADD:
            return [(operand, 1.0) for operand in operands]
        if code == op.SNAP:
            return [(operands[0], 1.0)]
        if code == op.MUL:
            for factor, other in (operands, reversed(operands)):
                number = graph.value(factor)
                if number is not None:
                    return [(other, number)]
        if code == op.DIV:
            denominator = graph.value(operands[1])
            if denominator:
                return [(operands[0], 1 / denominator)]
        if code == op.ABS and self.ranges[operands[0]].sign != 0:
            return [(operands[0], float(self.ranges[operands[0]].sign))]
        if code in _EXTREMES:
            for lesser, greater in (operands, reversed(operands)):
                if self.ranges[lesser].high <= self.ranges[greater].low:
                    return [(greater if code == op.MAX else lesser, 1.0)]
        return None

    def _contenders(self, node: int) -> tuple[int, ...]:
        """Return the operands of a maximum or a minimum, looking inside nested ones."""
        nodes = self.graph.nodes
        found, seen, stack = [], set(), list(nodes[node].operands)
        while stack:
            operand = stack.pop()
            if operand in seen:
                continue
            seen.add(operand)
            if nodes[operand].code == nodes[node].code and self._linear_step(operand) is None:
                stack.extend(nodes[operand].operands)
            else:
                found.append(operand)
        return tuple(sorted(found))
