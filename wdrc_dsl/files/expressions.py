"""Expressions as a table of nodes. Reading one parses no text and evaluates nothing.

A node is a list ``[kind, *data]``. For a symbol or a number, the data give its index or its value.
For a function, they are the indices of the earlier nodes that are its arguments. A table has its
name and shape, and then the indices of its entries. Only the kinds listed here can be written or
read, so a file cannot run code.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Exponential, Numbers
from wdrc_dsl.language.lookup import Choice, LookUp, Table
from wdrc_dsl.language.shared import Shared

#: Constants, which are nodes without data.
_CONSTANTS = {
    name: getattr(sympy.S, name)
    for name in (
        "Infinity", "NegativeInfinity", "NaN", "Pi", "Exp1", "EulerGamma", "GoldenRatio", "Catalan",
        "true", "false",
    )
}  # fmt: skip
#: Classes that are built from their arguments alone.
_PLAIN = {kind.__name__: kind for kind in (sympy.Tuple, Dot, Exponential, LookUp, Choice, Shared)}
_PLAIN["ExprCondPair"] = sympy.functions.elementary.piecewise.ExprCondPair
#: Classes that are built with ``evaluate=False``, so that sympy computes nothing.
_UNEVALUATED = {
    kind.__name__: kind
    for kind in (
        *(getattr(sympy.functions, name) for name in sympy.functions.__all__),
        sympy.Add, sympy.Mul, sympy.Pow, sympy.Mod, sympy.Eq, sympy.Ne, sympy.Lt, sympy.Le,
        sympy.Gt, sympy.Ge, sympy.And, sympy.Or, sympy.Not, sympy.Xor, sympy.ITE, sympy.Implies,
    )
    if isinstance(kind, type)
}  # fmt: skip


class ExpressionWriter:
    """Collects `nodes`. Calling it with an expression returns the index of that one's node.

    `symbols` gives the index under which each symbol is saved.
    """

    def __init__(self, symbols: Mapping[sympy.Symbol, int]) -> None:
        self.nodes: list[list[Any]] = []
        self._symbols = symbols
        self._written: dict[tuple[Any, sympy.Basic], int] = {}
        self._shared: dict[Shared, int] = {}

    def __call__(self, expression: sympy.Basic) -> int:
        if isinstance(expression, Shared):
            return self._shared_node(expression)
        key = (expression.func, expression)  # The class keeps 1 and 1.0 apart.
        if key not in self._written:
            if isinstance(expression, sympy.Sum | sympy.Product | sympy.Integral):
                expression = expression.doit()
            node = self._node(expression)
            self._written[key] = len(self.nodes)
            self.nodes.append(node)
        return self._written[key]

    def _shared_node(self, expression: Shared) -> int:
        """Write the bodies from the inside out, so that depth needs no recursion."""
        if expression not in self._shared:
            for part in expression.pending(self._shared):
                self.nodes.append(["Shared", self(part.body)])
                self._shared[part] = len(self.nodes) - 1
        return self._shared[expression]

    def _node(self, expression: sympy.Basic) -> list[Any]:
        """Return the node of an expression, after writing those of its arguments."""
        if expression.is_Symbol:
            return ["Symbol", self._symbols[expression]]
        if expression.is_Rational:
            return ["Rational", int(expression.p), int(expression.q)]
        if expression.is_Float:
            return ["Float", float(expression)]
        if isinstance(expression, Numbers):
            return ["Numbers", expression.values]
        if isinstance(expression, Table):
            return ["Table", expression.name, expression.shape, *map(self, expression.entries)]
        for name, constant in _CONSTANTS.items():
            if expression is constant:
                return [name]
        name = expression.func.__name__
        # The class itself must match, since a user's function may have the name of one of sympy's.
        known_class = _PLAIN.get(name, _UNEVALUATED.get(name))
        if known_class is not expression.func:
            raise ModelError(
                f"{expression} cannot be saved: a file holds sympy's own functions, not code."
            )
        return [name, *map(self, expression.args)]


def read_expressions(
    nodes: Sequence[Sequence[Any]], symbols: Sequence[sympy.Symbol]
) -> list[sympy.Basic]:
    """Return the expression of each node."""
    expressions: list[sympy.Basic] = []
    for kind, *data in nodes:
        if kind == "Symbol":
            expression = symbols[data[0]]
        elif kind == "Rational":
            expression = sympy.Rational(int(data[0]), int(data[1]))
        elif kind == "Float":
            expression = sympy.Float(float(data[0]))
        elif kind == "Numbers":
            expression = Numbers(data[0])
        elif kind == "Table":
            name, shape, *indices = data
            if len(shape) not in (1, 2) or min(shape) < 1 or math.prod(shape) != len(indices):
                raise ValueError(f"a table of shape {shape} has {len(indices)} entries")
            expression = Table(str(name), shape, [expressions[index] for index in indices])
        elif kind in _CONSTANTS:
            expression = _CONSTANTS[kind]
        elif kind in _PLAIN:
            expression = _PLAIN[kind](*(expressions[index] for index in data))
        else:
            expression = _UNEVALUATED[kind](*(expressions[index] for index in data), evaluate=False)
        expressions.append(expression)
    return expressions
