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

With recourse this is the extensive form: each point w_j has its own copy r_j of the recourse, with
its bounds and constraints, and r_j enters that point's loss (Birge and Louveaux, "Introduction to
stochastic programming", 2011).

Everything that changes between solves is a mutable Param. That includes the sample which a point
belongs to, for the points called *slots*, so that the exchange method needs no new rows:

    loss_j - multiplier * slot_cost_j <= sum_i owned_ji * epigraph_i,    with owned_ji 0 or 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import pyomo.environ as pyo
import sympy
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.language.noise import CVaRNoise
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, Expression, at_most
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation
from wdrc_dsl.routes.grid.pyomo.loss_model import LossModel
from wdrc_dsl.routes.grid.pyomo.probe import Probe
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.translate import Translator
from wdrc_dsl.routes.stage.program import StageProgram


class StageModel(LossModel):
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
        count = int(destinations.max()) + 1 + slots
        super().__init__(program, probe, formulation, count, for_export=for_export)
        self.slots = slots
        self.multiplier: VarData | None = None
        #: The rows of the samples' own points, and then those of the slots.
        self.worst_case_rows: list[ConstraintData] = []
        self._transport_costs: list[ParamData] = []  # There is one for each of those rows.
        self._owners = [0] * slots

        losses = [self._loss_at(point) for point in range(count)]
        cost = self._certain_cost()
        if program.problem.recourse and not program.noise.transports:
            own_losses = [losses[point] for point in destinations[:, 0].tolist()]
            # In the objective, a quadratic cost of the recourse keeps this a quadratic program.
            cost += self._mean(own_losses) if program.noise.nominal else self._add_tail(own_losses)
        else:
            cost += self._add_worst_case(losses, destinations)
        self._add_objective(cost)

    @property
    def roles(self) -> Roles:
        """The parts that a solver must know.

        The decisions are the controls, the recourse of each point in turn, and the multiplier.
        """
        decisions = [*self.controls, *self.recourse]
        if self.multiplier is not None:
            decisions.append(self.multiplier)
        return Roles(decisions, self.worst_case_rows, self.builder.definitions, self._constants)

    def set_points(self, points: Floats, transport_costs: Floats) -> None:
        """Set the disturbance points, and the transport costs in the order of `worst_case_rows`."""
        for entries, point in zip(self._disturbances, points.tolist(), strict=True):
            for entry, value in zip(entries.values(), point, strict=True):
                entry.set_value(value)
        if self.worst_case_rows:
            for entry, cost in zip(self._transport_costs, transport_costs.tolist(), strict=True):
                entry.set_value(cost)

    def set_owners(self, owners: Ints) -> None:
        """Say which sample each slot belongs to."""
        for slot, owner in enumerate(owners.tolist()):
            if self._owners[slot] != owner:
                self._owned[slot, self._owners[slot]] = 0.0
                self._owned[slot, owner] = 1.0
                self._owners[slot] = owner

    def _mean(self, values: Sequence[Expression]) -> Expression:
        weights = self._program.noise.weights.tolist()
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    def _add_tail(self, losses: Sequence[Expression]) -> Expression:
        """Return the worst case of the samples' losses under a set of `tails`."""
        builder, noise = self.builder, self._program.noise
        size = self._declared_size() if self._context.for_export else noise.size
        if not isinstance(noise, CVaRNoise) and noise.size >= 1:
            return builder.bound_of(losses, ABOVE, 1.0)
        threshold = builder.add("threshold", pyo.Var(doc="the loss at which the tail begins"))
        excesses = [builder.bound_of([loss - threshold, 0], ABOVE, 1.0) for loss in losses]
        excess = self._mean(excesses)
        if isinstance(noise, CVaRNoise):
            return threshold + excess / size
        return size * builder.bound_of(losses, ABOVE, 1.0) + (1 - size) * threshold + excess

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
        return self._declared_size() if self._context.for_export else 1

    def _declared_size(self) -> Expression:
        """Return the size of the set as declared, so that it follows the parameters it uses."""
        ambiguity = self._problem.ambiguity
        assert ambiguity is not None
        return Translator(self._context, self._symbols).translate(sympy.S(ambiguity._size()))
