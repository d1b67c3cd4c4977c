"""A graph of numeric operations, with shared subexpressions and folded constants.

A node is an index, and comes after its operands. Names play no part, so no user's name can
collide with a function, and constants keep all their bits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from wdrc_dsl.compiler import operations as op


class Node(NamedTuple):
    """One operation. `detail` is an input's position, a constant's value or a called function."""

    code: int
    operands: tuple[int, ...]
    detail: Any = None


class Graph:
    """Nodes over `count` inputs, which are the nodes ``0 .. count - 1``."""

    def __init__(self, count: int) -> None:
        self.nodes = [Node(op.INPUT, (), index) for index in range(count)]
        #: For each node, the inputs it depends on, as bits.
        self.uses = [1 << index for index in range(count)]
        self._known: dict[Node, int] = {}

    def add_input(self, varies: bool) -> None:
        """Add one of thousands of inputs, before other nodes. All that vary share one bit."""
        self._intern(Node(op.INPUT, (), len(self.nodes)), int(varies))

    def constant(self, value: float) -> int:
        """Return the node of a number."""
        return self._intern(Node(op.CONSTANT, (), float(value) + 0.0), 0)

    def value(self, node: int) -> float | None:
        """Return the node's value if it is a constant."""
        code, _, detail = self.nodes[node]
        return detail if code == op.CONSTANT else None

    def apply(self, code: int, *operands: int, function: Callable[..., Any] | None = None) -> int:
        """Return the node of an operation, simplified where that is safe."""
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant((function or op.NUMPY[code])(*map(np.float64, values)))
        if code == op.GATE and (values[0] or (values[1] is not None and np.isfinite(values[1]))):
            code = op.MUL
        neutral = {op.ADD: 0, op.MUL: 1, op.MAX: -np.inf, op.MIN: np.inf}.get(code)
        if neutral is not None:
            if neutral in values:
                return operands[1 - values.index(neutral)]
            operands = tuple(sorted(operands))
        if code == op.SELECT and values[0] in (0, 1):
            return operands[1 if values[0] else 2]
        uses = reduce(int.__or__, (self.uses[operand] for operand in operands))
        return self._intern(Node(code, operands, function), uses)

    def combine(self, code: int, operands: Iterable[int]) -> int:
        """Fold operands, those with the earliest inputs first, so that most work is hoisted."""
        ordered = sorted(operands, key=self.uses.__getitem__)
        return reduce(lambda a, b: self.apply(code, a, b), ordered)

    def scale(self, factor: float, node: int) -> int:
        """Return ``factor * node``. Negation is exact, so it moves inside sums and products."""
        code, operands, _ = self.nodes[node]
        if factor == -1 and code == op.ADD:
            return self.apply(code, *(self.scale(-1, operand) for operand in operands))
        if factor == -1 and code == op.MUL:
            for number, other in (operands, operands[::-1]):
                if self.value(number) is not None:
                    return self.apply(code, self.scale(-1, number), other)
        return self.apply(op.MUL, self.constant(factor), node)

    def subtract(self, left: int, right: int) -> int:
        """Return ``left - right``."""
        return self.apply(op.ADD, left, self.scale(-1, right))

    def snapped(self, node: int) -> int:
        """Return the node, made exactly zero where it is a sum that cancels up to rounding."""
        code, operands, _ = self.nodes[node]
        if code in (op.MUL, op.DIV):
            return self.apply(code, *map(self.snapped, operands))
        terms, stack = [], [node]
        while stack:
            top = stack.pop()
            code, operands, _ = self.nodes[top]
            if code == op.ADD:
                stack.extend(operands)
            else:
                terms.append(top)
        if len(terms) == 1:
            return node
        return self.apply(
            op.SNAP, node, self.combine(op.ADD, [self.apply(op.ABS, t) for t in terms])
        )

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes that the outputs are computed from, in order."""
        seen, stack = set(), list(outputs)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                stack.extend(self.nodes[node].operands)
        return sorted(seen)

    def substitute(self, output: int, inputs: Mapping[int, int]) -> int:
        """Return the output with some inputs replaced by other nodes."""
        changed = sum(1 << node for node in inputs)
        new = dict(inputs)
        for node in self.needed([output]):
            code, operands, detail = self.nodes[node]
            if operands and self.uses[node] & changed:
                new[node] = self.apply(code, *(new.get(o, o) for o in operands), function=detail)
        return new.get(output, output)

    def affine(self, node: int, variable: int) -> tuple[int, int] | None:
        """Return the nodes (a, b) with ``node = a * variable + b``, if it has that form."""
        bit = 1 << variable
        if not self.uses[node] & bit:
            return self.constant(0), node
        if node == variable:
            return self.constant(1), self.constant(0)
        code, operands, _ = self.nodes[node]
        if code == op.ADD:
            left, right = (self.affine(operand, variable) for operand in operands)
            if left and right:
                return self.apply(code, left[0], right[0]), self.apply(code, left[1], right[1])
        elif code in (op.MUL, op.DIV):
            inner, factor = operands
            if code == op.MUL and self.uses[factor] & bit:
                inner, factor = factor, inner
            parts = None if self.uses[factor] & bit else self.affine(inner, variable)
            if parts:
                a, b = (p if self.value(p) == 0 else self.apply(code, p, factor) for p in parts)
                return a, b
        return None

    def evaluate(self, outputs: Sequence[int], inputs: Sequence[Any]) -> list[Any]:
        """Compute the outputs with NumPy; the inputs broadcast."""
        order = self.needed(outputs)
        last_use = {o: node for node in order for o in self.nodes[node].operands}
        last_use.update(dict.fromkeys(outputs, -1))
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for node in order:
                code, operands, detail = self.nodes[node]
                if not operands:
                    values[node] = inputs[detail] if code == op.INPUT else np.float64(detail)
                    continue
                values[node] = (detail or op.NUMPY[code])(*(values[o] for o in operands))
                for operand in operands:
                    if last_use[operand] == node:
                        values.pop(operand, None)
        return [values[node] for node in outputs]

    def _intern(self, node: Node, uses: int) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            self.uses.append(uses)
        return index
