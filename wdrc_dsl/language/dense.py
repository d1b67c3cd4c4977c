"""Dense linear algebra that stays one sympy node, however large its operands are.

Each entry of a matrix product is an inner product,

    (A x)[i] = sum over j of A[i, j] x[j] = Dot(A[i], x).

Written out, A x at 200 states is 40,000 sympy products. `Dot` keeps the row A[i] as a NumPy array,
and all rows share the one tuple x, so declaring and analysing a dense model costs one node a row.
A `Dot` is written out only when sympy must look inside it: to expand, differentiate, substitute or
print. In the same way, `Exponential` stands for one entry of exp(M) without computing it.

The methods whose names start with an underscore are mostly hooks that sympy calls.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import ModelError

#: An inner product with at most this many terms is written out as an ordinary sum.
_LONGEST_WRITTEN_SUM = 8
#: Below this size, a float holds every integer exactly.
_EXACT_INTEGER_LIMIT = 2**53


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
    """``Dot(left, right)`` is the inner product of two vectors.

    `left` is `Numbers` or a ``sympy.Tuple``, and `right` is a ``sympy.Tuple``.
    """

    is_commutative = True
    is_real = True
    is_number = False

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        left, right = self.args
        return set(_symbols(left) | _symbols(right))

    def pairs(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """Return the factors of each term that is not zero."""
        left, right = self.args
        if isinstance(left, Numbers):
            terms = zip(left.values, right, strict=True)
            return [(number(weight), entry) for weight, entry in terms if weight != 0]
        return list(zip(left, right, strict=True))

    def doit(self, **hints: Any) -> sympy.Expr:
        """Return the inner product written out as a sum."""
        return sympy.Add(*(left * right.doit(**hints) for left, right in self.pairs()))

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
    """``Exponential(entries, place)`` is one entry of a square matrix's exponential.

    `entries` lists the matrix in row order, and `place` counts in the same order. The matrix holds
    parameters, and the exponential is taken when their values are known.
    """

    is_commutative = True
    is_real = True
    is_number = False

    def __new__(cls, entries: sympy.Tuple, place: int) -> Exponential:
        return super().__new__(cls, entries, sympy.Integer(place))

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        entries, _ = self.args
        return set(_symbols(entries))

    def _row_and_column(self) -> tuple[int, int]:
        entries, place = self.args
        return divmod(int(place), math.isqrt(len(entries)))

    def _sympystr(self, printer: Any) -> str:
        row, column = self._row_and_column()
        return f"hold[{row},{column}]"

    def _latex(self, printer: Any) -> str:
        row, column = self._row_and_column()
        return rf"\Phi_{{{row},{column}}}"


def number(value: float) -> sympy.Expr:
    """Return a float as a sympy number, without loss, and as an integer when it is one."""
    value = float(value)
    if value.is_integer() and abs(value) < _EXACT_INTEGER_LIMIT:
        return sympy.Integer(int(value))
    return sympy.sympify(value)


def is_parameter(symbol: sympy.Symbol) -> bool:
    """Return whether a symbol is a parameter of some model."""
    return getattr(symbol, "owner", "").endswith(":parameter")


def explicit(expression: sympy.Basic) -> sympy.Basic:
    """Return the expression with every `Dot` written out as a sum."""
    return expression.replace(lambda part: isinstance(part, Dot), lambda dot: dot.doit())


def matmul(left: NDArray[Any], right: NDArray[Any]) -> NDArray[np.object_]:
    """Return ``left @ right`` for vectors or matrices, of which one may hold floats."""
    if left.ndim == 0 or right.ndim == 0 or left.shape[-1] != right.shape[0]:
        raise ModelError(
            f"cannot multiply shapes {left.shape} and {right.shape} with @. The inner sizes "
            "must agree; use * for a scalar."
        )
    rows = _dot_operands(np.atleast_2d(left))
    columns = _dot_operands(np.atleast_2d(right.T))
    result = np.empty((len(rows), len(columns)), dtype=object)
    for row, column in np.ndindex(result.shape):
        result[row, column] = _inner_product(rows[row], columns[column])
    return result.reshape(left.shape[:-1] + right.shape[1:])


def _dot_operands(matrix: NDArray[Any]) -> list[sympy.Basic]:
    """Return each row of a matrix as an operand for `Dot`."""
    if matrix.dtype == object:
        return [sympy.Tuple(*row, sympify=False) for row in matrix]
    if not np.isfinite(matrix).all():
        raise ModelError(f"a matrix of shape {matrix.shape} used with @ holds NaN or infinity.")
    return [Numbers(row) for row in matrix]


def _inner_product(left: sympy.Basic, right: sympy.Basic) -> sympy.Expr:
    """Return a `Dot` if the inner product has many terms, and otherwise an ordinary sum."""
    if isinstance(right, Numbers):
        left, right = right, left
    dot = Dot(left, right)
    term_count = np.count_nonzero(left.values) if isinstance(left, Numbers) else len(left)
    if term_count > _LONGEST_WRITTEN_SUM:
        return dot
    return sympy.Add(*(weight * entry for weight, entry in dot.pairs()))


@lru_cache(maxsize=256)
def _symbols(operand: sympy.Basic) -> frozenset[sympy.Symbol]:
    # The rows of one product share their right operand, so it is searched once.
    return frozenset(operand.free_symbols)
