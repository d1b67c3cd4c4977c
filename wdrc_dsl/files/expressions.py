"""Expressions as a table of nodes. Reading one parses no text and evaluates nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Exponential, Numbers

_CONSTANTS = {
    name: getattr(sympy.S, name)
    for name in (
        "Infinity", "NegativeInfinity", "NaN", "Pi", "Exp1", "EulerGamma", "GoldenRatio", "Catalan",
        "true", "false",
    )
}  # fmt: skip
_PLAIN = {kind.__name__: kind for kind in (sympy.Tuple, Dot, Exponential)}
_PLAIN["ExprCondPair"] = sympy.functions.elementary.piecewise.ExprCondPair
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
    """Collects nodes ``[kind, *operands]``; an operand is an earlier node's index."""

    def __init__(self, symbols: Mapping[sympy.Symbol, int]) -> None:
        self.nodes: list[list[Any]] = []
        self._symbols = symbols
        self._written: dict[tuple[Any, sympy.Basic], int] = {}

    def __call__(self, e: sympy.Basic) -> int:
        key = e.func, e
        if key not in self._written:
            node = self._node(
                e.doit() if isinstance(e, sympy.Sum | sympy.Product | sympy.Integral) else e
            )
            self._written[key] = len(self.nodes)
            self.nodes.append(node)
        return self._written[key]

    def _node(self, e: sympy.Basic) -> list[Any]:
        name = e.func.__name__
        if e.is_Symbol:
            return ["Symbol", self._symbols[e]]
        if e.is_Rational:
            return ["Rational", int(e.p), int(e.q)]
        if e.is_Float:
            return ["Float", float(e)]
        if isinstance(e, Numbers):
            return ["Numbers", e.values]
        for constant, value in _CONSTANTS.items():
            if e is value:
                return [constant]
        if (_PLAIN.get(name) or _UNEVALUATED.get(name)) is not e.func:
            raise ModelError(f"{e} cannot be saved: a file holds sympy's own functions, not code.")
        return [name, *map(self, e.args)]


def read_expressions(nodes: Sequence[Sequence[Any]], symbols: Sequence[sympy.Symbol]) -> list[Any]:
    """Return the expression of each node."""
    built: list[Any] = []
    for kind, *data in nodes:
        if kind == "Symbol":
            built.append(symbols[data[0]])
        elif kind == "Rational":
            built.append(sympy.Rational(int(data[0]), int(data[1])))
        elif kind == "Float":
            built.append(sympy.Float(float(data[0])))
        elif kind == "Numbers":
            built.append(Numbers(data[0]))
        elif kind in _CONSTANTS:
            built.append(_CONSTANTS[kind])
        elif kind in _PLAIN:
            built.append(_PLAIN[kind](*(built[index] for index in data)))
        else:
            built.append(_UNEVALUATED[kind](*(built[index] for index in data), evaluate=False))
    return built
