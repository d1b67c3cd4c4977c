"""Read the coefficients of an expression of degree at most two, in any algebraic form.

Let z = (variables, 1). An affine expression is r'z for a row r, and a quadratic one is z'Mz for a
symmetric matrix M. While the expression is read, each subexpression is held in the form

    c'z + sum over k of (a[k]'z) (b[k]'z),

which takes a few vectors where M would take a whole matrix. Sums and products of such forms are
again such forms, up to degree two. With e the last unit vector, so that e'z = 1, the matrix is

    M = (S + S') / 2,    where S = c e' + sum over k of a[k] b[k]'.

The walk follows the expression's structure. Derivatives would not do: the second derivatives of a
piecewise-linear term are zero almost everywhere, so it would pass for affine.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.dense import Dot, Numbers, explicit
from wdrc_dsl.language.lookup import Choice, LookUp
from wdrc_dsl.language.shared import Shared, distinct_parts

#: An expression with more operations than this is not expanded, since that could take very long.
_LARGEST_EXPANSION = 400
#: A form counts as never negative if no eigenvalue is below zero by this share of the largest.
_EIGENVALUE_TOLERANCE = 1e-13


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
        if self.products:
            return 2
        return 1 if self.affine[:-1].any() else 0

    @property
    def constant(self) -> float:
        """The value of a form of degree zero."""
        return self.affine[-1]

    def times(self, factor: float) -> _Form:
        """Return the form multiplied by a number."""
        if factor == 0:
            return _Form(factor * self.affine)  # Without its products, it has degree zero.
        products = tuple((factor * left, right) for left, right in self.products)
        return _Form(factor * self.affine, products)


class Polynomials:
    """Reads expressions in terms of ``z = (variables, 1)``, or ``(variables - centre, 1)``.

    All other symbols must have values in `constants`. An expression that is not a polynomial of
    the degree asked for raises `DegreeError`.
    """

    def __init__(
        self,
        variables: Sequence[sympy.Symbol],
        constants: Mapping[sympy.Symbol, float],
        centre: Floats | None = None,
    ) -> None:
        self._variables = frozenset(variables)
        identity = np.eye(len(variables) + 1)
        #: The row of the constant 1.
        self._one = identity[-1]
        rows = identity[:-1].copy()
        if centre is not None:
            rows[:, -1] = centre
        self._forms = {variable: _Form(row) for variable, row in zip(variables, rows, strict=True)}
        self._rows: dict[sympy.Basic, Floats | None] = {}
        self._varying: dict[sympy.Basic, bool] = {}
        #: The bodies that have been read, each with its error if it has no form.
        self._bodies: dict[sympy.Basic, DegreeError | None] = {}
        #: A graph without inputs folds every expression into a constant.
        self._lower = Lowering.over([], constants)

    def affine(self, expression: sympy.Expr) -> Floats:
        """Return the row r with ``expression = r @ z``."""
        form = self._read(expression)
        if not form.products:
            return form.affine
        # The products may cancel, as in (x + 1)**2 - x**2.
        matrix = self._matrix(form)
        if matrix[:-1, :-1].any():
            raise DegreeError(self._first_quadratic_term(expression))
        slopes = 2 * matrix[-1, :-1]
        return np.append(slopes, matrix[-1, -1])

    def quadratic(self, expression: sympy.Expr) -> Floats:
        """Return the symmetric M with ``expression = z @ M @ z``."""
        return self._matrix(self._read(expression))

    def _first_quadratic_term(self, expression: sympy.Expr) -> sympy.Expr:
        for term in sympy.Add.make_args(expression):
            if self._read(term).products:
                return term
        return expression

    def _matrix(self, form: _Form) -> Floats:
        pairs = [(form.affine, self._one), *form.products]
        left_rows, right_rows = zip(*pairs, strict=True)
        matrix = np.array(left_rows).T @ np.array(right_rows)
        return (matrix + matrix.T) / 2

    def _read(self, expression: sympy.Expr) -> _Form:
        """Return the form of a whole expression, in which terms of higher degree may cancel."""
        try:
            return self._form(expression)
        except DegreeError as error:
            expanded = self._expanded(expression)
            if expanded is None:
                raise
            try:
                return self._form(expanded)
            except DegreeError:
                raise error from None  # The first error names a term as the user wrote it.

    def _expanded(self, expression: sympy.Expr) -> sympy.Expr | None:
        """Return a polynomial multiplied out, or None if it is too large or no polynomial."""
        if any(isinstance(part, Dot | Shared) for part in distinct_parts([expression])):
            return None
        if expression.count_ops() > _LARGEST_EXPANSION:
            return None
        # Sympy takes x**2 for a polynomial, but not x**2.0.
        floats = expression.atoms(sympy.Float)
        integers = {number: int(number) for number in floats if float(number).is_integer()}
        if any(map(self._is_root_of_variable, expression.atoms(sympy.Pow))):
            return None  # Sympy would cancel a root against a square, and so drop its domain.
        plain = explicit(expression).xreplace(integers)
        # The time is known here, so a look-up by it is a number.
        numbers = {part: self._number(part) for part in plain.atoms(LookUp)}
        if None in numbers.values():
            return None
        plain = plain.xreplace(numbers)
        if not plain.is_polynomial(*(plain.free_symbols & self._variables)):
            return None
        return sympy.expand(plain)

    def _is_root_of_variable(self, power: sympy.Pow) -> bool:
        exponent = self._number(power.exp)
        return self._varies(power.base) and (exponent is None or not exponent.is_integer())

    def _form(self, expression: sympy.Expr) -> _Form:
        """Return the form of a subexpression, which is worked out only once."""
        form = self._forms.get(expression)
        if form is None:
            form = self._new_form(expression)
            self._forms[expression] = form
        return form

    def _new_form(self, expression: sympy.Expr) -> _Form:
        if isinstance(expression, Shared):
            return self._shared_form(expression)
        if expression.is_Add:
            return _sum([self._form(term) for term in expression.args])
        if isinstance(expression, Dot):
            left, right = expression.args
            rows = self._affine_rows(right)
            if isinstance(left, Numbers) and rows is not None:
                return _Form(left.values @ rows)
            return _sum([self._product(expression, pair) for pair in expression.pairs()])
        if expression.is_Mul:
            return self._product(expression, expression.args)
        number = self._number(expression)
        if number is not None:
            if not np.isfinite(number):
                raise DegreeError(expression)
            return _Form(number * self._one)
        if expression.is_Pow:
            return self._power(expression)
        if isinstance(expression, sympy.Piecewise):
            return self._form(self._chosen_branch(expression))
        if isinstance(expression, Choice):
            position = self._number(expression.position)
            if position is not None:
                return self._form(expression.entries[int(position)])
        if isinstance(expression, sympy.Sum):
            written_out = expression.doit()
            if not written_out.has(sympy.Sum):
                return self._form(written_out)
        raise DegreeError(expression)

    def _shared_form(self, expression: Shared) -> _Form:
        """Read the bodies from the inside out. An error counts only if its body is then used."""
        if expression not in self._bodies:
            for part in expression.pending(self._bodies):
                try:
                    self._forms[part], self._bodies[part] = self._form(part.body), None
                except DegreeError as error:
                    self._bodies[part] = error
        failure = self._bodies[expression]
        if failure is not None:
            raise DegreeError(failure.term)
        return self._forms[expression]

    def _power(self, expression: sympy.Pow) -> _Form:
        base = expression.base
        exponent = self._number(expression.exp)
        if exponent is None:
            raise DegreeError(expression)
        if exponent == 2 and isinstance(base, sympy.Abs):
            base = base.args[0]  # |a|**2 = a**2
        is_square_root = base.is_Pow and base.exp == sympy.S.Half
        # The square of a root is its argument, but only where that is not negative.
        if is_square_root and exponent % 2 == 0 and self._is_never_negative(base.base):
            return self._form(base.base ** int(exponent / 2))
        if exponent in (0, 1, 2):
            return self._product(expression, [base] * int(exponent))
        raise DegreeError(expression)

    def _is_never_negative(self, expression: sympy.Expr) -> bool:
        eigenvalues = np.linalg.eigvalsh(self._matrix(self._form(expression)))
        return bool(eigenvalues.min() >= -_EIGENVALUE_TOLERANCE * eigenvalues.max())

    def _chosen_branch(self, expression: sympy.Piecewise) -> sympy.Expr:
        """Return the branch that applies, provided that the constants alone decide it."""
        for branch, condition in expression.args:
            holds = self._number(condition)
            if holds == 1:
                return branch
            if holds != 0:
                break  # The condition depends on the variables, or is undefined.
        raise DegreeError(expression)

    def _product(self, expression: sympy.Expr, factors: Sequence[sympy.Expr]) -> _Form:
        """Return the form of a product. An error names `expression`, which holds the factors."""
        switches = [factor for factor in factors if isinstance(factor, sympy.Symbol | LookUp)]
        if any(self._number(factor) == 0 for factor in switches):
            # A parameter of zero switches the term off, whatever its other factors are.
            return _Form(np.zeros(len(self._one)))
        product = _Form(self._one)
        for factor in factors:
            form = self._form(factor)
            product_degree, factor_degree = product.degree, form.degree
            if product_degree + factor_degree > 2:
                raise DegreeError(expression)
            if product_degree == 0:
                product = form.times(product.constant)
            elif factor_degree == 0:
                product = product.times(form.constant)
            else:
                pair = (product.affine, form.affine)
                product = _Form(np.zeros(len(self._one)), (pair,))
        return product

    def _affine_rows(self, entries: sympy.Tuple) -> Floats | None:
        """Return the rows of a vector's entries as a matrix, or None unless all are affine."""
        if entries not in self._rows:
            forms = [self._form(entry) for entry in entries]
            if any(form.products for form in forms):
                self._rows[entries] = None
            else:
                self._rows[entries] = np.array([form.affine for form in forms])
        return self._rows[entries]

    def _number(self, expression: sympy.Basic) -> float | None:
        """Return the value of an expression, or None if it uses a variable."""
        graph = self._lower.graph
        return None if self._varies(expression) else graph.value(self._lower(expression))

    def _varies(self, expression: sympy.Basic) -> bool:
        """Return whether an expression uses a variable, without listing the entries of tables."""
        if expression.is_Atom:
            return expression in self._variables
        if expression not in self._varying:
            self._varying[expression] = any(map(self._varies, expression.args))
        return self._varying[expression]


def _sum(forms: Sequence[_Form]) -> _Form:
    affine = np.sum([form.affine for form in forms], axis=0)
    products = tuple(pair for form in forms for pair in form.products)
    if len(products) > 2 * len(affine):
        # Shared terms could double the count at each level, but one product for each row will do.
        left_rows, right_rows = zip(*products, strict=True)
        matrix = np.array(left_rows).T @ np.array(right_rows)
        products = tuple(zip(np.eye(len(affine)), matrix, strict=True))
    return _Form(affine, products)
