"""Read the coefficients of an expression of degree at most two, in any algebraic form.

The walk is structural. Derivatives would not do: a piecewise-linear term has none of order two.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.dense import Dot, Numbers, explicit

_LARGEST_EXPANSION = 400  # operations


class DegreeError(Exception):
    """`term` is the smallest subexpression whose degree is too high, or that has none."""

    def __init__(self, term: sympy.Basic) -> None:
        super().__init__(term)
        self.term = term


class _Form(NamedTuple):
    """``affine @ z + sum((a @ z) * (b @ z) for a, b in products)``, where z ends in a 1."""

    affine: Floats
    products: tuple[tuple[Floats, Floats], ...] = ()

    @property
    def degree(self) -> int:
        return 2 if self.products else int(self.affine[:-1].any())

    def times(self, factor: float) -> _Form:
        pairs = tuple((factor * a, b) for a, b in self.products if factor)
        return _Form(factor * self.affine, pairs)


class Polynomials:
    """Reads expressions in terms of ``z = (variables, 1)``."""

    def __init__(
        self, variables: Sequence[sympy.Symbol], constants: Mapping[sympy.Symbol, float]
    ) -> None:
        self._variables = frozenset(variables)
        self._basis = np.eye(len(variables) + 1)
        self._forms = {s: _Form(row) for s, row in zip(variables, self._basis, strict=False)}
        self._stacks: dict[sympy.Basic, Floats | None] = {}
        self._fold = Lowering.over([], constants)

    def affine(self, expression: sympy.Expr) -> Floats:
        """Return the row r with ``expression = r @ z``."""
        form = self._read(expression)
        if not form.products:
            return form.affine
        matrix = self._matrix(form)
        if matrix[:-1, :-1].any():
            terms = sympy.Add.make_args(expression)
            raise DegreeError(next((t for t in terms if self._read(t).products), expression))
        return np.append(2 * matrix[-1, :-1], matrix[-1, -1])

    def quadratic(self, expression: sympy.Expr) -> Floats:
        """Return the symmetric M with ``expression = z @ M @ z``."""
        return self._matrix(self._read(expression))

    def _matrix(self, form: _Form) -> Floats:
        left, right = zip((form.affine, self._basis[-1]), *form.products, strict=True)
        matrix = np.array(left).T @ np.array(right)
        return (matrix + matrix.T) / 2

    def _read(self, expression: sympy.Expr) -> _Form:
        try:
            return self._form(expression)
        except DegreeError as error:
            # Terms of higher degree may yet cancel.
            if expression.has(Dot) or expression.count_ops() > _LARGEST_EXPANSION:
                raise
            whole = {f: int(f) for f in expression.atoms(sympy.Float) if float(f).is_integer()}
            plain = explicit(expression).xreplace(whole)
            if not plain.is_polynomial(*plain.free_symbols & self._variables):
                raise
            try:
                return self._form(sympy.expand(plain))
            except DegreeError:
                raise error from None

    def _form(self, e: sympy.Expr) -> _Form:
        form = self._forms.get(e)
        if form is None:
            form = self._forms[e] = self._walk(e)
        return form

    def _walk(self, e: sympy.Expr) -> _Form:
        if e.is_Add:
            return _sum([self._form(term) for term in e.args])
        if isinstance(e, Dot):
            left, right = e.args
            stack = self._stack(right)
            if isinstance(left, Numbers) and stack is not None:
                return _Form(left.values @ stack)
            return _sum([self._product(e, pair) for pair in e.pairs()])
        if e.is_Mul:
            return self._product(e, e.args)
        number = self._number(e)
        if number is not None:
            if not np.isfinite(number):
                raise DegreeError(e)
            return _Form(number * self._basis[-1])
        if e.is_Pow and (power := self._number(e.exp)) in (0, 1, 2):
            base = e.base.args[0] if power == 2 and isinstance(e.base, sympy.Abs) else e.base
            return self._product(e, [base] * int(power or 0))
        if e.is_Pow and power and e.base.is_Pow and e.base.exp == sympy.S.Half and power % 2 == 0:
            return self._form(e.base.base ** int(power / 2))
        if isinstance(e, sympy.Piecewise):
            for branch, condition in e.args:
                holds = self._number(condition)
                if holds != 0:
                    if holds == 1:
                        return self._form(branch)
                    break
        if isinstance(e, sympy.Sum) and not e.doit().has(sympy.Sum):
            return self._form(e.doit())
        raise DegreeError(e)

    def _product(self, whole: sympy.Expr, factors: Sequence[sympy.Expr]) -> _Form:
        def multiply(a: _Form, b: _Form) -> _Form:
            if a.degree + b.degree > 2:
                raise DegreeError(whole)
            if a.degree == b.degree == 1:
                return _Form(np.zeros(len(self._basis)), ((a.affine, b.affine),))
            return b.times(a.affine[-1]) if a.degree == 0 else a.times(b.affine[-1])

        if any(factor.is_Symbol and self._number(factor) == 0 for factor in factors):
            return _Form(np.zeros(len(self._basis)))  # a parameter switches the term off
        return reduce(multiply, map(self._form, factors), _Form(self._basis[-1]))

    def _stack(self, entries: sympy.Tuple) -> Floats | None:
        """Return the rows of a vector's entries, if all are affine."""
        if entries not in self._stacks:
            forms = [self._form(entry) for entry in entries]
            flat = not any(form.products for form in forms)
            self._stacks[entries] = np.array([form.affine for form in forms]) if flat else None
        return self._stacks[entries]

    def _number(self, e: sympy.Basic) -> float | None:
        if e.free_symbols.isdisjoint(self._variables):
            return self._fold.graph.value(self._fold(e))
        return None


def _sum(forms: Sequence[_Form]) -> _Form:
    products = tuple(pair for form in forms for pair in form.products)
    return _Form(np.sum([form.affine for form in forms], axis=0), products)
