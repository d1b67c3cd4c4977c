"""Translate sympy expressions into Pyomo's.

Each translation has a sense. With sense 1 the result may exceed the expression, because the
program pushes it down; with -1 the reverse; with 0 it must be exact. A maximum in sense 1 becomes
an epigraph variable, which keeps a convex piecewise-linear model a linear program.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyomo.environ as pyo
import sympy
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    InequalityExpression,
    NegationExpression,
    NPV_Expr_ifExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    is_potentially_variable,
)

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.lowering import rewritten
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Exponential

_INCREASING = {sympy.exp: pyo.exp, sympy.log: pyo.log, sympy.tanh: pyo.tanh, sympy.atan: pyo.atan}
_FUNCTIONS = {sympy.sin: pyo.sin, sympy.cos: pyo.cos, sympy.tan: pyo.tan, sympy.floor: pyo.floor}
_DEFINITIONS: dict[Any, Callable[..., Any]] = {
    sympy.ceiling: lambda a: -sympy.floor(-a, evaluate=False),
    sympy.Mod: lambda a, b: a - b * sympy.floor(a / b),
    sympy.sign: lambda a: sympy.Piecewise((1, a > 0), (-1, a < 0), (0, True)),
    sympy.asinh: lambda a: sympy.log(a + sympy.sqrt(a**2 + 1)),
    sympy.acosh: lambda a: sympy.log(a + sympy.sqrt(a**2 - 1)),
    sympy.atanh: lambda a: sympy.log((1 + a) / (1 - a)) / 2,
    sympy.atan2: lambda y, x: 2 * sympy.atan(y / (sympy.sqrt(x**2 + y**2) + x)),
}
_ROUNDED_SHARE = 1e-4


@dataclass(frozen=True)
class Context:
    """What all translations for one program share.

    `probe` gives an expression's values on a spread of states, controls and disturbances.
    `envelope` makes a variable that is at least (sense 1) or at most (-1) each of some terms,
    given their size.
    """

    controls: Set[sympy.Symbol]
    probe: Callable[[sympy.Basic], Floats]
    envelope: Callable[[Sequence[Any], int, float], Any]


class Translator:
    """Translates with the given Pyomo objects for the symbols; `rounded` smooths exact kinks."""

    def __init__(
        self, context: Context, symbols: Mapping[sympy.Symbol, Any], rounded: bool = False
    ) -> None:
        self._context, self._symbols, self._rounded = context, symbols, rounded
        self._done: dict[tuple[sympy.Basic, int], Any] = {}

    def __call__(self, e: sympy.Basic, sense: int = 0) -> Any:
        if e.is_Symbol:
            return self._symbols[e]
        if e.is_number:
            return float(e)
        key = e, sense if self._varies(e) else 0
        if key not in self._done:
            self._done[key] = self._translate(*key)
        return self._done[key]

    def _varies(self, e: sympy.Basic) -> bool:
        return not e.free_symbols.isdisjoint(self._context.controls)

    def _translate(self, e: sympy.Basic, sense: int) -> Any:
        kind = e.func
        if e.is_Add:
            return sum(self(term, sense) for term in e.args)
        if e.is_Mul:
            return self._product(e, sense)
        if e.is_Pow:
            rising = e.exp.is_positive and (e.base.is_nonnegative or (e.exp < 1) is sympy.true)
            base = self(e.base, sense if rising and not self._varies(e.exp) else 0)
            power = self(e.exp)
            whole = isinstance(power, float) and power.is_integer()
            return pyo.sqrt(base) if e.exp == 0.5 else base ** (int(power) if whole else power)
        if kind in (sympy.Max, sympy.Min):
            return self._extreme(e.args, 1 if kind is sympy.Max else -1, sense)
        if kind is sympy.Abs:
            if sense != 1 and not (self._rounded and self._varies(e)):
                return abs(self(e.args[0]))
            return self._extreme([e.args[0], -e.args[0]], 1, sense)
        if kind is sympy.Piecewise:
            return self._piecewise(e, sense)
        if kind in _INCREASING or kind in _FUNCTIONS:
            return (_INCREASING | _FUNCTIONS)[kind](self(e.args[0], sense * (kind in _INCREASING)))
        if isinstance(e, Exponential):
            return float(self._context.probe(e).flat[0])
        if isinstance(e, sympy.logic.boolalg.Boolean):
            return self._indicator(e)
        plain = _DEFINITIONS[kind](*e.args) if kind in _DEFINITIONS else rewritten(e)
        if plain is None:
            raise ModelError(f"Pyomo has no counterpart of {e}. Use backend='native'.")
        return self(plain, sense)

    def _product(self, e: sympy.Expr, sense: int) -> Any:
        varying = [factor for factor in e.args if self._varies(factor)]
        fixed = [factor for factor in e.args if factor not in varying]
        if len(varying) == 1 and not varying[0].is_Symbol:
            values = self._context.probe(sympy.Mul(*fixed))
            sense *= 1 if (values >= 0).all() else -1 if (values <= 0).all() else 0
        else:
            sense = 0
        return math.prod([*map(self, fixed), *(self(factor, sense) for factor in varying)])

    def _extreme(self, arguments: Sequence[sympy.Expr], side: int, sense: int) -> Any:
        terms = [self(argument, sense) for argument in arguments]
        if sense == side:
            size = max(largest(self._context.probe(argument)) for argument in arguments)
            return self._context.envelope(terms, side, size)
        if not (self._rounded and any(map(self._varies, arguments))):
            return reduce(lambda a, b: (a + b + side * abs(a - b)) / 2, terms)
        width = _ROUNDED_SHARE * (largest(self._context.probe(arguments[0] - arguments[1])) or 1)
        return reduce(lambda a, b: (a + b + side * pyo.sqrt((a - b) ** 2 + width**2)) / 2, terms)

    def _piecewise(self, e: sympy.Piecewise, sense: int) -> Any:
        *branches, (last, _) = e.args
        result = self(last, sense)
        # Branches that are defined everywhere can be weighted by 0 or 1, and so stay linear.
        weighted = self._varies(e) and all(_defined_everywhere(branch) for branch, _ in e.args)
        for branch, condition in reversed(branches):
            holds, value = self(condition), self(branch, sense)
            if weighted and not self._varies(condition):
                result = holds * value + (1 - holds) * result
            else:
                result = _choice(holds >= 0.5, value, result)
        return result

    def _indicator(self, e: sympy.Basic) -> Any:
        if isinstance(e, sympy.Eq | sympy.Ne):
            outcomes = (1, 0) if isinstance(e, sympy.Eq) else (0, 1)
            return _choice(self(e.lhs) == self(e.rhs), *outcomes)
        if isinstance(e, sympy.Rel):
            low, high = self(e.lts), self(e.gts)
            return _choice(low < high if e.rel_op in "<>" else low <= high, 1, 0)
        if isinstance(e, sympy.And):
            return math.prod(map(self, e.args))
        if isinstance(e, sympy.Or):
            return 1 - math.prod(1 - self(argument) for argument in e.args)
        return 1 - self(e.args[0]) if isinstance(e, sympy.Not) else self(e.to_nnf(simplify=False))


def at_most(small: Any, large: Any) -> Any:
    """Return ``small <= large`` as a Pyomo relation, even if both are numbers."""
    return InequalityExpression((small, large), False)


def equal(left: Any, right: Any) -> Any:
    """Return ``left == right`` as a Pyomo relation, even if both are numbers."""
    return EqualityExpression((left, right))


def degree(e: Any) -> float:
    """Return the degree in the variables for all values of the Params; infinity if there is none.

    Pyomo's own depends on their current values: a coefficient of zero hides any term.
    """
    if not is_potentially_variable(e):
        return 0
    if not e.is_expression_type():
        return 1
    degrees = [degree(argument) for argument in e.args]
    if isinstance(e, ProductExpression):
        return sum(degrees)
    if isinstance(e, DivisionExpression) and not degrees[1]:
        return degrees[0]
    if isinstance(e, PowExpression) and isinstance(e.args[1], int) and e.args[1] > 0:
        return degrees[0] * e.args[1]
    if e.is_named_expression_type() or isinstance(e, SumExpression | NegationExpression):
        return max(degrees, default=0)
    return math.inf if any(degrees) else 0


def _defined_everywhere(e: sympy.Expr) -> bool:
    kinks = sympy.Max, sympy.Min, sympy.Abs, sympy.Piecewise
    powers = all(power.exp.is_Integer and power.exp > 0 for power in e.atoms(sympy.Pow))
    return powers and all(isinstance(function, kinks) for function in e.atoms(sympy.Function))


def _choice(condition: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(condition, bool):
        return then if condition else otherwise
    if any(map(is_potentially_variable, (*condition.args, then, otherwise))):
        return pyo.Expr_if(condition, then, otherwise)
    return NPV_Expr_ifExpression((condition, then, otherwise))  # may serve as a variable's bound
