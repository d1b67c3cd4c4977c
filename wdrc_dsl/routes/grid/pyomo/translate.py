"""Translate sympy expressions into Pyomo's.

Each translation has a sense: the result may lie ABOVE the expression, may lie BELOW it, or must be
EXACT. A cost may lie above, since minimising it closes the gap. In that sense a maximum becomes

    max(a, b)  ->  t,  with a new variable t and the rows a <= t and b <= t,

and in the sense BELOW a minimum does likewise. This keeps a convex piecewise-linear model a linear
program. It is the epigraph form of Grant and Boyd, "Graph implementations for nonsmooth convex
programs", 2008. The sense passes from a formula to its parts by monotonicity: sums and increasing
functions keep it, a negative factor reverses it, and everything else makes it EXACT.

Any other maximum or minimum is written as ``(a + b + |a - b|) / 2`` or ``(a + b - |a - b|) / 2``.
For a solver that needs derivatives, ``|z|`` is then rounded to ``sqrt(z**2 + width**2)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pyomo.environ as pyo
import sympy
from pyomo.core.base.param import ParamData

from wdrc_dsl.compiler.exponentials import with_merged_exponential
from wdrc_dsl.compiler.lowering import rewritten
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Exponential
from wdrc_dsl.language.lookup import LookUp
from wdrc_dsl.language.shared import distinct_parts
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.expressions import (
    ABOVE,
    BELOW,
    EXACT,
    Expression,
    Sense,
    angle,
    if_then_else,
    magnitude,
)
from wdrc_dsl.routes.grid.pyomo.lookups import LookUps
from wdrc_dsl.routes.grid.pyomo.probe import Probe

_INCREASING_FUNCTIONS = {
    sympy.exp: pyo.exp,
    sympy.log: pyo.log,
    sympy.tanh: pyo.tanh,
    sympy.atan: pyo.atan,
}
_OTHER_FUNCTIONS = {
    sympy.sin: pyo.sin,
    sympy.cos: pyo.cos,
    sympy.tan: pyo.tan,
    sympy.floor: pyo.floor,
}
#: Functions that are translated through an identity.
_IDENTITIES: dict[sympy.FunctionClass, Callable[..., sympy.Expr]] = {
    sympy.ceiling: lambda a: -sympy.floor(-a, evaluate=False),
    sympy.Mod: lambda a, b: a - b * sympy.floor(a / b),
    sympy.sign: lambda a: sympy.Piecewise((1, a > 0), (-1, a < 0), (0, True)),
    sympy.asinh: lambda a: sympy.log(a + sympy.sqrt(a**2 + 1)),
    sympy.acosh: lambda a: sympy.log(a + sympy.sqrt(a**2 - 1)),
    sympy.atanh: lambda a: sympy.log((1 + a) / (1 - a)) / 2,
}


class AssumedSign(NamedTuple):
    """A coefficient and its Pyomo form, whose `sign` an epigraph relies on."""

    coefficient: sympy.Expr
    translated: Expression
    sign: int


@dataclass(frozen=True)
class Context:
    """What all the translations for one model share. The `controls` are its variables.

    Translating fills in the `assumed_signs`, and the `kink_widths`: the Param that holds the width
    of a rounded kink, by the difference between its two sides.
    """

    builder: Builder
    controls: Set[sympy.Symbol]
    probe: Probe
    for_export: bool
    assumed_signs: list[AssumedSign] = field(default_factory=list)
    kink_widths: dict[sympy.Expr, ParamData] = field(default_factory=dict)

    @cached_property
    def look_ups(self) -> LookUps:
        """What translates the look-ups in tables."""
        return LookUps(self.probe.program, self.builder, self.controls)


class Translator:
    """Translates expressions, with the given Pyomo objects in place of their symbols."""

    def __init__(
        self,
        context: Context,
        symbols: Mapping[sympy.Symbol, Expression],
        round_kinks: bool = False,
    ) -> None:
        self._context, self._builder, self._controls = context, context.builder, context.controls
        self._probe, self._symbols, self._round_kinks = context.probe, symbols, round_kinks
        self._translated: dict[tuple[sympy.Basic, Sense], Expression] = {}

    def translate(self, expression: sympy.Basic, sense: Sense = EXACT) -> Expression:
        """Return the Pyomo form of an expression. A condition becomes 1 if it holds, else 0."""
        if expression.is_Symbol:
            return self._symbols[expression]
        if expression.is_number:
            return float(expression)
        if not self._uses_controls(expression):
            sense = EXACT
        if (expression, sense) not in self._translated:
            self._translated[expression, sense] = self._compound(expression, sense)
        return self._translated[expression, sense]

    def _uses_controls(self, expression: sympy.Basic) -> bool:
        return not expression.free_symbols.isdisjoint(self._controls)

    def _compound(self, expression: sympy.Basic, sense: Sense) -> Expression:
        function, arguments = expression.func, expression.args
        if expression.is_Add:
            return sum(self.translate(term, sense) for term in arguments)
        if expression.is_Mul:
            return self._product(with_merged_exponential(arguments), sense)
        if expression.is_Pow:
            return self._power(expression.base, expression.exp, sense)
        if function is sympy.Max:
            return self._extremum(arguments, ABOVE, sense)
        if function is sympy.Min:
            return self._extremum(arguments, BELOW, sense)
        if function is sympy.Abs:
            return self._absolute_value(arguments[0], sense)
        if function is sympy.Piecewise:
            return self._piecewise(expression, sense)
        if function is sympy.atan2:
            return angle(*map(self.translate, arguments))
        if function in _INCREASING_FUNCTIONS:
            return _INCREASING_FUNCTIONS[function](self.translate(arguments[0], sense))
        if function in _OTHER_FUNCTIONS:
            return _OTHER_FUNCTIONS[function](self.translate(arguments[0]))
        if isinstance(expression, LookUp):
            return self._context.look_ups.translate(expression, self.translate)
        if isinstance(expression, Exponential):  # An entry of a constant matrix exponential.
            return float(self._probe.values(expression).flat[0])
        if isinstance(expression, sympy.logic.boolalg.Boolean):
            return self._indicator(expression)
        return self.translate(_in_simpler_functions(expression), sense)

    def _product(self, factors: Sequence[sympy.Expr], sense: Sense) -> Expression:
        varying = [factor for factor in factors if self._uses_controls(factor)]
        fixed = [factor for factor in factors if factor not in varying]
        translated = [self.translate(factor) for factor in fixed]
        if sense != EXACT and len(varying) == 1 and not _is_plain_polynomial(varying[0]):
            sense *= self._assumed_sign(sympy.Mul(*fixed), math.prod(translated))
        else:
            sense = EXACT
        translated += [self.translate(factor, sense) for factor in varying]
        return math.prod(translated)

    def _assumed_sign(self, coefficient: sympy.Expr, translated: Expression) -> int:
        """Return the sign that a coefficient seems to keep, or 0, and record that it is assumed."""
        sign = self._probe.sign(coefficient)
        if sign != 0 and not coefficient.is_number:
            self._context.assumed_signs.append(AssumedSign(coefficient, translated, sign))
        return sign

    def _power(self, base: sympy.Expr, exponent: sympy.Expr, sense: Sense) -> Expression:
        if not _power_increases(base, exponent) or self._uses_controls(exponent):
            sense = EXACT
        pyomo_base, pyomo_exponent = self.translate(base, sense), self.translate(exponent)
        if exponent == 0.5:
            return pyo.sqrt(pyomo_base)
        if isinstance(pyomo_exponent, float) and pyomo_exponent.is_integer():
            return pyomo_base ** int(pyomo_exponent)  # Only an int exponent gives a degree.
        return pyomo_base**pyomo_exponent

    def _absolute_value(self, argument: sympy.Expr, sense: Sense) -> Expression:
        if sense == ABOVE or (self._round_kinks and self._uses_controls(argument)):
            return self._extremum([argument, -argument], ABOVE, sense)
        return abs(self.translate(argument))

    def _extremum(self, arguments: Sequence[sympy.Expr], side: Sense, sense: Sense) -> Expression:
        """Return the maximum if `side` is ABOVE, and the minimum if it is BELOW."""
        terms = [self.translate(argument, sense) for argument in arguments]
        if sense == side:
            size = 1.0
            if self._context.for_export:
                size = max(self._probe.size(argument) for argument in arguments)
            return self._builder.bound_of(terms, side, size)
        width = None
        if self._round_kinks and any(map(self._uses_controls, arguments)):
            width = self._kink_width(arguments[0] - arguments[1])
        result = terms[0]
        for term in terms[1:]:
            result = (result + term + side * magnitude(result - term, width)) / 2
        return result

    def _kink_width(self, difference: sympy.Expr) -> ParamData:
        widths = self._context.kink_widths
        if difference not in widths:
            widths[difference] = self._builder.add_parameter(f"kink_width_{len(widths)}")
        return widths[difference]

    def _piecewise(self, expression: sympy.Piecewise, sense: Sense) -> Expression:
        *branches, (default, _) = expression.args
        result = self.translate(default, sense)
        # Branches that are defined everywhere can be weighted by 0 or 1, and so stay linear.
        can_weight = self._uses_controls(expression) and all(
            _is_defined_everywhere(branch) for branch, _ in expression.args
        )
        for branch, condition in reversed(branches):
            holds, value = self.translate(condition), self.translate(branch, sense)
            if can_weight and not self._uses_controls(condition):
                result = holds * value + (1 - holds) * result
            else:
                result = if_then_else(holds >= 0.5, value, result)
        return result

    def _indicator(self, condition: sympy.Basic) -> Expression:
        if isinstance(condition, sympy.Eq | sympy.Ne):
            are_equal = self.translate(condition.lhs) == self.translate(condition.rhs)
            if isinstance(condition, sympy.Eq):
                return if_then_else(are_equal, 1, 0)
            return if_then_else(are_equal, 0, 1)
        if isinstance(condition, sympy.Rel):
            low, high = self.translate(condition.lts), self.translate(condition.gts)
            if condition.rel_op in ("<", ">"):
                return if_then_else(low < high, 1, 0)
            return if_then_else(low <= high, 1, 0)
        if isinstance(condition, sympy.And):
            return math.prod(self.translate(part) for part in condition.args)
        if isinstance(condition, sympy.Or):
            return 1 - math.prod(1 - self.translate(part) for part in condition.args)
        if isinstance(condition, sympy.Not):
            return 1 - self.translate(condition.args[0])
        return self.translate(condition.to_nnf(simplify=False))


def _in_simpler_functions(expression: sympy.Basic) -> sympy.Basic:
    """Return an equal expression without its outermost function, which Pyomo lacks."""
    if expression.func in _IDENTITIES:
        return _IDENTITIES[expression.func](*expression.args)
    simpler = rewritten(expression)
    if simpler is None:
        raise ModelError(f"Pyomo has no counterpart of {expression}. Use backend='native'.")
    return simpler


def _power_increases(base: sympy.Expr, exponent: sympy.Expr) -> bool:
    """Return whether a power provably increases with its base, wherever it is defined."""
    if not exponent.is_positive:
        return False
    return bool(base.is_nonnegative) or (exponent < 1) is sympy.true


def _is_defined_everywhere(expression: sympy.Expr) -> bool:
    """Return whether the expression is a piecewise polynomial."""
    parts = list(distinct_parts([expression]))
    for power in (part for part in parts if part.is_Pow):
        if not (power.exp.is_Integer and power.exp > 0):
            return False
    pieces = sympy.Max, sympy.Min, sympy.Abs, sympy.Piecewise
    return all(isinstance(function, pieces) for function in parts if function.is_Function)


def _is_plain_polynomial(expression: sympy.Expr) -> bool:
    """Return whether an expression is plainly without kinks, so that its sense does not matter."""
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        return all(map(_is_plain_polynomial, expression.args))
    return bool(expression.is_Atom)
