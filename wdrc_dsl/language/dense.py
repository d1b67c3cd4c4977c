"""Dense linear algebra that stays one sympy node, however large its operands are.

Written out, ``A @ x`` at 200 states is 40,000 sympy products. `Dot` keeps the row of numbers as
a NumPy array, so that declaring and analysing a dense model costs one node a row.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import sympy
from numpy.typing import ArrayLike

from wdrc_dsl.arrays import Floats, frozen


class Numbers(sympy.Atom):
    """A row of floats as a sympy atom."""

    __slots__ = ("values",)
    values: Floats

    def __new__(cls, values: ArrayLike) -> Numbers:
        self = super().__new__(cls)
        self.values = frozen(values)
        return self

    def __getnewargs__(self) -> tuple[Floats]:
        return (self.values,)

    def _hashable_content(self) -> tuple[bytes]:
        return (self.values.tobytes(),)

    def _sympystr(self, printer: Any) -> str:
        return str(self.values.tolist())


class Dot(sympy.Expr):
    """``Dot(left, right)``: `left` is `Numbers` or a ``sympy.Tuple``, `right` a ``sympy.Tuple``."""

    is_commutative = True
    is_real = True
    is_number = False

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return set(_symbols(self.args[0]) | _symbols(self.args[1]))

    def pairs(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """Return the factors of each term that is not zero."""
        left, right = self.args
        if isinstance(left, Numbers):
            return [(number(a), b) for a, b in zip(left.values, right, strict=True) if a]
        return list(zip(left, right, strict=True))

    def doit(self, **hints: Any) -> sympy.Expr:
        return sympy.Add(*(a * b.doit(**hints) for a, b in self.pairs()))

    def _eval_expand_basic(self, **hints: Any) -> sympy.Expr:
        return self.doit()

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.doit().diff(symbol)

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        return self.doit().subs(old, new)

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self.doit())})"

    def _latex(self, printer: Any) -> str:
        return rf"\left({printer._print(self.doit())}\right)"


class Exponential(sympy.Expr):
    """``Exponential(entries, k)``: entry `k` of a square matrix's exponential, in row order.

    The matrix holds parameters, and the exponential is taken when their values are known.
    """

    is_commutative = True
    is_real = True
    is_number = False

    def __new__(cls, entries: sympy.Tuple, place: int) -> Exponential:
        return super().__new__(cls, entries, sympy.Integer(place))

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return set(_symbols(self.args[0]))

    def _place(self) -> tuple[int, int]:
        return divmod(int(self.args[1]), math.isqrt(len(self.args[0])))

    def _sympystr(self, printer: Any) -> str:
        return "hold[{},{}]".format(*self._place())

    def _latex(self, printer: Any) -> str:
        return r"\Phi_{{{},{}}}".format(*self._place())


def number(value: float) -> sympy.Expr:
    """Return a float as a sympy number, without loss, and as an integer when it is one."""
    value = float(value)
    return (
        sympy.Integer(int(value)) if value.is_integer() and abs(value) < 2**53 else sympy.S(value)
    )


def explicit(expression: sympy.Basic) -> sympy.Basic:
    """Return the expression with every `Dot` written out as a sum."""
    return expression.replace(lambda e: isinstance(e, Dot), lambda e: e.doit())


@lru_cache(maxsize=256)
def _symbols(operand: sympy.Basic) -> frozenset[sympy.Symbol]:
    # The rows of one product share their right operand, so it is searched once.
    return frozenset(operand.free_symbols)
