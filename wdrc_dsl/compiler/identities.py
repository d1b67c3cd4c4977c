"""Other ways to write a node, which show a curvature that its own form hides.

    z' H z + linear terms = |F z|**2 + linear terms      if H = F' F
    sqrt(z' H z)          = |F z|                        if H = F' F
    log(c exp(a) + ...)   = log(exp(a + log c) + ...)    if c > 0

Here z holds the terms that are multiplied together, and under a root also the number 1. The factor
F exists just when H is positive semidefinite. Cholesky's method with pivoting finds it: see Golub
and Van Loan, "Matrix Computations" (2013).
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.forms import Form, Forms, Kind

#: An entry of H counts as zero below this share of the products that were added up to make it.
_ROUNDING = 1e-12


class _Quadratic(NamedTuple):
    """``z @ matrix @ z``, where z is the nodes `factors`. `sizes` adds up magnitudes instead."""

    factors: list[int]
    matrix: Floats
    sizes: Floats


def other_form(forms: Forms, node: int, form: Form) -> Form | None:
    """Return another form of a node whose own is `form`, if one of the identities applies."""
    if form.kind in (Kind.SUM, Kind.PRODUCT):
        return _completed_squares(forms, forms.terms(node))
    if form.kind == Kind.POWER and form.numbers == (0.5,):
        terms = forms.terms(form.operands[0])
        roots = _square_roots(forms, terms) or _factored_roots(forms, terms)
        return Form(Kind.NORM, tuple(roots)) if roots else None
    if form.kind == Kind.LOG:
        return _log_sum_exp(forms, forms.terms(form.operands[0]))
    return None


def _completed_squares(forms: Forms, terms: dict[int, float]) -> Form | None:
    """Return a sum with its products of varying terms written as squares of one sign."""
    graph = forms.graph
    products = {term: terms[term] for term in terms if forms.multiplies_variables(term)}
    if not products:
        return None
    factors, matrix, sizes = _multiplied_out(forms, products)
    varying = np.array([forms.varies(factor) for factor in factors])
    block = np.ix_(varying, varying)
    sign = 1.0 if np.trace(matrix[block]) >= 0 else -1.0
    rows = _cholesky_rows(sign * matrix[block], sizes[block])
    if rows is None:
        return None
    varying_factors = [factor for factor in factors if forms.varies(factor)]
    result = [(term, terms[term]) for term in terms if term not in products]
    for row in rows:
        root = _combination(forms, varying_factors, row)
        result.append((graph.apply(op.MUL, root, root), sign))
    for i, j in np.argwhere((matrix != 0) & ~np.outer(varying, varying)):
        result.append((graph.apply(op.MUL, factors[i], factors[j]), float(matrix[i, j])))
    return Form(Kind.SUM, tuple(term for term, _ in result), tuple(c for _, c in result))


def _square_roots(forms: Forms, terms: dict[int, float]) -> list[int] | None:
    """Return a root of each term of a sum, if all are squares or are fixed and not negative."""
    graph, roots = forms.graph, []
    for term, coefficient in terms.items():
        weight, form = _fixed_and_varying(forms, term, coefficient)
        if form.kind == Kind.FIXED:
            root = forms.one
        elif form.kind == Kind.POWER and form.numbers == (2,):
            root = form.operands[0]
        else:
            return None
        if forms.ranges[weight].low < 0:
            return None
        roots.append(graph.apply(op.MUL, graph.apply(op.SQRT, weight), root))
    return roots


def _factored_roots(forms: Forms, terms: dict[int, float]) -> list[int] | None:
    """Return the entries of F z, if a sum is a positive semidefinite form z' F' F z."""
    factors, matrix, sizes = _multiplied_out(forms, terms)
    rows = _cholesky_rows(matrix, sizes)
    if rows is None:
        return None
    return [_combination(forms, factors, row) for row in rows]


def _log_sum_exp(forms: Forms, terms: dict[int, float]) -> Form | None:
    graph, exponents = forms.graph, []
    for term, coefficient in terms.items():
        weight, form = _fixed_and_varying(forms, term, coefficient)
        if form.kind == Kind.FIXED:
            exponent = graph.constant(0)
        elif form.kind == Kind.EXP:
            exponent = form.operands[0]
        else:
            return None
        if not forms.ranges[weight].low > 0:
            return None
        exponents.append(graph.apply(op.ADD, exponent, graph.apply(op.LOG, weight)))
    return Form(Kind.LOG_SUM_EXP, tuple(exponents)) if exponents else None


def _fixed_and_varying(forms: Forms, term: int, coefficient: float) -> tuple[int, Form]:
    """Return the fixed factor of a multiple of a term, and the form of its other factor."""
    graph = forms.graph
    weight, form = graph.constant(coefficient), forms.of(term)
    if form.kind == Kind.FIXED:
        return graph.apply(op.MUL, weight, term), form
    while form.kind == Kind.SCALED:
        weight = graph.apply(op.MUL, weight, form.operands[1])
        form = forms.of(form.operands[0])
    return weight, form


def _multiplied_out(forms: Forms, terms: dict[int, float]) -> _Quadratic:
    """Return a sum as a quadratic form. A term that is no product counts as itself times 1."""
    places: dict[int, int] = defaultdict(lambda: len(places))
    products = []
    for term, coefficient in terms.items():
        code, operands, _ = forms.graph.nodes[term]
        sides = []
        for side in operands if code == op.MUL else (term, forms.one):
            centred = _centred_terms(forms, side)
            sides.append(([places[factor] for factor in centred], list(centred.values())))
        products.append((coefficient, sides[0], sides[1]))
    matrix, sizes = np.zeros((2, len(places), len(places)))
    for coefficient, (rows, left), (columns, right) in products:
        entries, block = coefficient * np.outer(left, right), np.ix_(rows, columns)
        matrix[block] += entries
        sizes[block] += abs(entries)
    return _Quadratic(list(places), (matrix + matrix.T) / 2, (sizes + sizes.T) / 2)


def _centred_terms(forms: Forms, node: int) -> dict[int, float]:
    """Return the terms of a node, with each input measured from the middle of its range.

    Products of inputs that lie far from zero would otherwise cancel, and lose their digits.
    """
    graph = forms.graph
    centred = {forms.one: 0.0}
    for term, coefficient in forms.terms(node).items():
        middle = sum(forms.ranges[term]) / 2
        if graph.nodes[term].code == op.INPUT and math.isfinite(middle):
            centred[forms.one] += coefficient * middle
            term = graph.apply(op.ADD, term, graph.constant(-middle))
        centred[term] = centred.get(term, 0.0) + coefficient
    return centred


def _combination(forms: Forms, factors: list[int], row: Floats) -> int:
    return forms.sum_of((factors[j], float(row[j])) for j in np.flatnonzero(row))


def _cholesky_rows(matrix: Floats, sizes: Floats) -> list[Floats] | None:
    """Return the rows of F with ``F.T @ F = matrix``, or None if it is not semidefinite."""
    if not np.isfinite(matrix).all():
        return None
    diagonal = np.diag(sizes)
    rounding = _ROUNDING * np.maximum(sizes, np.sqrt(np.outer(diagonal, diagonal)))
    rest, rows = matrix.copy(), []
    for _ in range(len(matrix)):
        # Each pivot is judged in its own variable's units.
        shares = np.diag(rest) / np.where(diagonal > 0, diagonal, np.inf)
        pivot = shares.argmax()
        if shares[pivot] <= _ROUNDING:
            break
        row = np.where(abs(rest[pivot]) > rounding[pivot], rest[pivot], 0.0)
        rows.append(row / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(rows[-1], rows[-1])
    return rows if (abs(rest) <= 2 * rounding).all() else None
