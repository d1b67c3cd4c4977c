"""Write an expression as a maximum of concave pieces, each on a convex region:

    f(z) = max of g[k](z) over the pieces k whose conditions hold at z.

A condition is h(z) >= 0 or h(z) > 0 with h concave. Such an f is maximised by solving one convex
problem for each piece. With f and g written in this way,

    max(f, g)         has the pieces of both,
    f + g, min(f, g)  have a piece for each pair of theirs,
    f > 0             holds on the union of the regions where a piece is positive,

and a choice between f and g adds the regions of its test to their pieces. So every piecewise affine
function has such a form, though it may need very many pieces.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.curvature import Curvature, CurvatureAnalysis
from wdrc_dsl.compiler.forms import Form, Kind
from wdrc_dsl.compiler.recursion import recurse


class Condition(NamedTuple):
    """The concave `node` is not negative, and if the condition is `strict`, not zero."""

    node: int
    strict: bool


class Piece(NamedTuple):
    """The concave node `value`, on the region where all the conditions hold."""

    value: int
    conditions: frozenset[Condition] = frozenset()


class NoPieces(Exception):
    """The term `node` cannot be split into concave pieces, or it would have `too_many`."""

    def __init__(self, node: int, too_many: bool = False) -> None:
        self.node, self.too_many = node, too_many


class _Wanted(NamedTuple):
    """The pieces of ``sign * node``. For a test: zero on the regions where it holds, or fails."""

    node: int
    sign: int
    is_test: bool = False


_Rule: TypeAlias = Generator[_Wanted, list[Piece], list[Piece]]


def concave_pieces(analysis: CurvatureAnalysis, node: int, most: int) -> list[Piece]:
    """Return at most `most` pieces whose maximum is the node, or raise `NoPieces`."""
    return recurse(_Splitter(analysis, most).rule, _Wanted(node, 1), {})


def affine_coefficients(analysis: CurvatureAnalysis, nodes: list[int]) -> list[list[int]]:
    """Return for each affine node the nodes of its intercept, and of its slope in each variable."""
    graph, forms = analysis.graph, analysis.forms
    zero, keys = graph.constant(0), (forms.one, *forms.variables)

    def rule(node: int) -> Generator[int, dict[int, int], dict[int, int]]:
        kind, operands, numbers = analysis.form(node)
        if kind == Kind.FIXED:
            return {forms.one: node}
        if kind == Kind.VARIABLE:
            return {node: forms.one}
        if kind == Kind.CHOICE:
            test, yes, no = operands[0], (yield operands[1]), (yield operands[2])
            pairs = {key: (yes.get(key, zero), no.get(key, zero)) for key in yes | no}
            return {key: graph.apply(op.SELECT, test, *pair) for key, pair in pairs.items()}
        factors = operands[1:] if kind == Kind.SCALED else tuple(map(graph.constant, numbers))
        total: dict[int, int] = {}
        for operand, factor in zip(operands[: len(factors)], factors, strict=True):
            for key, coefficient in (yield operand).items():
                multiple = graph.apply(op.MUL, factor, coefficient)
                total[key] = graph.apply(op.ADD, total.get(key, zero), multiple)
        return total

    known: dict[int, dict[int, int]] = {}
    found = [recurse(rule, node, known) for node in nodes]
    return [[coefficients.get(key, zero) for key in keys] for coefficients in found]


class _Splitter:
    """The rules, as `recursion` runs them."""

    def __init__(self, analysis: CurvatureAnalysis, most: int) -> None:
        self._analysis, self._graph, self._forms = analysis, analysis.graph, analysis.forms
        self._most, self._zero = most, analysis.graph.constant(0)

    def rule(self, wanted: _Wanted) -> _Rule:
        """Return the pieces of a value or of a test, without repeats."""
        node, sign, is_test = wanted
        pieces = yield from self._regions(node, sign) if is_test else self._values(node, sign)
        if len(pieces) > self._most:
            raise NoPieces(node, too_many=True)
        return list(dict.fromkeys(pieces))

    def _values(self, node: int, sign: int) -> _Rule:
        analysis = self._analysis
        if Curvature.CONCAVE in analysis.curvature(node).times(sign):
            return [Piece(self._times(sign, node))]
        form = analysis.form(node)
        if form.kind == Kind.SUM:
            return (yield from self._sum(node, form, sign))
        if form.kind == Kind.SCALED:
            return (yield from self._scaled(form, sign))
        if form.kind == Kind.CHOICE:
            return (yield from self._choice(node, form, sign))
        if form.kind == Kind.PRODUCT:
            return (yield _Wanted(self._moved_into_choice(node, form), sign))
        if form.kind in (Kind.MAX, Kind.MIN, Kind.ABS):
            parts = []
            for operand in form.operands:
                parts.append((yield _Wanted(operand, sign)))
            if form.kind == Kind.ABS:  # This is the maximum of a and -a.
                parts.append((yield _Wanted(form.operands[0], -sign)))
            if (form.kind == Kind.MIN) == (sign < 0):
                return list(itertools.chain(*parts))
            return self._all_pairs(node, op.MIN, parts)
        return (yield from self._monotone(node, form, sign))

    def _sum(self, node: int, form: Form, sign: int) -> _Rule:
        terms = {term: sign * c for term, c in zip(form.operands, form.numbers, strict=True)}
        # The terms of a quadratic form may be concave only together.
        products = {term: terms[term] for term in terms if self._is_quadratic(term)}
        together = self._analysis.curvature(self._forms.sum_of(products.items()))
        concave, parts = [], []
        for term, factor in terms.items():
            own = self._analysis.curvature(term).times(factor)
            if Curvature.CONCAVE in own or (term in products and Curvature.CONCAVE in together):
                concave.append((term, factor))
                continue
            pieces = yield _Wanted(term, 1 if factor > 0 else -1)
            parts.append([Piece(self._times(abs(factor), v), where) for v, where in pieces])
        return self._all_pairs(node, op.ADD, [[Piece(self._forms.sum_of(concave))], *parts])

    def _is_quadratic(self, node: int) -> bool:
        """Return whether a node is the product of two affine nodes that vary."""
        factors = map(self._analysis.curvature, self._graph.nodes[node].operands)
        return self._forms.multiplies_variables(node) and set(factors) == {Curvature.AFFINE}

    def _scaled(self, form: Form, sign: int) -> _Rule:
        """A factor of unknown sign gives both cases, each with a condition on the factor."""
        graph, (inner, factor) = self._graph, form.operands
        known_sign, size = self._forms.ranges[factor].sign, graph.apply(op.ABS, factor)
        found = []
        for case in [known_sign] if known_sign else [1, -1]:
            extra = set() if known_sign else {Condition(self._times(case, factor), strict=False)}
            for value, conditions in (yield _Wanted(inner, sign * case)):
                found.append(Piece(graph.apply(op.MUL, size, value), conditions | extra))
        return found

    def _choice(self, node: int, form: Form, sign: int) -> _Rule:
        test, yes, no = form.operands
        found = []
        for truth, branch, other in (1, yes, no), (-1, no, yes):
            pieces = yield _Wanted(branch, sign)
            own, others = (self._forms.ranges[self._times(sign, b)] for b in (branch, other))
            # A branch that never exceeds the other may count everywhere. So the region outside a
            # convex set is not needed for the chance of that set.
            counts_everywhere = self._forms.varies(test) and own.high <= others.low
            if not counts_everywhere:
                regions = yield _Wanted(test, truth, is_test=True)
                pieces = self._all_pairs(node, op.ADD, [pieces, regions])
            found += pieces
        return found

    def _moved_into_choice(self, node: int, form: Form) -> int:
        """Return a product with a choice, such as an indicator, as a choice between products."""
        graph = self._graph
        for choice, factor in (form.operands, reversed(form.operands)):
            code, operands, _ = graph.nodes[choice]
            if code == op.SELECT and not any(map(self._forms.varies, operands[1:])):
                branches = [graph.apply(op.MUL, factor, branch) for branch in operands[1:]]
                return graph.apply(op.SELECT, operands[0], *branches)
        raise NoPieces(node)

    def _monotone(self, node: int, form: Form, sign: int) -> _Rule:
        """A concave function f that rises has f(max g[k]) = max f(g[k])."""
        graph = self._graph
        is_root = form.kind == Kind.POWER and 0 < form.numbers[0] < 1
        if form.kind == Kind.EXP and sign < 0:
            pieces = yield _Wanted(form.operands[0], -1)
            powers = [graph.apply(op.EXP, self._times(-1, value)) for value, _ in pieces]
            return [
                Piece(self._times(-1, power), piece.conditions)
                for power, piece in zip(powers, pieces, strict=True)
            ]
        if sign < 0 or not (is_root or form.kind == Kind.LOG):
            raise NoPieces(node)
        found = []
        for value, conditions in (yield _Wanted(form.operands[0], 1)):
            if is_root:
                result = graph.apply(op.POW, value, graph.constant(form.numbers[0]))
            else:
                result = graph.apply(op.LOG, value)
            found.append(Piece(result, conditions | {Condition(value, strict=not is_root)}))
        return found

    def _regions(self, test: int, truth: int) -> _Rule:
        """Return the regions where a test holds if `truth` is 1, and where it fails if it is -1."""
        graph = self._graph
        code, operands, _ = graph.nodes[test]
        if not self._forms.varies(test):
            margin = self._times(truth, graph.apply(op.ADD, test, graph.constant(-0.5)))
            return [Piece(self._zero, frozenset([Condition(margin, strict=False)]))]
        if code == op.AND:
            parts = []
            for operand in operands:
                parts.append((yield _Wanted(operand, truth, is_test=True)))
            return self._all_pairs(test, op.ADD, parts) if truth > 0 else parts[0] + parts[1]
        if code in (op.LESS, op.LESS_EQUAL):
            gap = graph.subtract(operands[1], operands[0])
            return (yield from self._positive(gap, truth, strict=(code == op.LESS) == (truth > 0)))
        if code == op.EQUAL:
            distance = graph.apply(op.ABS, graph.subtract(*operands))
            return (yield from self._positive(distance, -truth, strict=truth < 0))
        # A negation is 1 - p, and two of them cancel.
        inner = [term for term in self._forms.terms(test).items() if term[0] != self._forms.one]
        if len(inner) != 1 or inner[0][0] == test:
            raise NoPieces(test)
        return (yield _Wanted(inner[0][0], truth if inner[0][1] > 0 else -truth, is_test=True))

    def _positive(self, node: int, sign: int, strict: bool) -> _Rule:
        """Return the regions where ``sign * node`` is positive, or unless `strict`, is zero."""
        pieces = yield _Wanted(node, sign)
        return [Piece(self._zero, where | {Condition(value, strict)}) for value, where in pieces]

    def _all_pairs(self, node: int, code: int, parts: list[list[Piece]]) -> list[Piece]:
        """Return the pieces of the sum or the minimum of several maxima."""
        if math.prod(map(len, parts)) > self._most:
            raise NoPieces(node, too_many=True)
        found = parts[0]
        for part in parts[1:]:
            found = [
                Piece(self._graph.apply(code, a.value, b.value), a.conditions | b.conditions)
                for a, b in itertools.product(found, part)
            ]
        return found

    def _times(self, factor: float, node: int) -> int:
        return self._graph.apply(op.MUL, self._graph.constant(factor), node)
