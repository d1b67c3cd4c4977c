"""A graph of numeric operations, with shared subexpressions and folded constants.

A graph is a straight-line program. With inputs z[0], ..., z[n-1], node i has the value

    v[i] = z[i]                       for i < n,
    v[i] = f[i](v[j], v[k], ...)      otherwise, with operands j, k, ... < i,

where f[i] is one of the `operations`, or a constant. A node is just its index i, so the nodes can
be computed in order. Names play no part: no user's name can collide with a function, and constants
keep all their bits.

Two simplifications happen as the graph grows. An operation on constants is computed at once
(constant folding), and a node that exists already is used again (value numbering). See Aho, Lam,
Sethi and Ullman, "Compilers: Principles, Techniques, and Tools" (2006).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from wdrc_dsl.compiler import operations as op

#: The commutative operations, each with the operand that leaves the other one unchanged.
_NEUTRAL_ELEMENTS = {op.ADD: 0.0, op.MUL: 1.0, op.MAX: -np.inf, op.MIN: np.inf}


class Node(NamedTuple):
    """One operation. `detail` is an input's position, a constant's value or a called function."""

    code: int
    operands: tuple[int, ...]
    detail: Any = None


class Graph:
    """Nodes over `count` inputs, which are the nodes ``0 .. count - 1``."""

    def __init__(self, count: int) -> None:
        self.nodes = [Node(op.INPUT, (), index) for index in range(count)]
        #: For each node, a bit mask of the inputs that it depends on: bit i stands for input i.
        self.uses = [1 << index for index in range(count)]
        self._indices: dict[Node, int] = {}

    def add_input(self, varies: bool) -> None:
        """Add an input to a graph that has no other kind of node yet.

        This is for graphs with thousands of inputs, where one bit for each would be slow. All
        the inputs that vary share one bit, so `uses` tells only whether a node varies at all.
        """
        self._intern(Node(op.INPUT, (), len(self.nodes)), uses=int(varies))

    def constant(self, value: float) -> int:
        """Return the node of a number."""
        number = float(value) + 0.0  # Adding zero turns -0.0 into 0.0.
        return self._intern(Node(op.CONSTANT, (), number), uses=0)

    def value(self, node: int) -> float | None:
        """Return the node's value if it is a constant, and otherwise None."""
        code, _, detail = self.nodes[node]
        return detail if code == op.CONSTANT else None

    def depends_on(self, node: int, variable: int) -> bool:
        """Return whether a node is computed from the input `variable`."""
        return self.uses[node] & (1 << variable) != 0

    def apply(self, code: int, *operands: int, function: Callable[..., Any] | None = None) -> int:
        """Return the node of an operation, simplified where that is safe.

        Only `CALL` takes a `function`. A product with zero is kept, since the other factor may
        be infinite or NaN.
        """
        values = [self.value(operand) for operand in operands]
        if None not in values:
            compute = op.NUMPY[code] if function is None else function
            with np.errstate(all="ignore"):
                return self.constant(compute(*map(np.float64, values)))
        if code == op.GATE and _gate_is_product(*values):
            code = op.MUL
        if code in _NEUTRAL_ELEMENTS:
            left, right = operands
            if values[0] == _NEUTRAL_ELEMENTS[code]:
                return right
            if values[1] == _NEUTRAL_ELEMENTS[code]:
                return left
            if right < left:
                operands = (right, left)  # With one order, a + b and b + a are one node.
        if code == op.SELECT:
            _, if_true, if_false = operands
            if values[0] == 1:
                return if_true
            if values[0] == 0:
                return if_false
        uses = 0
        for operand in operands:
            uses |= self.uses[operand]
        return self._intern(Node(code, operands, function), uses)

    def combine(self, code: int, operands: Iterable[int]) -> int:
        """Return the sum, product, maximum, minimum or conjunction of one or more operands.

        Operands that use only the earliest inputs are combined first. Their partial result can
        then be computed outside the loops over the later inputs.
        """
        ordered = sorted(operands, key=self.uses.__getitem__)
        return reduce(partial(self.apply, code), ordered)

    def scale(self, factor: float, node: int) -> int:
        """Return ``factor * node``. Negation is exact, so it moves inside sums and products."""
        code, operands, _ = self.nodes[node]
        if factor == -1 and code == op.ADD:
            left, right = operands
            return self.apply(op.ADD, self.scale(-1, left), self.scale(-1, right))
        if factor == -1 and code == op.MUL:
            left, right = operands
            if self.value(left) is not None:
                return self.apply(op.MUL, self.scale(-1, left), right)
            if self.value(right) is not None:
                return self.apply(op.MUL, self.scale(-1, right), left)
        return self.apply(op.MUL, self.constant(factor), node)

    def subtract(self, left: int, right: int) -> int:
        """Return ``left - right``."""
        return self.apply(op.ADD, left, self.scale(-1, right))

    def snapped(self, node: int) -> int:
        """Return the node, made exactly zero where it is a sum that cancels up to rounding.

        In a product or a quotient, each factor is treated in this way.
        """
        code, operands, _ = self.nodes[node]
        if code in (op.MUL, op.DIV):
            return self.apply(code, *map(self.snapped, operands))
        if code != op.ADD:
            return node
        magnitudes = [self.apply(op.ABS, term) for term in self._terms(node)]
        return self.apply(op.SNAP, node, self.combine(op.ADD, magnitudes))

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return the outputs and the nodes that they are computed from, in increasing order."""
        seen = set()
        stack = list(outputs)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                stack.extend(self.nodes[node].operands)
        return sorted(seen)

    def substitute(self, output: int, inputs: Mapping[int, int]) -> int:
        """Return the output with some inputs replaced by other nodes."""
        replaced_bits = sum(1 << node for node in inputs)
        replacements = dict(inputs)
        for node in self.needed([output]):
            code, operands, function = self.nodes[node]
            if operands and self.uses[node] & replaced_bits:
                new_operands = [replacements.get(operand, operand) for operand in operands]
                replacements[node] = self.apply(code, *new_operands, function=function)
        return replacements.get(output, output)

    def affine(self, node: int, variable: int) -> tuple[int, int] | None:
        """Return the nodes (slope, intercept) with ``node = slope * variable + intercept``.

        Both may depend on the other inputs. The result is None if the node is not built in that
        form; nothing is expanded or cancelled to find out.
        """
        if not self.depends_on(node, variable):
            return self.constant(0), node
        if node == variable:
            return self.constant(1), self.constant(0)
        code, operands, _ = self.nodes[node]
        if code == op.ADD:
            left = self.affine(operands[0], variable)
            right = self.affine(operands[1], variable)
            if left is None or right is None:
                return None
            left_slope, left_intercept = left
            right_slope, right_intercept = right
            slope = self.apply(op.ADD, left_slope, right_slope)
            return slope, self.apply(op.ADD, left_intercept, right_intercept)
        if code in (op.MUL, op.DIV):
            inner, factor = operands
            if code == op.MUL and self.depends_on(factor, variable):
                inner, factor = factor, inner
            if self.depends_on(factor, variable):
                return None
            parts = self.affine(inner, variable)
            if parts is None:
                return None
            slope, intercept = parts
            # A part that is zero stays the constant zero, whatever the factor is.
            if self.value(slope) != 0:
                slope = self.apply(code, slope, factor)
            if self.value(intercept) != 0:
                intercept = self.apply(code, intercept, factor)
            return slope, intercept
        return None

    def evaluate(self, outputs: Sequence[int], inputs: Sequence[Any]) -> list[Any]:
        """Compute the outputs with NumPy. The inputs are numbers or arrays that broadcast."""
        order = self.needed(outputs)
        # The arrays may be large, so each is freed after its last use, unless it is an output.
        last_use = {operand: node for node in order for operand in self.nodes[node].operands}
        kept = set(outputs)
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for node in order:
                code, operands, detail = self.nodes[node]
                if code == op.INPUT:
                    values[node] = inputs[detail]
                elif code == op.CONSTANT:
                    values[node] = np.float64(detail)
                else:
                    compute = detail if code == op.CALL else op.NUMPY[code]
                    values[node] = compute(*(values[operand] for operand in operands))
                for operand in operands:
                    if last_use[operand] == node and operand not in kept:
                        values.pop(operand, None)  # An operand may come twice, as in x * x.
        return [values[node] for node in outputs]

    def _terms(self, node: int) -> list[int]:
        """Return the terms of a sum, looking inside nested sums."""
        terms = []
        stack = [node]
        while stack:
            term = stack.pop()
            code, operands, _ = self.nodes[term]
            if code == op.ADD:
                stack.extend(operands)
            else:
                terms.append(term)
        return terms

    def _intern(self, node: Node, uses: int) -> int:
        """Return the index of a node, adding it to the graph if it is new."""
        next_index = len(self.nodes)
        index = self._indices.setdefault(node, next_index)
        if index == next_index:
            self.nodes.append(node)
            self.uses.append(uses)
        return index


def _gate_is_product(gate: float | None, value: float | None) -> bool:
    """Return whether `GATE` equals a plain product, given those operands that are constants."""
    if gate is not None and gate != 0:
        return True
    return value is not None and bool(np.isfinite(value))
