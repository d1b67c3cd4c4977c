"""The part of a Pyomo model that gives the loss at each of some disturbance points.

At the point w_j, with that point's own copy r_j of any recourse, the loss is

    certain(u) + uncertain(u, w_j, r_j) + discount * v(f(x, u, w_j, r_j)).

Here x is the state, u the controls, f the dynamics and v the cost to go. `certain` is the part of
the stage term that is the same at all points. Where a rule stops the process, v is left out.
A subclass makes an objective of these losses.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import sympy
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.problem import Block
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.constraints import add_constraints, add_recourse_constraints
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, Expression, degree
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, split_cost
from wdrc_dsl.routes.grid.pyomo.probe import Probe
from wdrc_dsl.routes.grid.pyomo.switches import is_fixed
from wdrc_dsl.routes.grid.pyomo.tables import ConvexTable, Envelope, SmoothTable
from wdrc_dsl.routes.grid.pyomo.translate import Context, Translator
from wdrc_dsl.routes.stage.program import StageProgram


class LossModel:
    """The user's names, the constraints and the cost to go, on `count` disturbance points.

    If the controls are `given`, they are Params like the states, and only the recourse is chosen.
    """

    def __init__(
        self,
        program: StageProgram,
        probe: Probe,
        formulation: Formulation,
        count: int,
        for_export: bool = False,
        given: bool = False,
    ) -> None:
        self._program, self._problem = program, program.problem
        problem, points = program.problem, range(count)
        self.builder = Builder(problem.name)
        chosen = problem.r if given else problem.u + problem.r
        self._context = Context(self.builder, frozenset(chosen), probe, for_export)
        self.model, self.kink_widths = self.builder.model, self._context.kink_widths
        self._formulation = formulation
        self._round_kinks = not (formulation.convex or for_export)

        # The user's names come first, so that it is never they that gain an underscore.
        self._symbols = self._add_symbols(given)
        self._disturbances = self._add_by_point(problem.disturbances, points, as_variables=False)
        self._recourse = self._add_by_point(problem.recourse, points, as_variables=True)
        if problem.horizon is not None:
            self._symbols[problem.time] = self.builder.add_parameter("t")
        self.controls: list[VarData] = [self._symbols[u] for u in problem.u]
        #: The recourse of each point in turn.
        self.recourse: list[VarData] = [r for copy in self._recourse for r in copy.values()]
        if not for_export:
            self._relax_fixed_integers(points)
        self._constants = [self._symbols[symbol] for symbol in problem.parameter_values]

        if not given:
            add_constraints(program, self._context, self._symbols)
        if problem.recourse:
            add_recourse_constraints(program, self._context, list(map(self._symbols_at, points)))
        self._table = self._add_table(points)
        self._centre: dict[int, ParamData] = {}  # The key is the control's column.
        self._certain, self._uncertain = self._split_cost(given)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the constraints are linear and the objective at most quadratic."""
        rows = self.model.component_data_objects(pyo.Constraint)
        return degree(self._objective.expr) <= 2 and all(degree(row.body) <= 1 for row in rows)

    def set_time(self, time: int) -> None:
        """Set the time, if the model has one."""
        if self._problem.horizon is not None:
            self._symbols[self._problem.time].set_value(float(time))

    def set_centre(self, controls: Floats) -> None:
        """Set the controls about which squares are expanded. Only rounding depends on them."""
        for column, parameter in self._centre.items():
            parameter.set_value(float(controls[column]))

    def wrong_sign(self) -> sympy.Expr | None:
        """Return a coefficient whose present sign makes an epigraph invalid, if there is one."""
        for coefficient, translated, sign in self._context.assumed_signs:
            value = pyo.value(translated, exception=False)
            if isinstance(value, int | float) and sign * value < 0:
                return coefficient
        return None

    def set_state(self, state: Floats, table: Floats | Envelope | None) -> None:
        """Set the state, and the tabulated cost to go."""
        for symbol, value in zip(self._problem.coordinates, state.tolist(), strict=True):
            self._symbols[symbol].set_value(value)
        if isinstance(self._table, ConvexTable):
            assert isinstance(table, Envelope)
            self._table.update(table)
        elif isinstance(self._table, SmoothTable):
            assert isinstance(table, np.ndarray)
            self._table.update(table)

    def _add_symbols(self, given: bool) -> dict[sympy.Symbol, ParamData | VarData]:
        """Add the states and parameters as Params, and the controls as Vars unless given."""
        problem, builder = self._problem, self.builder
        symbols: dict[sympy.Symbol, ParamData | VarData] = {}
        for block in problem.states + problem.chains + problem.parameters:
            symbols.update(zip(block.symbols, builder.add_parameter_block(block), strict=True))
        for symbol, value in problem.parameter_values.items():
            symbols[symbol].set_value(value)
        add_control = builder.add_parameter_block if given else builder.add_variable_block
        for block in problem.controls:
            symbols.update(zip(block.symbols, add_control(block), strict=True))
        return symbols

    def _add_by_point(
        self, blocks: tuple[Block, ...], points: range, as_variables: bool
    ) -> list[dict[sympy.Symbol, ParamData | VarData]]:
        """Add each block as a component indexed by point, and return each point's entries."""
        entries: list[dict[sympy.Symbol, ParamData | VarData]] = [{} for _ in points]
        for block in blocks:
            sets = points, *map(range, block.shape)
            if as_variables:
                domain = pyo.Integers if block.symbols[0].is_integer else pyo.Reals
                component = self.builder.add(block.name, pyo.Var(*sets, domain=domain))
            else:
                component = self.builder.add_parameter(block.name, *sets)
            for symbol, index in zip(block.symbols, np.ndindex(block.shape), strict=True):
                for point in points:
                    entries[point][symbol] = component[point, *index]
        return entries

    def _relax_fixed_integers(self, points: range) -> None:
        """Declare as continuous the integers that have one value, so that no solver branches."""
        for symbol in self._context.controls:
            if symbol.is_integer and is_fixed(self._problem, symbol):
                for point in points:
                    self._symbols_at(point)[symbol].domain = pyo.Reals

    def _symbols_at(self, point: int) -> dict[sympy.Symbol, ParamData | VarData]:
        return self._symbols | self._disturbances[point] | self._recourse[point]

    def _add_table(self, points: range) -> ConvexTable | SmoothTable | None:
        source = self._formulation.source
        if not isinstance(source, Mesh):
            return None
        if self._formulation.convex:
            return ConvexTable(self.builder, source, points)
        return SmoothTable(self.builder, source)

    def _split_cost(self, given: bool) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the certain and the uncertain cost, and add the centres that they use."""
        controls = () if given else self._problem.u
        centre = {control: sympy.Dummy(real=True) for control in controls}
        certain, uncertain = split_cost(self._program, self._formulation, centre)
        used = certain.free_symbols | uncertain.free_symbols
        for column, (control, symbol) in enumerate(centre.items()):
            if symbol in used:
                parameter = self.builder.add_parameter(f"centre_of_{control}", doc="any will do")
                self._symbols[symbol] = self._centre[column] = parameter
        return certain, uncertain

    def _certain_cost(self) -> Expression:
        translator = Translator(self._context, self._symbols, self._round_kinks)
        return translator.translate(self._certain, ABOVE)

    def _loss_at(self, point: int) -> Expression:
        """Return the loss at a point, without the certain cost."""
        translator = Translator(self._context, self._symbols_at(point), self._round_kinks)
        loss = translator.translate(self._uncertain, ABOVE)
        if self._table is not None:
            sense = self._formulation.state_sense
            next_states = [translator.translate(rule, sense) for rule in self._problem.dynamics]
            later = self._table.cost_at(point, next_states)
            if self._problem.continues:
                later = self._gated(later, translator)
            loss += self._problem.discount * later
        return loss

    def _gated(self, cost: Expression, translator: Translator) -> Expression:
        """Return a cost to go where the process goes on, and otherwise zero."""
        [continues] = self._problem.continues
        if continues.free_symbols:
            return translator.translate(continues) * cost
        return cost if continues == sympy.true else 0.0

    def _add_objective(self, cost: Expression) -> None:
        """Add a cost as the objective, in the user's sign."""
        sign = self._problem.sign
        objective = pyo.Objective(
            expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize
        )
        self._objective = self.builder.add("objective", objective)
