"""A graph of numeric operations, with shared subexpressions and folded constants.

A graph is a straight-line program. With inputs z[0], ..., z[n-1], node i has the value

    v[i] = z[i]                       for i < n,
    v[i] = f[i](v[j], v[k], ...)      otherwise, with operands j, k, ... < i,

where f[i] is one of the `operations`, or a constant. A node is just its index i, so the nodes can
be computed in order, and no walk needs recursion or meets a shared node twice. Names play no part:
no user's name can collide with a function, and constants keep all their bits.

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
    """One operation. `detail` is an input's position, a constant's value, a function or a table."""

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
        self._negations: dict[int, int] = {}
        self._snapped: dict[int, int] = {}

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

        Only `CALL` and `LOOKUP` take a `function`. A product with zero is kept, since the other
        factor may be infinite or NaN. A look-up that fails is kept too, so that it can be found.
        """
        values = [self.value(operand) for operand in operands]
        if None not in values:
            compute = op.NUMPY[code] if function is None else function
            with np.errstate(all="ignore"):
                result = compute(*map(np.float64, values))
            if code != op.LOOKUP or not np.isnan(result):
                return self.constant(result)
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
        if factor != -1:
            return self.apply(op.MUL, self.constant(factor), node)
        negations = self._negations
        for part in self.needed([node], lambda n: self._is(n, op.ADD) and n not in negations):
            if part not in negations:
                negations[part] = self._negation(part)
        return negations[node]

    def subtract(self, left: int, right: int) -> int:
        """Return ``left - right``."""
        return self.apply(op.ADD, left, self.scale(-1, right))

    def snapped(self, node: int) -> int:
        """Return the node, made exactly zero where it is a sum that cancels up to rounding.

        In a product or a quotient, each factor is treated in this way.
        """
        snapped = self._snapped
        for part in self.needed([node], lambda n: self._is(n, op.MUL, op.DIV) and n not in snapped):
            if part in snapped:
                continue
            code, operands, _ = self.nodes[part]
            if code in (op.MUL, op.DIV):
                snapped[part] = self.apply(code, *(snapped[operand] for operand in operands))
            elif code == op.ADD:
                magnitudes = [self.apply(op.ABS, term) for term in self._terms(part)]
                snapped[part] = self.apply(op.SNAP, part, self.combine(op.ADD, magnitudes))
            else:
                snapped[part] = part
        return snapped[node]

    def needed(
        self, outputs: Iterable[int], look_inside: Callable[[int], bool] | None = None
    ) -> list[int]:
        """Return the outputs and the nodes that they are computed from, in increasing order.

        With `look_inside`, the search goes on only to the operands of the nodes that it accepts.
        """
        seen = set()
        stack = list(outputs)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                if look_inside is None or look_inside(node):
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
        parts = self.needed([node], lambda part: self._keeps_affine(part, variable))
        forms = {variable: (self.constant(1), self.constant(0))}
        for part in parts:
            if not self.depends_on(part, variable):
                forms[part] = self.constant(0), part
            elif self._keeps_affine(part, variable):
                forms[part] = self._affine_form(part, variable, forms)
            elif part != variable:
                return None
        return forms[node]

    def evaluate(
        self, outputs: Sequence[int], inputs: Sequence[Any] | Mapping[int, Any]
    ) -> list[Any]:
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
                    compute = op.NUMPY[code] if detail is None else detail
                    values[node] = compute(*(values[operand] for operand in operands))
                for operand in operands:
                    if last_use[operand] == node and operand not in kept:
                        values.pop(operand, None)  # An operand may come twice, as in x * x.
        return [values[node] for node in outputs]

    def _is(self, node: int, *codes: int) -> bool:
        return self.nodes[node].code in codes

    def _negation(self, node: int) -> int:
        """Return ``-node``. If the node is a sum, its operands must have been negated already."""
        code, operands, _ = self.nodes[node]
        if code == op.ADD:
            return self.apply(op.ADD, *(self._negations[operand] for operand in operands))
        if code == op.MUL:
            for factor, other in (operands, reversed(operands)):
                value = self.value(factor)
                if value is not None:
                    return self.apply(op.MUL, self.constant(-value), other)
        return self.apply(op.MUL, self.constant(-1), node)

    def _terms(self, node: int) -> list[int]:
        """Return the distinct terms of a sum, looking inside nested sums."""
        parts = self.needed([node], lambda part: self._is(part, op.ADD))
        return [part for part in parts if not self._is(part, op.ADD)]

    def _keeps_affine(self, node: int, variable: int) -> bool:
        """Return whether a node uses the variable, and is affine in it if its operands are."""
        code, operands, _ = self.nodes[node]
        varying = [self.depends_on(operand, variable) for operand in operands]
        if code == op.MUL:
            return sum(varying) == 1
        if code == op.DIV:
            return varying == [True, False]
        return code == op.ADD and any(varying)

    def _affine_form(
        self, node: int, variable: int, forms: Mapping[int, tuple[int, int]]
    ) -> tuple[int, int]:
        """Return the slope and intercept of a sum, product or quotient, given its operands'."""
        code, (left, right), _ = self.nodes[node]
        if code == op.ADD:
            (left_slope, left_intercept), (right_slope, right_intercept) = forms[left], forms[right]
            slope = self.apply(op.ADD, left_slope, right_slope)
            return slope, self.apply(op.ADD, left_intercept, right_intercept)
        inner, factor = (left, right) if self.depends_on(left, variable) else (right, left)
        slope, intercept = forms[inner]
        # A part that is zero stays the constant zero, whatever the factor is.
        if self.value(slope) != 0:
            slope = self.apply(code, slope, factor)
        if self.value(intercept) != 0:
            intercept = self.apply(code, intercept, factor)
        return slope, intercept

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
