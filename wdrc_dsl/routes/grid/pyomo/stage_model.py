"""The stage program at one state, on finitely many disturbance points, as a Pyomo model.

With the samples s_i of weight q_i, and the points w_j that sample i may move to, the model is

    minimise    certain(u) + multiplier * radius**p + sum_i q_i * epigraph_i
    subject to  uncertain(u, w_j) + discount * v(f(x, u, w_j)) <= loss_j       (loss_rows)
                loss_j - multiplier * d(w_j, s_i)**p <= epigraph_i             (worst_case)
                the bounds and constraints on u, and multiplier >= 0.          (constraints)

Here x is the state, u the controls, f the dynamics, d the ground metric and v the cost to go.
`certain` and `uncertain` are the parts of the stage term without and with the disturbance. For a
penalty the multiplier is fixed at the penalty, and there is no radius. The duals of the
`worst_case` rows are the masses that move from s_i to w_j. See Yang, "Wasserstein distributionally
robust stochastic control: a data-driven approach", 2021.

Everything that changes between solves is a mutable Param. That includes the sample which a point
belongs to, for the points called *slots*, so that the exchange method needs no new rows:

    loss_j - multiplier * slot_cost_j <= sum_i owned_ji * epigraph_i,    with owned_ji 0 or 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
import sympy
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.constraints import add_constraints
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, Expression, at_most, degree
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, split_cost
from wdrc_dsl.routes.grid.pyomo.probe import Probe
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.tables import ConvexTable, Envelope, SmoothTable
from wdrc_dsl.routes.grid.pyomo.translate import Context, Translator
from wdrc_dsl.routes.stage.program import StageProgram


class StageModel:
    """A Pyomo model whose state, time, points and cost to go can all be changed.

    The points are numbered. Sample ``i`` may move to those in row ``i`` of `destinations`. After
    them come `slots` more points, each of which belongs to the sample that `set_owners` names.
    A model `for_export` has no slots, and keeps its kinks. Any other takes transport costs as a
    `Pool` has them, so that its budget or penalty is 1.
    """

    def __init__(
        self,
        program: StageProgram,
        probe: Probe,
        formulation: Formulation,
        destinations: Ints,
        slots: int = 0,
        for_export: bool = False,
    ) -> None:
        self._program, self._problem = program, program.problem
        self.builder = Builder(self._problem.name)
        self._context = Context(self.builder, frozenset(self._problem.u), probe, for_export)
        self.model, self.slots = self.builder.model, slots
        self.kink_widths = self._context.kink_widths
        self.multiplier: VarData | None = None
        #: The rows of the samples' own points, and then those of the slots.
        self.worst_case_rows: list[ConstraintData] = []
        self._transport_costs: list[ParamData] = []  # There is one for each of those rows.
        self._owners = [0] * slots

        # The user's names come first, so that it is never they that gain an underscore.
        points = range(int(destinations.max()) + 1 + slots)
        self._symbols = self._add_symbols()
        self._disturbances = self._add_disturbances(points)
        if self._problem.horizon is not None:
            self._symbols[self._problem.time] = self.builder.add_parameter("t")
        self.controls: list[VarData] = [self._symbols[u] for u in self._problem.u]
        self._centre: dict[int, ParamData] = {}  # The key is the control's column.

        add_constraints(program, self._context, self._symbols)
        self._table = self._add_table(formulation, points)
        round_kinks = not (formulation.convex or for_export)
        self._objective = self._add_objective(formulation, destinations, round_kinks)

    @property
    def roles(self) -> Roles:
        """The parts that a solver must know. The decisions are the controls and the multiplier."""
        decisions = self.controls if self.multiplier is None else [*self.controls, self.multiplier]
        constants = [self._symbols[symbol] for symbol in self._problem.parameter_values]
        return Roles(decisions, self.worst_case_rows, self.builder.definitions, constants)

    @property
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

    def set_points(self, points: Floats, transport_costs: Floats) -> None:
        """Set the disturbance points, and the transport costs in the order of `worst_case_rows`."""
        for entries, point in zip(self._disturbances, points.tolist(), strict=True):
            for entry, value in zip(entries.values(), point, strict=True):
                entry.set_value(value)
        for entry, cost in zip(self._transport_costs, transport_costs.tolist(), strict=True):
            entry.set_value(cost)

    def set_owners(self, owners: Ints) -> None:
        """Say which sample each slot belongs to."""
        for slot, owner in enumerate(owners.tolist()):
            if self._owners[slot] != owner:
                self._owned[slot, self._owners[slot]] = 0.0
                self._owned[slot, owner] = 1.0
                self._owners[slot] = owner

    def _add_symbols(self) -> dict[sympy.Symbol, ParamData | VarData]:
        """Add the states and parameters as Params, and the controls as Vars."""
        problem = self._problem
        symbols: dict[sympy.Symbol, ParamData | VarData] = {}
        for block in problem.states + problem.chains + problem.parameters:
            symbols.update(zip(block.symbols, self.builder.add_parameter_block(block), strict=True))
        for symbol, value in problem.parameter_values.items():
            symbols[symbol].set_value(value)
        for block in problem.controls:
            symbols.update(zip(block.symbols, self.builder.add_variable_block(block), strict=True))
        return symbols

    def _add_disturbances(self, points: range) -> list[dict[sympy.Symbol, ParamData]]:
        """Add each disturbance as a Param indexed by point, and return each point's entries."""
        entries: list[dict[sympy.Symbol, ParamData]] = [{} for _ in points]
        for block in self._problem.disturbances:
            parameter = self.builder.add_parameter(block.name, points, *map(range, block.shape))
            for symbol, index in zip(block.symbols, np.ndindex(block.shape), strict=True):
                for point in points:
                    entries[point][symbol] = parameter[point, *index]
        return entries

    def _add_table(
        self, formulation: Formulation, points: range
    ) -> ConvexTable | SmoothTable | None:
        if not isinstance(formulation.source, Mesh):
            return None
        if formulation.convex:
            return ConvexTable(self.builder, formulation.source, points)
        return SmoothTable(self.builder, formulation.source)

    def _add_objective(
        self, formulation: Formulation, destinations: Ints, round_kinks: bool
    ) -> pyo.Objective:
        """Add the objective in the user's sign, with the rows that define it."""
        problem = self._problem
        centre = {control: sympy.Dummy(real=True) for control in problem.u}
        certain, uncertain = split_cost(self._program, formulation, centre)
        used = certain.free_symbols | uncertain.free_symbols
        for column, (control, symbol) in enumerate(centre.items()):
            if symbol in used:
                parameter = self.builder.add_parameter(f"centre_of_{control}", doc="any will do")
                self._symbols[symbol] = self._centre[column] = parameter
        losses = []
        for point, disturbances in enumerate(self._disturbances):
            translator = Translator(self._context, self._symbols | disturbances, round_kinks)
            loss = translator.translate(uncertain, ABOVE)
            if self._table is not None:
                next_states = [
                    translator.translate(rule, formulation.state_sense) for rule in problem.dynamics
                ]
                loss += problem.discount * self._table.cost_at(point, next_states)
            losses.append(loss)
        translator = Translator(self._context, self._symbols, round_kinks)
        cost = translator.translate(certain, ABOVE)
        cost += self._add_worst_case(losses, destinations)
        sense = pyo.minimize if problem.sign > 0 else pyo.maximize
        return self.builder.add("objective", pyo.Objective(expr=problem.sign * cost, sense=sense))

    def _add_worst_case(self, losses: Sequence[Expression], destinations: Ints) -> Expression:
        """Add the epigraph of each sample's loss, and return the worst-case expected loss."""
        builder, noise, samples = self.builder, self._program.noise, range(len(destinations))
        epigraph = builder.add("epigraph", pyo.Var(samples, doc="each sample's worst loss"))
        loss = builder.add("loss", pyo.Var(range(len(losses)), doc="at each disturbance point"))
        loss_rows = builder.add("loss_rows", pyo.ConstraintList())
        for point, expression in enumerate(losses):
            builder.add_bound(loss_rows, loss[point], expression, ABOVE)

        expected = sum(float(weight) * epigraph[i] for i, weight in enumerate(noise.weights))
        price: Expression = 0
        if noise.spends_budget:
            self.multiplier = builder.add("multiplier", pyo.Var(bounds=(0, None)))
            price = self.multiplier
            expected += price * self._radius_or_penalty() ** noise.p
        elif noise.transports:
            price = self._radius_or_penalty()

        moves = [(i, j) for i in samples for j in destinations[i].tolist()]
        costs = builder.add_parameter("transport_cost", moves, doc="by sample and point")
        rows = builder.add("worst_case", pyo.ConstraintList(doc="its duals are the transport plan"))
        for i, j in moves:
            net_loss = loss[j] - price * costs[i, j]
            self.worst_case_rows.append(builder.add_bound(rows, epigraph[i], net_loss, ABOVE))
            self._transport_costs.append(costs[i, j])
        if self.slots > 0:
            self._add_slots(rows, epigraph, loss, price)
        return expected

    def _add_slots(
        self, rows: pyo.ConstraintList, epigraph: pyo.Var, loss: pyo.Var, price: Expression
    ) -> None:
        """Add the row of each slot. At first they all belong to sample 0."""
        slots, samples = range(self.slots), range(len(epigraph))
        self._owned = self.builder.add_parameter("owned", slots, samples)
        costs = self.builder.add_parameter("slot_cost", slots)
        first_point = len(loss) - self.slots
        for slot in slots:
            self._owned[slot, 0] = 1.0
            owners_epigraph = sum(self._owned[slot, i] * epigraph[i] for i in samples)
            net_loss = loss[first_point + slot] - price * costs[slot]
            self.worst_case_rows.append(rows.add(at_most(net_loss, owners_epigraph)))
            self._transport_costs.append(costs[slot])

    def _radius_or_penalty(self) -> Expression:
        """Return the radius or penalty as declared, so that it follows the parameters it uses."""
        if not self._context.for_export:
            return 1
        ambiguity = self._problem.ambiguity
        assert ambiguity is not None
        return Translator(self._context, self._symbols).translate(sympy.S(ambiguity._size()))
