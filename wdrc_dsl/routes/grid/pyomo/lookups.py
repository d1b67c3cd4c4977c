"""Look-ups in tables, as Pyomo expressions.

An index that uses no control is known whenever the model is solved. Its look-up is then a function
of Params, and counts as a constant. An index that uses integer controls u is written as

    table[index(u)] = sum over k of z[k] * table[index(k)],    u = sum of z[k] * k,    sum of z = 1,

with a binary z[k] for each value k of those controls. This is linear in z.

A solver cannot work with NaN, even in a branch that is not taken. So here an index beyond the table
reads the nearest entry, and it is `require_entries` that reports such an index.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import sympy
from pyomo.core.expr import NPV_UnaryFunctionExpression

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import compile_function, stage_lowering
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.indices import find_bad_index
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.lookup import LookUp, has_look_ups
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.expressions import Expression
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

#: The name of a look-up among Pyomo's functions.
LOOK_UP = "look_up"
#: The most values of the controls that a look-up may choose from.
_MOST_BINARIES = 10_000
#: The most states and times at which a bound is evaluated, to find a control's range.
_MOST_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class _Entries:
    """A vector of Params and numbers, which Pyomo calls with an index."""

    entries: Sequence[Expression]

    def __call__(self, index: float) -> float:
        return pyo.value(self.entries[min(max(round(index), 0), len(self.entries) - 1)])

    @cached_property
    def table(self) -> op.TableValues:
        return op.TableValues("", np.array([pyo.value(entry) for entry in self.entries], float))


def look_up_node(graph: Graph, expression: NPV_UnaryFunctionExpression, index: int) -> int:
    """Return the node of a Pyomo look-up, given that of its index."""
    table = expression._fcn.table
    nearest = graph.apply(op.FLOOR, graph.apply(op.ADD, index, graph.constant(0.5)))
    raised = graph.apply(op.MAX, nearest, graph.constant(0))
    position = graph.apply(op.MIN, raised, graph.constant(len(table.values) - 1))
    return graph.apply(op.LOOKUP, position, function=table)


def require_entries(
    program: StageProgram, cost_to_go: CostToGo, time: int, points: Floats, controls: Floats | None
) -> None:
    """Raise if a look-up has no entry at some state, with these controls or else with any."""
    problem = program.problem
    final = [cost_to_go.expression] if isinstance(cost_to_go, ExpressionCost) else []
    if not has_look_ups([*problem.stage_parts, *final]):
        return
    lower = stage_lowering(problem, time)
    outputs = [lower(part) for part in problem.stage_parts]
    if isinstance(cost_to_go, ExpressionCost):
        outputs.append(cost_to_go.discounted_node(lower))
    symbols = problem.coordinates
    if controls is not None:
        symbols, points = symbols + problem.u, np.hstack([points, controls])
    disturbances = program.candidates.points
    for point in points:
        rows = np.hstack([np.tile(point, (len(disturbances), 1)), disturbances])
        known = dict(zip(map(lower, symbols + problem.w), rows.T, strict=True))
        bad = find_bad_index(lower.graph, outputs, known)
        if bad is not None:
            where = describe(symbols + problem.w, rows[bad.point])
            raise ModelError(
                bad.message(where if problem.horizon is None else f"{where}, t = {time}")
            )


class LookUps:
    """Translates the look-ups of one model, whose variables stand for the `chosen` symbols."""

    def __init__(self, program: StageProgram, builder: Builder, chosen: Set[sympy.Symbol]) -> None:
        self._program, self._builder = program, builder
        self._chosen = [s for s in program.problem.u + program.problem.r if s in chosen]
        self._entries: dict[sympy.Basic, _Entries] = {}
        self._binaries: dict[tuple[int, ...], list[tuple[Floats, Expression]]] = {}

    def translate(
        self, look_up: LookUp, translate: Callable[[sympy.Basic], Expression]
    ) -> Expression:
        """Return the Pyomo form of a look-up. `translate` gives that of its parts."""
        used = sympy.Tuple(*look_up.indices).free_symbols
        controls = tuple(control for control in self._chosen if control in used)
        if not controls:
            return self._fixed(look_up, translate)
        # Recourse has other variables at each point, so the symbols would not do as a key.
        key = tuple(id(translate(control)) for control in controls)
        if key not in self._binaries:
            self._binaries[key] = self._add_binaries(look_up, controls, translate)
        terms = []
        for values, is_chosen in self._binaries[key]:
            numbers = dict(zip(controls, map(sympy.Integer, values), strict=True))
            indices = [index.xreplace(numbers) for index in look_up.indices]
            terms.append(translate(LookUp(look_up.table, *indices)) * is_chosen)
        return sum(terms)

    def _fixed(self, look_up: LookUp, translate: Callable[[sympy.Basic], Expression]) -> Expression:
        table = look_up.table
        if table not in self._entries:
            self._entries[table] = _Entries([translate(entry) for entry in table.entries])
        indices = [translate(index) for index in look_up.indices]
        place = indices[0]
        if len(indices) == 2:
            rows, columns = table.shape
            row_start = _call(_Entries(range(0, rows * columns, columns)), indices[0])
            place = row_start + _call(_Entries(range(columns)), indices[1])
        return _call(self._entries[table], place)

    def _add_binaries(
        self,
        look_up: LookUp,
        controls: Sequence[sympy.Symbol],
        translate: Callable[[sympy.Basic], Expression],
    ) -> list[tuple[Floats, Expression]]:
        """Return each value of some controls, with a new variable that is 1 if they take it."""
        ranges = [self._range(control) for control in controls]
        count = math.prod(high - low + 1 for low, high in ranges)
        if not count <= _MOST_BINARIES:
            raise ModelError(
                f"Pyomo can look up {look_up} only if the controls in the index are integers with "
                f"at most {_MOST_BINARIES:,} values, and bounds without continuous variables. "
                "Use backend='native'."
            )
        values = product([np.arange(low, high + 1) for low, high in ranges])
        chosen = pyo.Var(range(len(values)), domain=pyo.Binary, initialize=0, doc="for a look-up")
        binaries = list(self._builder.add("chosen", chosen).values())
        rows = self._builder.add("chosen_rows", pyo.ConstraintList())
        rows.add(sum(binaries) == 1)
        for control, column in zip(controls, values.T.tolist(), strict=True):
            rows.add(
                translate(control) == sum(k * z for k, z in zip(column, binaries, strict=True))
            )
        return list(zip(values, binaries, strict=True))

    def _range(self, variable: sympy.Symbol) -> tuple[float, float]:
        """Return the least and greatest value of an integer control, or an infinite range."""
        problem = self._program.problem
        if not variable.is_integer:
            return -math.inf, math.inf
        column = (problem.u + problem.r).index(variable)
        low, high = (problem.bounds + problem.recourse_bounds)[column]
        ranges = self._program.control_ranges, self._program.late.control_ranges
        least, greatest = np.hstack(ranges)[:, column]
        if not low.is_infinite:
            least = self._values(low).min()
        if not high.is_infinite:
            greatest = self._values(high).max()
        return np.floor(least), np.ceil(greatest)

    def _values(self, bound: sympy.Expr) -> Floats:
        """Return all the values of a bound, or both infinities if they cannot be listed."""
        problem = self._program.problem
        ranges = dict(zip(problem.x, self._program.box.T, strict=True))
        ranges[problem.time] = 0, (problem.horizon or 1) - 1
        ranges |= zip(problem.w, self._program.candidates.support.T, strict=True)
        ranges |= {u: self._range(u) for u in problem.u + problem.r if u in bound.free_symbols}
        ranges = {symbol: ends for symbol, ends in ranges.items() if symbol in bound.free_symbols}
        count = math.prod(high - low + 1 for low, high in ranges.values())
        if not (all(symbol.is_integer for symbol in ranges) and count <= _MOST_POINTS):
            return np.array([-np.inf, np.inf])
        axes = {symbol: np.arange(low, high + 1) for symbol, (low, high) in ranges.items()}
        axes |= {chain.symbols[0]: chain.values for chain in problem.chains}
        function = compile_function([bound], list(axes), problem.parameter_values)
        return function(product(list(axes.values())))


def _call(entries: _Entries, index: Expression) -> Expression:
    return NPV_UnaryFunctionExpression((index,), LOOK_UP, entries)
