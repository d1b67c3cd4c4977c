"""An entry of a vector or matrix, chosen by an expression such as the time or an integer state.

A table of parameters and numbers gives a `LookUp`, which is one node however long the table is. A
vector that holds variables gives a `Choice` among its entries. Indices count from 0. An index that
is negative, too large or fractional has no entry, and `compiler.indices` explains it to the user.

The methods whose names start with an underscore are mostly hooks that sympy calls.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.shared import abridged, distinct_parts


class Table(sympy.Atom):
    """A vector or matrix of parameters and numbers, as a sympy atom.

    `entries` is in row order. `name` is empty if the table was computed from others.
    """

    name: str
    shape: tuple[int, ...]
    entries: sympy.Tuple

    def __new__(cls, name: str, shape: Sequence[int], entries: Sequence[sympy.Expr]) -> Table:
        self = super().__new__(cls)
        self.name, self.shape = name, tuple(shape)
        self.entries = sympy.Tuple(*entries, sympify=False)
        return self

    @cached_property
    def free_symbols(self) -> frozenset[sympy.Symbol]:
        return frozenset(self.entries.free_symbols)

    @property
    def label(self) -> str:
        """How a message refers to the table."""
        return f"'{self.name}'" if self.name else f"the table {self}"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Table, (self.name, self.shape, self.entries.args)

    def _hashable_content(self) -> tuple[str, tuple[int, ...], sympy.Tuple]:
        return self.name, self.shape, self.entries

    def _xreplace(self, rule: Mapping[sympy.Basic, sympy.Basic]) -> tuple[Table, bool]:
        if self.free_symbols.isdisjoint(rule):
            return self, False
        return Table(self.name, self.shape, self.entries.xreplace(rule)), True

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> Table:
        table, _ = self._xreplace({old: new})
        return table

    def _sympystr(self, printer: Any) -> str:
        return self.name or f"[{abridged(self.entries.args, printer, '...')}]"

    def _latex(self, printer: Any) -> str:
        if self.name:
            return printer._print(sympy.Symbol(self.name))
        return _latex_list(self.entries.args, printer)


class LookUp(sympy.Expr):
    """``LookUp(table, i)`` or ``LookUp(table, i, j)`` is an entry of a `Table`."""

    is_commutative = True
    is_extended_real = True
    is_number = False

    def __new__(cls, table: Table, *indices: sympy.Expr) -> sympy.Expr:
        if not isinstance(table, Table) or len(indices) != len(table.shape):
            raise ValueError("a look-up needs a table, and an index for each of its axes")
        indices = tuple(map(sympy.S, indices))
        if all(map(is_position, indices, table.shape)):
            place = np.ravel_multi_index(tuple(map(int, indices)), table.shape)
            return table.entries[int(place)]
        return super().__new__(cls, table, *indices)

    @property
    def table(self) -> Table:
        return self.args[0]

    @property
    def indices(self) -> tuple[sympy.Expr, ...]:
        return self.args[1:]

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        slopes = [entry.diff(symbol) for entry in self.table.entries]
        if not any(slopes):
            return sympy.S.Zero
        return LookUp(Table("", self.table.shape, slopes), *self.indices)

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.table)}[{', '.join(map(printer._print, self.indices))}]"

    def _latex(self, printer: Any) -> str:
        return _subscripted(printer._print(self.table), self.indices, printer)


class Choice(sympy.Expr):
    """``Choice(position, *entries)`` is the entry at a position, which counts from 0.

    The position is a `LookUp` in the table 0, 1, 2, ..., so its indices are checked like any other.
    """

    is_commutative = True
    is_extended_real = True
    is_number = False

    def __new__(cls, position: sympy.Expr, *entries: sympy.Expr) -> sympy.Expr:
        if is_position(position, len(entries)):
            return entries[int(position)]
        return super().__new__(cls, position, *entries)

    @property
    def position(self) -> LookUp:
        return self.args[0]

    @property
    def entries(self) -> tuple[sympy.Expr, ...]:
        return self.args[1:]

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return Choice(self.position, *(entry.diff(symbol) for entry in self.entries))

    def _sympystr(self, printer: Any) -> str:
        indices = ", ".join(map(printer._print, self.position.indices))
        return f"[{abridged(self.entries, printer, '...')}][{indices}]"

    def _latex(self, printer: Any) -> str:
        return _subscripted(_latex_list(self.entries, printer), self.position.indices, printer)


def has_look_ups(expressions: Iterable[sympy.Basic]) -> bool:
    """Return whether some expressions hold a look-up anywhere."""
    return any(isinstance(part, LookUp) for part in distinct_parts(expressions))


def require_entries(expression: sympy.Basic) -> None:
    """Raise if an expression holds a look-up by a number at which its table has no entry."""
    for part in distinct_parts([expression]):
        if isinstance(part, LookUp):
            for index, length in zip(part.indices, part.table.shape, strict=True):
                if index.is_Number and not is_position(index, length):
                    raise ModelError(
                        f"{part.table.label} has {length} entries, but its index is "
                        f"{float(index):.10g}. It must be a whole number from 0 to {length - 1}."
                    )


def is_position(index: sympy.Expr, length: int) -> bool:
    """Return whether an index is a whole number that picks one of `length` entries."""
    return bool(index.is_Number) and float(index).is_integer() and 0 <= float(index) < length


def _latex_list(entries: Sequence[sympy.Expr], printer: Any) -> str:
    return r"\left[" + abridged(entries, printer, r"\ldots") + r"\right]"


def _subscripted(base: str, indices: Sequence[sympy.Expr], printer: Any) -> str:
    return f"{{{base}}}_{{{', '.join(map(printer._print, indices))}}}"
