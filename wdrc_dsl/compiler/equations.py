"""Solve an equation g(v) = 0 for one input v of a graph, by formulas in the other inputs.

Operations are undone from the outside in, each leaving an equation for its operand:

    a + b = t   gives  a = t - b            |a| = t        gives  a = t  and  a = -t
    a b = t     gives  a = t / b            max(a, c) = t  gives  a = t  and  c = t

and so on, where b and t are free of v. If v occurs on both sides of an operation, the equation is
solved as a polynomial of degree two at most, after a split into cases at any absolute value,
maximum or branch. Nothing tests which case applies. So a formula may give a false solution, or NaN.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph

_PIECEWISE_CONSTANT = (op.LESS, op.LESS_EQUAL, op.EQUAL, op.AND, op.FLOOR, op.LOOKUP)
_BRANCHING = (op.ABS, op.MAX, op.MIN, op.SELECT, op.SIGN, op.SNAP)

#: The solver gives up on an equation once it has led to so many others.
_MOST_EQUATIONS = 200


class Solutions(NamedTuple):
    """What is known of the solutions of an equation in v."""

    formulas: list[int]
    remainders: list[int]  # The switch on each branch that is free of v.
    complete: bool  # Whether there are no other solutions.


class EquationSolver:
    """Solves equations for one control."""

    def __init__(self, graph: Graph, control: int) -> None:
        self._graph, self._control = graph, control
        self._zero = graph.constant(0)

    def solve(self, switch: int) -> Solutions:
        """Return the solutions of ``switch = 0``."""
        graph, formulas, remainders, complete = self._graph, [], [], True
        equations = [(switch, self._zero)]
        for _ in range(_MOST_EQUATIONS):
            if not equations:
                break
            node, target = equations.pop()
            value = graph.value(target)
            if value is not None and not math.isfinite(value):
                continue
            if not self._varies(node):
                remainders.append(graph.subtract(node, target))
                continue
            if node == self._control:
                formulas.append(target)
                continue
            simpler = self._undone(node, target)
            if simpler is None:
                simpler = self._as_polynomial(node, target)
            if simpler is None:
                simpler = self._cases(node, target)
            if simpler is None:
                complete = False
            else:
                equations += simpler
        return Solutions(formulas, remainders, complete and not equations)

    def _varies(self, node: int) -> bool:
        return self._graph.depends_on(node, self._control)

    def _undone(self, node: int, target: int) -> list[tuple[int, int]] | None:
        """Return the equations left by undoing the last operation of ``node = target``."""
        graph = self._graph
        code, operands, _ = graph.nodes[node]
        first, last = operands[0], operands[-1]
        if code in _PIECEWISE_CONSTANT:
            return []  # It reaches a value only at its own jumps, which have switches of their own.
        if code == op.SIGN:
            return [(graph.constant(sign), target) for sign in (-1, 0, 1)]
        if code == op.SNAP:
            return [(first, target)]
        if code in (op.MAX, op.MIN, op.SELECT):
            return [(branch, target) for branch in operands[-2:]]
        if code == op.ABS:
            return [(first, target), (first, graph.scale(-1, target))]
        if code == op.SQRT:
            return [(first, graph.apply(op.MUL, target, target))]
        if code in (op.EXP, op.LOG):
            return [(first, graph.apply(op.LOG if code == op.EXP else op.EXP, target))]
        if code == op.MUL and target == self._zero:
            return [(first, target), (last, target)]
        if code == op.MUL and first == last:
            root = graph.apply(op.SQRT, target)
            return [(first, root), (first, graph.scale(-1, root))]
        if code == op.DIV and self._varies(last):
            return [(graph.subtract(first, graph.apply(op.MUL, target, last)), self._zero)]
        if code == op.DIV:
            return [(first, graph.apply(op.MUL, target, last))]
        if code == op.POW and not self._varies(last):
            exponent = graph.apply(op.DIV, graph.constant(1), last)
            root = graph.apply(op.POW, graph.apply(op.ABS, target), exponent)
            return [(first, root), (first, graph.scale(-1, root))]
        inner, fixed = (first, last) if self._varies(first) else (last, first)
        if code == op.ADD and not self._varies(fixed):
            return [(inner, graph.subtract(target, fixed))]
        if code == op.MUL and not self._varies(fixed):
            return [(inner, graph.apply(op.DIV, target, fixed))]
        return None

    def _as_polynomial(self, node: int, target: int) -> list[tuple[int, int]] | None:
        """Return the solutions of ``node = target``, if it is of degree two at most."""
        graph = self._graph
        coefficients = self._coefficients(node)
        if coefficients is None:
            return None
        constant, slope, curvature = coefficients
        remainder = graph.subtract(target, constant)
        if curvature == self._zero:
            return [(self._control, graph.apply(op.DIV, remainder, slope))]
        # With h = slope / 2 and q = h +- sqrt(h**2 + curvature * remainder), a root is both
        # remainder / q and -q / curvature. The sign of h spares q from cancellation.
        half = graph.scale(0.5, slope)
        products = graph.apply(op.MUL, half, half), graph.apply(op.MUL, curvature, remainder)
        radical = graph.apply(op.SQRT, graph.snapped(graph.apply(op.ADD, *products)))
        is_negative = graph.apply(op.LESS, half, self._zero)
        signed = graph.apply(op.SELECT, is_negative, graph.scale(-1, radical), radical)
        q = graph.apply(op.ADD, half, signed)
        roots = (
            graph.apply(op.DIV, remainder, q),
            graph.apply(op.DIV, graph.scale(-1, q), curvature),
        )
        return [(self._control, root) for root in roots]

    def _coefficients(self, output: int) -> list[int] | None:
        """Return the coefficients of 1, v and v**2 in a node, if it is built as such a sum."""
        graph, zero = self._graph, self._zero
        known = {self._control: [zero, graph.constant(1), zero]}
        for node in self._between(output):
            code, operands, _ = graph.nodes[node]
            if code not in (op.ADD, op.MUL, op.DIV):
                return None
            left, right = (known.get(operand, [operand, zero, zero]) for operand in operands)
            if code == op.ADD:
                known[node] = [graph.apply(op.ADD, a, b) for a, b in zip(left, right, strict=True)]
                continue
            if code == op.DIV and self._varies(operands[1]):
                return None
            result = known[node] = [zero, zero, zero]
            for (i, a), (j, b) in itertools.product(enumerate(left), enumerate(right)):
                if zero in (a, b):
                    continue
                if i + j >= len(result):
                    return None
                result[i + j] = graph.apply(op.ADD, result[i + j], graph.apply(code, a, b))
        return known[output]

    def _cases(self, output: int, target: int) -> list[tuple[int, int]] | None:
        """Return ``output = target`` on each branch of its last branching operation."""
        graph = self._graph
        branching = [node for node in self._between(output) if graph.nodes[node].code in _BRANCHING]
        if not branching:
            return None
        node = branching[-1]
        code, operands, _ = graph.nodes[node]
        branches = list(operands[-2:])
        if code == op.ABS:
            branches.append(graph.scale(-1, operands[0]))
        elif code == op.SIGN:
            branches = [graph.constant(-1), graph.constant(1)]
        elif code == op.SNAP:
            branches = [operands[0]]
        return [(self._replaced(output, node, branch), target) for branch in branches]

    def _replaced(self, output: int, old: int, new: int) -> int:
        """Return the output with one of the operations on the control replaced."""
        graph, replacements = self._graph, {old: new}
        for node in self._between(output):
            code, operands, function = graph.nodes[node]
            if node > old:
                changed = [replacements.get(operand, operand) for operand in operands]
                replacements[node] = graph.apply(code, *changed, function=function)
        return replacements[output]

    def _between(self, output: int) -> Iterator[int]:
        """Yield the operations that lead from the control to the output, in order."""
        for node in self._graph.needed([output]):
            if node != self._control and self._varies(node):
                yield node
