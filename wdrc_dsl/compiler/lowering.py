"""Translate sympy expressions into graph nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import sympy

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Exponential

_DIRECT = {
    sympy.Abs: op.ABS,
    sympy.sign: op.SIGN,
    sympy.floor: op.FLOOR,
    sympy.Mod: op.MOD,
    sympy.exp: op.EXP,
    sympy.sin: op.SIN,
    sympy.cos: op.COS,
    sympy.tan: op.TAN,
    sympy.tanh: op.TANH,
    sympy.atan2: op.ATAN2,
    sympy.erf: op.ERF,
    sympy.erfc: op.ERFC,
}
_REWRITTEN: dict[Any, Callable[[Any], Any]] = {
    sympy.sinh: lambda a: (sympy.exp(a) - sympy.exp(-a)) / 2,
    sympy.cosh: lambda a: (sympy.exp(a) + sympy.exp(-a)) / 2,
    sympy.atan: lambda a: sympy.atan2(a, 1, evaluate=False),
    sympy.asin: lambda a: sympy.atan2(a, sympy.sqrt(1 - a**2), evaluate=False),
    sympy.acos: lambda a: sympy.atan2(sympy.sqrt(1 - a**2), a, evaluate=False),
    sympy.sec: lambda a: 1 / sympy.cos(a),
    sympy.csc: lambda a: 1 / sympy.sin(a),
    sympy.cot: lambda a: sympy.cos(a) / sympy.sin(a),
    # Sympy adds these around functions that it cannot prove real. Here every value is real or NaN.
    sympy.re: lambda a: a,
    sympy.im: lambda a: sympy.S.Zero,
    sympy.conjugate: lambda a: a,
}
_FOLDED = {sympy.Add: op.ADD, sympy.Max: op.MAX, sympy.Min: op.MIN, sympy.And: op.AND}
_RELATIONS = {"<": op.LESS, "<=": op.LESS_EQUAL, ">": op.LESS, ">=": op.LESS_EQUAL}
_LARGEST_MULTIPLIED_POWER = 8


class Lowering:
    """Adds expressions to a graph, given the node or the number that each symbol stands for."""

    def __init__(
        self,
        graph: Graph,
        symbols: Mapping[sympy.Symbol, int],
        constants: Mapping[sympy.Symbol, float],
    ) -> None:
        self.graph = graph
        self._constants = constants
        self._nodes: dict[sympy.Basic, int] = dict(symbols)

    @classmethod
    def over(
        cls, inputs: Sequence[sympy.Symbol], constants: Mapping[sympy.Symbol, float]
    ) -> Lowering:
        """Start a new graph whose inputs are these symbols."""
        return cls(Graph(len(inputs)), {s: i for i, s in enumerate(inputs)}, constants)

    def __call__(self, expression: sympy.Basic) -> int:
        node = self._nodes.get(expression)
        if node is None:
            node = self._nodes[expression] = self._lower(expression)
        return node

    def _lower(self, e: sympy.Basic) -> int:
        graph, kind = self.graph, e.func
        if e.is_Symbol:
            return graph.constant(self._constants[e])
        if e.is_Number or e.is_NumberSymbol:
            return graph.constant(float(e))
        if e is sympy.true or e is sympy.false:
            return graph.constant(bool(e))
        if kind in _FOLDED:
            return graph.combine(_FOLDED[kind], map(self, e.args))
        if kind in _DIRECT:
            return graph.apply(_DIRECT[kind], *map(self, e.args))
        if e.is_Mul:
            return self._product(e.args)
        if e.is_Pow:
            return self._power(self(e.base), self(e.exp))
        if isinstance(e, Dot):
            terms = [graph.apply(op.MUL, self(a), self(b)) for a, b in e.pairs()]
            return graph.combine(op.ADD, terms)
        if kind is sympy.log and len(e.args) == 1:
            return graph.apply(op.LOG, graph.snapped(self(e.args[0])))
        if kind is sympy.ceiling:
            return graph.scale(-1, graph.apply(op.FLOOR, graph.scale(-1, self(e.args[0]))))
        if kind is sympy.Piecewise:
            node = graph.constant(math.nan)
            for branch, condition in reversed(e.args):
                node = graph.apply(op.SELECT, self(condition), self(branch), node)
            return node
        if isinstance(e, sympy.logic.boolalg.Boolean):
            return self._condition(e)
        return self._other(e)

    def _product(self, factors: Sequence[sympy.Expr]) -> int:
        # Dividing, rather than multiplying by a reciprocal, keeps floor(k / 49) and the like exact.
        graph = self.graph
        above, below = [graph.constant(1)], []
        for factor in factors:
            if factor.is_Rational and factor.q & (factor.q - 1):
                above.append(graph.constant(factor.p))
                below.append(graph.constant(factor.q))
            elif factor.is_Pow and factor.exp is sympy.S.NegativeOne:
                below.append(self(factor.base))
            else:
                above.append(self(factor))
        node = graph.combine(op.MUL, above)
        return graph.apply(op.DIV, node, graph.combine(op.MUL, below)) if below else node

    def _power(self, base: int, exponent: int) -> int:
        graph = self.graph
        power = graph.value(exponent)
        if power is not None and power.is_integer():
            if not 0 < abs(power) <= _LARGEST_MULTIPLIED_POWER:
                return graph.apply(op.POW, base, exponent)
            node = graph.combine(op.MUL, [base] * int(abs(power)))
            return node if power > 0 else graph.apply(op.DIV, graph.constant(1), node)
        # At a bound, x - a - b may round to -1e-17, whose root would be NaN.
        base = graph.snapped(base)
        return graph.apply(op.SQRT, base) if power == 0.5 else graph.apply(op.POW, base, exponent)

    def _condition(self, e: sympy.Basic) -> int:
        graph = self.graph
        if isinstance(e, sympy.Eq | sympy.Ne):
            equal = graph.apply(op.EQUAL, self(e.lhs), self(e.rhs))
            return equal if isinstance(e, sympy.Eq) else self._negated(equal)
        if isinstance(e, sympy.Rel):
            return graph.apply(_RELATIONS[e.rel_op], self(e.lts), self(e.gts))
        if isinstance(e, sympy.Not):
            return self._negated(self(e.args[0]))
        if isinstance(e, sympy.Or):
            return self._negated(graph.combine(op.AND, [self._negated(self(a)) for a in e.args]))
        if isinstance(e, sympy.logic.boolalg.BooleanFunction):
            return self(e.to_nnf(simplify=False))
        raise _untranslatable(e)

    def _negated(self, condition: int) -> int:
        return self.graph.subtract(self.graph.constant(1), condition)

    def _other(self, e: sympy.Basic) -> int:
        if isinstance(e, Exponential):
            matrix = tuple(self.graph.value(self(entry)) for entry in e.args[0])
            return self.graph.constant(_exponential(matrix).flat[int(e.args[1])])
        plain = rewritten(e)
        if plain is not None:
            return self(plain)
        if not (isinstance(e, sympy.Function) and 0 < len(e.args) <= 3):
            raise _untranslatable(e)
        try:
            function = _numeric(e.func, len(e.args))
        except Exception as error:
            raise _untranslatable(e) from error
        return self.graph.apply(op.CALL, *map(self, e.args), function=function)


def rewritten(e: sympy.Basic) -> sympy.Basic | None:
    """Return the expression in terms of simpler operations, if there is a way."""
    if isinstance(e, sympy.Heaviside | sympy.KroneckerDelta):
        return e.rewrite(sympy.Piecewise)
    if e.func in _REWRITTEN:
        return _REWRITTEN[e.func](*e.args)
    return None if isinstance(e, sympy.Function) or (done := e.doit()) == e else done


def _untranslatable(e: sympy.Basic) -> ModelError:
    return ModelError(f"{e} cannot be evaluated as a real number. Write it in closed form.")


@lru_cache(maxsize=8)
def _exponential(entries: tuple[float, ...]) -> Any:
    return scipy.linalg.expm(np.reshape(entries, (math.isqrt(len(entries)), -1)))


@lru_cache(maxsize=128)
def _numeric(kind: Any, count: int) -> Callable[..., Any]:
    """Return one special function for real arrays, from SciPy or else from mpmath."""
    arguments = sympy.symbols(f"a:{count}", cls=sympy.Dummy)
    trial = [np.ones(2)] * count
    function = sympy.lambdify(arguments, kind(*arguments), ["scipy", "numpy"])
    with np.errstate(all="ignore"):
        try:
            function(*trial)
        except (NameError, TypeError, ValueError):
            one = sympy.lambdify(arguments, kind(*arguments), "mpmath")
            function = np.vectorize(lambda *values: complex(one(*values)))
            function(*(operand / 2 for operand in trial))

    def real(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            result = function(*values)
        return np.where(np.imag(result) == 0, np.real(result), np.nan)

    return real
