"""A Pyomo model as numbers: values and exact sparse derivatives, at its Params' current values.

Pyomo's own link to cyipopt needs a compiled library that its wheel lacks. So the model's
expressions become a graph, which is differentiated once and then run as a tape.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.derivatives import gradient
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.routes.grid.native.runtime import tape_runner
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape

_FUNCTIONS = {
    "abs": op.ABS,
    "sqrt": op.SQRT,
    "exp": op.EXP,
    "log": op.LOG,
    "sin": op.SIN,
    "cos": op.COS,
    "tan": op.TAN,
    "tanh": op.TANH,
    "floor": op.FLOOR,
}


class Numeric:
    """Minimise ``objective(x)`` within the bounds, with each row at most zero, or equal to it."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.variables = list(model.component_data_objects(pyo.Var))
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._parameters = [p for c in model.component_objects(pyo.Param) for p in c.values()]
        leaves = self.variables + self._parameters
        self._graph = graph = Graph(0)
        for index in range(len(leaves) + len(self.constraints) + 1):
            graph.add_input(varies=index < len(self.variables))
        self._nodes = {id(leaf): index for index, leaf in enumerate(leaves)}
        self._inputs = np.zeros(len(graph.nodes))
        self._first_dual = len(leaves)
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        self._objective = graph.scale(int(objective.sense), self._node(objective.expr))
        self._rows = [graph.subtract(*map(self._node, c.expr.args)) for c in self.constraints]
        self.equalities = np.array([c.equality for c in self.constraints], dtype=bool)
        self.integers = np.array([v.is_integer() for v in self.variables], dtype=bool)
        ends = [
            graph.constant(missing) if end is None else self._node(end)
            for v in self.variables
            for end, missing in ((v.lower, -math.inf), (v.upper, math.inf))
        ]
        self._bounds = self._compile(ends)
        self._values = self._compile([self._objective, *self._rows])
        self._slopes = [gradient(graph, node) for node in (self._objective, *self._rows)]
        self._first = self._compile([node for row in self._slopes for node in row.values()])
        self._gradient_places = np.array(list(self._slopes[0]), dtype=np.int64)

    def refresh(self) -> None:
        """Read the Params."""
        self._inputs[len(self.variables) : self._first_dual] = [p.value for p in self._parameters]

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the variables' lower and upper bounds."""
        ends = self._bounds(None)
        return ends[0::2], ends[1::2]

    def values(self, x: Floats) -> Floats:
        """Return the objective, then the rows."""
        return self._values(x)

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the objective's gradient, and the Jacobian's entries at `jacobian_places`."""
        entries, full = self._first(x), np.zeros(len(x))
        full[self._gradient_places] = entries[: len(self._gradient_places)]
        return full, entries[len(self._gradient_places) :]

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        """Return the lower triangle of the Lagrangian's Hessian, at `hessian_places`."""
        self._inputs[self._first_dual], self._inputs[self._first_dual + 1 :] = factor, duals
        return self._second[1](x)

    @cached_property
    def jacobian_places(self) -> tuple[Ints, Ints]:
        """The rows and columns of the Jacobian's entries, in row order."""
        return _places([(i, j) for i, row in enumerate(self._slopes[1:]) for j in row])

    @property
    def hessian_places(self) -> tuple[Ints, Ints]:
        """The rows and columns of the Hessian's entries, in column order."""
        return self._second[0]

    @cached_property
    def _second(self) -> tuple[tuple[Ints, Ints], Callable[[Floats | None], Floats]]:
        graph, terms = self._graph, dict[tuple[int, int], list[int]]()
        for dual, row in enumerate(self._slopes, start=self._first_dual):
            for j, slope in row.items():
                for i, curvature in gradient(graph, slope).items():
                    if i >= j:
                        terms.setdefault((j, i), []).append(graph.apply(op.GATE, dual, curvature))
        order = sorted(terms)
        entries = [graph.combine(op.ADD, terms[place]) for place in order]
        return _places([(i, j) for j, i in order]), self._compile(entries)

    def _compile(self, outputs: Sequence[int]) -> Callable[[Floats | None], Floats]:
        inputs, count, run = self._inputs, len(self.variables), tape_runner()
        tape = write_tape(self._graph, outputs, range(len(inputs)), [], [], Callbacks())
        places = np.array([~tape.operands[node] for node in outputs], dtype=np.int64)

        seen = np.full(len(inputs), np.nan)

        def evaluate(x: Floats | None) -> Floats:
            if x is not None:
                inputs[:count] = x
            if not np.array_equal(seen, inputs):  # solvers ask twice at each point
                seen[:], tape.scalars[: len(inputs)] = inputs, inputs
                run(tape.scalar_code, tape.scalars)
            return tape.scalars[places]

        return evaluate

    def _node(self, e: Any) -> int:
        if isinstance(e, int | float):
            return self._graph.constant(e)
        if id(e) not in self._nodes:
            if not e.is_expression_type():
                return self._graph.constant(e.value)
            operands = [self._node(argument) for argument in e.args]
            self._nodes[id(e)] = self._operation(e, operands)
        return self._nodes[id(e)]

    def _operation(self, e: Any, operands: list[int]) -> int:
        graph, a = self._graph, operands[0]
        if e.is_named_expression_type():
            return a
        if isinstance(e, nodes.SumExpression | nodes.NPV_SumExpression):
            return graph.combine(op.ADD, operands)
        if isinstance(e, nodes.NegationExpression):
            return graph.scale(-1, a)
        if isinstance(e, nodes.PowExpression) and graph.value(operands[1]) in (2, 3):
            return reduce(lambda x, y: graph.apply(op.MUL, x, y), [a] * int(e.args[1]))
        if isinstance(e, nodes.InequalityExpression):
            return graph.apply(op.LESS if e.strict else op.LESS_EQUAL, *operands)
        if isinstance(e, nodes.UnaryFunctionExpression):
            if e.getname() == "atan":
                return graph.apply(op.ATAN2, a, graph.constant(1))
            return graph.apply(_FUNCTIONS[e.getname()], a)
        for kind, code in (
            (nodes.ProductExpression, op.MUL),
            (nodes.DivisionExpression, op.DIV),
            (nodes.PowExpression, op.POW),
            (nodes.EqualityExpression, op.EQUAL),
            (nodes.Expr_ifExpression, op.SELECT),
        ):
            if isinstance(e, kind):
                return graph.apply(code, *operands)
        raise NotImplementedError(f"no numeric form for {type(e).__name__}")


def _places(pairs: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return rows, columns
