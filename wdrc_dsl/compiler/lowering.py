"""Translate sympy expressions into graph nodes. Compilers call this step lowering.

The walk visits each distinct subexpression once, and recurses only within the body of a `Shared`
node. A symbol becomes an input or a constant. Whatever has no operation of its own is written in
terms of those that exist:

    a - b = a + (-1) b                  ceiling(a) = -floor(-a)
    a**3 = a a a                        a**-2 = 1 / (a a)
    not p = 1 - p                       p or q = not (not p and not q)
    Piecewise((a, p), (b, q)) = SELECT(p, a, SELECT(q, b, NaN))

Here a and b are numbers, and p and q are conditions with the value 0 or 1. `_REWRITTEN` has more
such identities. Any other special function becomes a CALL; see `special`. Every value is real:
where sympy's would be complex or undefined, it is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.conditions import equality, inequality, negation
from wdrc_dsl.compiler.exponentials import with_merged_exponential
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.special import matrix_exponential, numeric_function
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Exponential
from wdrc_dsl.language.lookup import Choice, LookUp, Table
from wdrc_dsl.language.problem import known_tables
from wdrc_dsl.language.shared import Shared, has_integer_values

#: Functions that are one operation, with the same arguments.
_DIRECT = {
    sympy.Abs: op.ABS,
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
#: Functions that are written in terms of others.
_REWRITTEN: dict[Any, Callable[[sympy.Expr], sympy.Expr]] = {
    # The difference of two exponentials would lose its digits near zero.
    sympy.sinh: lambda x: sympy.tanh(x, evaluate=False) * sympy.cosh(x, evaluate=False),
    sympy.cosh: lambda x: (sympy.exp(x) + sympy.exp(-x)) / 2,
    sympy.coth: lambda x: 1 / sympy.tanh(x, evaluate=False),
    sympy.sech: lambda x: 1 / sympy.cosh(x, evaluate=False),
    sympy.csch: lambda x: 1 / sympy.sinh(x, evaluate=False),
    sympy.atan: lambda x: sympy.atan2(x, 1, evaluate=False),
    sympy.asin: lambda x: sympy.atan2(x, sympy.sqrt(1 - x) * sympy.sqrt(1 + x), evaluate=False),
    sympy.acos: lambda x: sympy.atan2(sympy.sqrt(1 - x) * sympy.sqrt(1 + x), x, evaluate=False),
    sympy.sec: lambda x: 1 / sympy.cos(x),
    sympy.csc: lambda x: 1 / sympy.sin(x),
    sympy.cot: lambda x: sympy.cos(x) / sympy.sin(x),
    # Sympy adds these around functions that it cannot prove real. Here every value is real or NaN.
    sympy.re: lambda x: x,
    sympy.im: lambda x: sympy.S.Zero,
    sympy.conjugate: lambda x: x,
}
#: Functions of any number of arguments, which are combined two at a time.
_ASSOCIATIVE = {sympy.Add: op.ADD, sympy.Max: op.MAX, sympy.Min: op.MIN, sympy.And: op.AND}
#: The operation that compares the lesser side of an inequality with its greater side.
_INEQUALITIES = {"<": op.LESS, "<=": op.LESS_EQUAL, ">": op.LESS, ">=": op.LESS_EQUAL}
#: Integer powers up to this one are repeated products, which are faster than POW.
_LARGEST_MULTIPLIED_POWER = 8
#: A node has at most this many operands, so a special function may not have more arguments.
_MOST_ARGUMENTS = 3


class Lowering:
    """Adds expressions to a graph. Calling it with an expression returns that expression's node.

    Each symbol must have a node in `symbols` or a number in `constants`.
    """

    def __init__(
        self,
        graph: Graph,
        symbols: Mapping[sympy.Symbol, int],
        constants: Mapping[sympy.Symbol, float],
    ) -> None:
        self.graph = graph
        #: Bit masks of the continuous controls and the disturbances. An inequality that uses the
        #: former but not the latter allows for rounding.
        self.chosen = self.uncertain = 0
        self._constants = constants
        self._tables = known_tables(constants)
        self._nodes: dict[sympy.Basic, int] = dict(symbols)

    @classmethod
    def over(
        cls, inputs: Sequence[sympy.Symbol], constants: Mapping[sympy.Symbol, float]
    ) -> Lowering:
        """Start a new graph whose inputs are these symbols."""
        nodes = {symbol: node for node, symbol in enumerate(inputs)}
        return cls(Graph(len(inputs)), nodes, constants)

    def __call__(self, expression: sympy.Basic) -> int:
        node = self._nodes.get(expression)
        if node is None:
            node = self._lower(expression)
            self._nodes[expression] = node
        return node

    def _lower(self, expression: sympy.Basic) -> int:
        """Return the node of an expression that has not been seen before."""
        graph = self.graph
        kind, arguments = expression.func, expression.args
        if expression.is_Symbol:
            return graph.constant(self._constants[expression])
        if expression.is_Number or expression.is_NumberSymbol:
            return graph.constant(float(expression))
        if expression is sympy.true:
            return graph.constant(1)
        if expression is sympy.false:
            return graph.constant(0)
        if isinstance(expression, Shared):
            for part in expression.pending(self._nodes):
                self._nodes[part] = self(part.body)
            return self._nodes[expression]
        if isinstance(expression, LookUp):
            table = self._table_values(expression.table)
            return graph.apply(op.LOOKUP, *map(self, expression.indices), function=table)
        if isinstance(expression, Choice):
            return self._choice(expression)
        if kind in _ASSOCIATIVE:
            return graph.combine(_ASSOCIATIVE[kind], map(self, arguments))
        if kind in _DIRECT:
            return graph.apply(_DIRECT[kind], *map(self, arguments))
        if expression.is_Mul:
            return self._product(arguments)
        if expression.is_Pow:
            return self._power(self(expression.base), self(expression.exp))
        if isinstance(expression, Dot):
            pairs = expression.pairs()
            terms = [graph.apply(op.MUL, self(left), self(right)) for left, right in pairs]
            return graph.combine(op.ADD, terms)
        if kind is sympy.log and len(arguments) == 1:
            # As under a root, an argument that is zero up to rounding must not turn negative.
            return graph.apply(op.LOG, graph.snapped(self(arguments[0])))
        if kind is sympy.sign:
            return graph.apply(op.SIGN, graph.snapped(self(arguments[0])))
        if kind is sympy.ceiling:
            negated = graph.scale(-1, self(arguments[0]))
            return graph.scale(-1, graph.apply(op.FLOOR, negated))
        if kind is sympy.Piecewise:
            node = graph.constant(math.nan)  # This is the value where no condition holds.
            for branch, condition in reversed(arguments):
                node = graph.apply(op.SELECT, self(condition), self(branch), node)
            return node
        if isinstance(expression, sympy.logic.boolalg.Boolean):
            return self._condition(expression)
        if isinstance(expression, Exponential):
            return self._exponential_entry(expression)
        simpler = rewritten(expression)
        if simpler is not None:
            return self(simpler)
        return self._special_function(expression)

    def _table_values(self, table: Table) -> op.TableValues:
        """Return the numbers of a table, which are computed once for given parameters."""
        if table not in self._tables:
            lower = Lowering.over([], self._constants)
            values = np.array([lower.graph.value(lower(entry)) for entry in table.entries], float)
            self._tables[table] = op.TableValues(table.label, values.reshape(table.shape))
        return self._tables[table]

    def _choice(self, choice: Choice) -> int:
        """Return the entry at a position, as a chain of tests."""
        graph, position = self.graph, self(choice.position)
        fixed = graph.value(position)
        if fixed is not None:
            return self(choice.entries[int(fixed)])
        node = graph.constant(math.nan)
        for place, entry in enumerate(choice.entries):
            is_chosen = graph.apply(op.EQUAL, position, graph.constant(place))
            node = graph.apply(op.SELECT, is_chosen, self(entry), node)
        return node

    def _product(self, factors: Sequence[sympy.Expr]) -> int:
        """Return a product as a quotient, if some of its factors are reciprocals.

        Dividing, rather than multiplying by a rounded reciprocal, keeps floor(k / 49) and the
        like exact. The reciprocal of a power of two is exact already.
        """
        graph = self.graph
        numerators = [graph.constant(1)]
        denominators = []
        for factor in with_merged_exponential(factors):
            if factor.is_Rational and not _is_power_of_two(factor.q):
                numerators.append(graph.constant(factor.p))
                denominators.append(graph.constant(factor.q))
            elif factor.is_Pow and factor.exp is sympy.S.NegativeOne:
                denominators.append(self(factor.base))
            else:
                numerators.append(self(factor))
        numerator = graph.combine(op.MUL, numerators)
        if not denominators:
            return numerator
        return graph.apply(op.DIV, numerator, graph.combine(op.MUL, denominators))

    def _power(self, base: int, exponent: int) -> int:
        """Return the node of ``base ** exponent``."""
        graph = self.graph
        power = graph.value(exponent)
        if power is not None and power.is_integer():
            if power == 0 or abs(power) > _LARGEST_MULTIPLIED_POWER:
                return graph.apply(op.POW, base, exponent)
            product = graph.combine(op.MUL, [base] * int(abs(power)))
            if power > 0:
                return product
            return graph.apply(op.DIV, graph.constant(1), product)
        # At a bound, x - a - b may round to -1e-17, whose root would be NaN.
        base = graph.snapped(base)
        if power == 0.5:
            return graph.apply(op.SQRT, base)
        return graph.apply(op.POW, base, exponent)

    def _condition(self, condition: sympy.Basic) -> int:
        """Return a node that is 1 where the condition holds, and 0 where it does not."""
        graph = self.graph
        if isinstance(condition, sympy.Eq | sympy.Ne):
            is_exact = all(map(has_integer_values, condition.args))
            is_equal = equality(graph, self(condition.lhs), self(condition.rhs), is_exact)
            return is_equal if isinstance(condition, sympy.Eq) else negation(graph, is_equal)
        if isinstance(condition, sympy.Rel):
            lesser, greater = self(condition.lts), self(condition.gts)
            uses = graph.uses[lesser] | graph.uses[greater]
            is_exact = not uses & self.chosen or bool(uses & self.uncertain)
            return inequality(graph, _INEQUALITIES[condition.rel_op], lesser, greater, is_exact)
        if isinstance(condition, sympy.Not):
            return negation(graph, self(condition.args[0]))
        if isinstance(condition, sympy.Or):
            negations = [negation(graph, self(argument)) for argument in condition.args]
            return negation(graph, graph.combine(op.AND, negations))
        if isinstance(condition, sympy.logic.boolalg.BooleanFunction):
            # The negation normal form has only And, Or and Not.
            return self(condition.to_nnf(simplify=False))
        raise _untranslatable(condition)

    def _exponential_entry(self, expression: Exponential) -> int:
        """Return an entry of a matrix exponential, which is a constant once parameters are."""
        entries, position = expression.args
        values = tuple(self.graph.value(self(entry)) for entry in entries)
        exponential = matrix_exponential(values)
        return self.graph.constant(float(exponential.flat[int(position)]))

    def _special_function(self, expression: sympy.Basic) -> int:
        """Return a CALL of a function that has no operation of its own."""
        count = len(expression.args)
        if not isinstance(expression, sympy.Function) or count == 0 or count > _MOST_ARGUMENTS:
            raise _untranslatable(expression)
        try:
            function = numeric_function(expression.func, count)
        except Exception as error:  # Code that sympy generates can fail in any way.
            raise _untranslatable(expression) from error
        return self.graph.apply(op.CALL, *map(self, expression.args), function=function)


def rewritten(expression: sympy.Basic) -> sympy.Basic | None:
    """Return the expression in terms of simpler operations, or None if there is no way."""
    if isinstance(expression, Shared):
        return expression.body if expression.can_be_written_out else None
    if isinstance(expression, Choice):
        *others, last = expression.entries
        tests = [sympy.Eq(expression.position, place) for place in range(len(others))]
        return sympy.Piecewise(*zip(others, tests, strict=True), (last, True))
    if isinstance(expression, sympy.Heaviside | sympy.KroneckerDelta):
        return expression.rewrite(sympy.Piecewise)
    if expression.func in _REWRITTEN:
        return _REWRITTEN[expression.func](*expression.args)
    if isinstance(expression, sympy.Function):
        return None
    evaluated = expression.doit()  # This carries out sums, integrals and derivatives.
    if evaluated == expression:
        return None
    return evaluated


def _untranslatable(expression: sympy.Basic) -> ModelError:
    return ModelError(
        f"{expression} cannot be evaluated as a real number. Write it in closed form."
    )


def _is_power_of_two(number: int) -> bool:
    return number.bit_count() == 1
