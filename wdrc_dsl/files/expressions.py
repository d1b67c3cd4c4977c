"""Expressions as a table of nodes. Reading one parses no text and evaluates nothing.

A node is a list ``[kind, *data]``. For a symbol or a number, the data give its index or its value.
For a function, they are the indices of the earlier nodes that are its arguments. Only the kinds
listed here can be written or read, so a file cannot run code.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Exponential, Numbers

#: Constants, which are nodes without data.
_CONSTANTS = {
    name: getattr(sympy.S, name)
    for name in (
        "Infinity", "NegativeInfinity", "NaN", "Pi", "Exp1", "EulerGamma", "GoldenRatio", "Catalan",
        "true", "false",
    )
}  # fmt: skip
#: Classes that are built from their arguments alone.
_PLAIN = {kind.__name__: kind for kind in (sympy.Tuple, Dot, Exponential)}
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

    def __call__(self, expression: sympy.Basic) -> int:
        key = (expression.func, expression)  # The class keeps 1 and 1.0 apart.
        if key not in self._written:
            if isinstance(expression, sympy.Sum | sympy.Product | sympy.Integral):
                expression = expression.doit()
            node = self._node(expression)
            self._written[key] = len(self.nodes)
            self.nodes.append(node)
        return self._written[key]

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
        elif kind in _CONSTANTS:
            expression = _CONSTANTS[kind]
        elif kind in _PLAIN:
            expression = _PLAIN[kind](*(expressions[index] for index in data))
        else:
            expression = _UNEVALUATED[kind](*(expressions[index] for index in data), evaluate=False)
        expressions.append(expression)
    return expressions
