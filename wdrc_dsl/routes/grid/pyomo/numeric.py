"""A Pyomo model as numbers: values and exact sparse derivatives, at its Params' current values.

Pyomo's own link to cyipopt needs a compiled library that its wheel lacks. So the model's
expressions become a graph, which is differentiated once and then run as a tape. The model reads

    minimise f(x) within the bounds on x, subject to g_i(x) <= 0 or g_i(x) = 0 for each row i,

and its Lagrangian is ``factor * f(x) + sum_i dual_i * g_i(x)``. The g_i are the *residuals*.
The inputs of the graph are, in order: x, the Params that change, the factor and the duals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.derivatives import gradient
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.routes.grid.native.runtime import tape_runner
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.grid.pyomo.lookups import LOOK_UP, look_up_node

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
_OPERATORS = (
    (pyomo_expr.ProductExpression, op.MUL),
    (pyomo_expr.DivisionExpression, op.DIV),
    (pyomo_expr.PowExpression, op.POW),
    (pyomo_expr.EqualityExpression, op.EQUAL),
    (pyomo_expr.Expr_ifExpression, op.SELECT),
)


class _TapeFunction:
    """Some nodes of a graph, as a function of all its inputs."""

    def __init__(self, graph: Graph, outputs: Sequence[int], input_count: int) -> None:
        self._run = tape_runner()
        self._tape = write_tape(graph, outputs, range(input_count), [], [], Callbacks())
        # A tape writes the position of a scalar as its bitwise complement.
        self._outputs = np.array([~self._tape.operands[node] for node in outputs], dtype=np.int64)
        self._last_inputs = np.full(input_count, np.nan)

    def __call__(self, inputs: Floats) -> Floats:
        tape = self._tape
        if not np.array_equal(self._last_inputs, inputs):  # Solvers ask twice at each point.
            self._last_inputs[:] = inputs
            tape.scalars[: len(inputs)] = inputs
            self._run(tape.scalar_code, tape.scalars)
        return tape.scalars[self._outputs]


class NumericModel:
    """The functions f and g of a Pyomo model, with their first and second derivatives.

    The `constants` keep their present values, so a long table costs nothing at each solve.
    """

    def __init__(self, model: pyo.ConcreteModel, constants: Sequence[ParamData] = ()) -> None:
        self.variables = list(model.component_data_objects(pyo.Var))
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self.is_integer = np.array([v.is_integer() for v in self.variables], dtype=bool)
        self.is_equality = np.array([row.equality for row in self.constraints], dtype=bool)
        self._positions = {id(variable): j for j, variable in enumerate(self.variables)}
        self._positions |= {id(row): i for i, row in enumerate(self.constraints)}
        fixed = set(map(id, constants))
        parameters = (p for c in model.component_objects(pyo.Param) for p in c.values())
        self._parameters = [p for p in parameters if id(p) not in fixed]

        leaves = self.variables + self._parameters
        self._factor_input = len(leaves)
        self._inputs = np.zeros(len(leaves) + 1 + len(self.constraints))
        self._graph = graph = Graph(0)
        for index in range(len(self._inputs)):
            graph.add_input(varies=index < len(self.variables))
        self._nodes = {id(leaf): index for index, leaf in enumerate(leaves)}

        objective = next(model.component_data_objects(pyo.Objective, active=True))
        functions = [graph.scale(int(objective.sense), self._node(objective.expr))]
        for row in self.constraints:
            left, right = row.expr.args
            functions.append(graph.subtract(self._node(left), self._node(right)))
        self._bounds = self._compile(self._bound_nodes())
        self._values = self._compile(functions)
        #: For f and then each g_i, the node of its derivative in each variable that it uses.
        self._gradients = [gradient(graph, node) for node in functions]
        self._first = self._compile([node for row in self._gradients for node in row.values()])
        self._objective_columns = np.array(list(self._gradients[0]), dtype=np.int64)

    def positions(self, components: Sequence[VarData | ConstraintData]) -> Ints:
        """Return the columns of some variables, or the rows of some constraints."""
        return np.array([self._positions[id(c)] for c in components], dtype=np.int64)

    def read_parameters(self) -> None:
        """Take the current values of the model's Params."""
        values = [parameter.value for parameter in self._parameters]
        self._inputs[len(self.variables) : self._factor_input] = values

    def inputs_of(self, parameters: Sequence[ParamData]) -> Ints:
        """Return the places of some Params among the inputs."""
        return np.array([self._nodes[id(parameter)] for parameter in parameters], dtype=np.int64)

    def set_inputs(self, places: Ints, values: Floats) -> None:
        """Take other values for some Params, until they are next read from the model."""
        self._inputs[places] = values

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the variables' lower and upper bounds."""
        ends = self._bounds(self._inputs)
        return ends[0::2], ends[1::2]

    def values(self, x: Floats) -> tuple[float, Floats]:
        """Return the objective and the residuals."""
        values = self._values(self._inputs_at(x))
        return values[0], values[1:]

    def first_derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the objective's gradient, and the Jacobian's entries at `jacobian_structure`."""
        entries, count = self._first(self._inputs_at(x)), len(self._objective_columns)
        objective_gradient = np.zeros(len(x))
        objective_gradient[self._objective_columns] = entries[:count]
        return objective_gradient, entries[count:]

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        """Return the lower triangle of the Lagrangian's Hessian, at `hessian_structure`."""
        self._inputs[self._factor_input] = factor
        self._inputs[self._factor_input + 1 :] = duals
        return self._second(self._inputs_at(x))

    @cached_property
    def jacobian_structure(self) -> tuple[Ints, Ints]:
        """The rows and columns of the Jacobian's entries, in row order."""
        return _rows_and_columns([(i, j) for i, row in enumerate(self._gradients[1:]) for j in row])

    @cached_property
    def hessian_structure(self) -> tuple[Ints, Ints]:
        """The rows and columns of the Hessian's entries, in column order."""
        return _rows_and_columns(list(self._hessian_nodes))

    @cached_property
    def _hessian_nodes(self) -> dict[tuple[int, int], int]:
        """The node of each entry in the Hessian's lower triangle, by row and column."""
        graph = self._graph
        terms: dict[tuple[int, int], list[int]] = {}
        for weight, derivatives in enumerate(self._gradients, start=self._factor_input):
            for column, derivative in derivatives.items():
                for row, second_derivative in gradient(graph, derivative).items():
                    if row >= column:
                        term = graph.apply(op.GATE, weight, second_derivative)
                        terms.setdefault((column, row), []).append(term)
        return {
            (row, column): graph.combine(op.ADD, terms[column, row])
            for column, row in sorted(terms)
        }

    @cached_property
    def _second(self) -> _TapeFunction:
        return self._compile(list(self._hessian_nodes.values()))

    def _inputs_at(self, x: Floats) -> Floats:
        self._inputs[: len(self.variables)] = x
        return self._inputs

    def _compile(self, outputs: Sequence[int]) -> _TapeFunction:
        return _TapeFunction(self._graph, outputs, len(self._inputs))

    def _bound_nodes(self) -> list[int]:
        """Return the lower and then the upper bound of each variable in turn."""
        nodes = []
        for variable in self.variables:
            lower, upper = variable.lower, variable.upper
            nodes.append(self._node(-math.inf if lower is None else lower))
            nodes.append(self._node(math.inf if upper is None else upper))
        return nodes

    def _node(self, expression: pyomo_expr.NumericValue) -> int:
        """Return the node of a Pyomo expression. One that is shared is converted once."""
        if isinstance(expression, int | float):
            return self._graph.constant(expression)
        if id(expression) not in self._nodes:
            if not expression.is_expression_type():
                return self._graph.constant(expression.value)
            operands = [self._node(argument) for argument in expression.args]
            self._nodes[id(expression)] = self._operation(expression, operands)
        return self._nodes[id(expression)]

    def _operation(self, expression: pyomo_expr.NumericValue, operands: list[int]) -> int:
        graph, first = self._graph, operands[0]
        if expression.is_named_expression_type():
            return first
        if isinstance(expression, pyomo_expr.SumExpression | pyomo_expr.NPV_SumExpression):
            return graph.combine(op.ADD, operands)
        if isinstance(expression, pyomo_expr.NegationExpression):
            return graph.scale(-1, first)
        if isinstance(expression, pyomo_expr.PowExpression) and graph.value(operands[1]) in (2, 3):
            square = graph.apply(op.MUL, first, first)
            if int(expression.args[1]) == 2:
                return square
            return graph.apply(op.MUL, square, first)
        if isinstance(expression, pyomo_expr.InequalityExpression):
            return graph.apply(op.LESS if expression.strict else op.LESS_EQUAL, *operands)
        if isinstance(expression, pyomo_expr.UnaryFunctionExpression):
            if expression.getname() == LOOK_UP:
                return look_up_node(graph, expression, first)
            if expression.getname() == "atan":
                return graph.apply(op.ATAN2, first, graph.constant(1))
            return graph.apply(_FUNCTIONS[expression.getname()], first)
        for kind, code in _OPERATORS:
            if isinstance(expression, kind):
                return graph.apply(code, *operands)
        raise NotImplementedError(f"no numeric form for {type(expression).__name__}")


def _rows_and_columns(pairs: list[tuple[int, int]]) -> tuple[Ints, Ints]:
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return rows, columns
