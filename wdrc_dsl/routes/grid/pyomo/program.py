"""The semi-infinite program of one Bellman step, on finitely many disturbance points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
import sympy

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler.feasibility import support_cases
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.form import Form, Terms
from wdrc_dsl.routes.grid.pyomo.tables import ConvexTable, Envelope, SmoothTable
from wdrc_dsl.routes.grid.pyomo.translate import Context, Translator, at_most, degree, equal


class Program:
    """A Pyomo model whose state, parameters, points and cost to go can all be changed.

    The points are numbered. Sample ``i`` may move to the points in row ``i`` of `lists`; the last
    `slots` points belong to whichever sample `set_slots` names. A program for `export` has no
    slots, keeps its kinks, and is not rescaled.
    """

    def __init__(
        self, terms: Terms, form: Form, lists: Ints, slots: int, export: bool = False
    ) -> None:
        self._problem = problem = terms.problem
        self._stage_program, self._builder = terms.stage_program, Builder(problem.name)
        builder, points = self._builder, range(int(lists.max()) + 1 + slots)
        self.model, self.definitions = builder.model, builder.definitions
        self._symbols: dict[sympy.Symbol, Any] = {}
        for block in problem.states + problem.chains + problem.parameters + problem.controls:
            entries = builder.block(block, variable=block in problem.controls)
            self._symbols |= zip(block.symbols, entries, strict=True)
        self._points = [self._point_entries(block, points) for block in problem.disturbances]
        if problem.horizon is not None:
            self._symbols[problem.time] = builder.parameter("t")
        self.controls = [self._symbols[u] for u in problem.u]
        self._unit: Any = 1 if export else builder.parameter("unit", doc="of cost")
        self._limit = None if export else builder.parameter("limit", doc="on open controls")
        self._context = Context(frozenset(problem.u), terms.probe, builder.envelope)
        self._add_constraints()

        kind = ConvexTable if form.convex else SmoothTable
        self._table = kind(builder, form.source, points) if isinstance(form.source, Mesh) else None
        rounded = not (form.convex or export)
        certain, uncertain = terms.split(form)
        losses = []
        for point in points:
            translate = Translator(self._context, self._symbols | self._point(point), rounded)
            loss = translate(uncertain, 1) / self._unit
            if self._table is not None:
                following = [translate(rule, form.trend) for rule in problem.dynamics]
                loss += problem.discount * self._table.at(point, following)
            losses.append(loss)
        cost = Translator(self._context, self._symbols, rounded)(certain, 1) / self._unit
        cost += self._add_worst_case(losses, lists, slots)
        sense = pyo.minimize if problem.sign > 0 else pyo.maximize
        self.objective = builder.add(
            "objective", pyo.Objective(expr=problem.sign * cost, sense=sense)
        )
        self.set_constants(0, 1.0, np.inf)

    @property
    def is_quadratic(self) -> bool:
        """Whether the constraints are linear and the objective at most quadratic."""
        rows = self.model.component_data_objects(pyo.Constraint)
        return degree(self.objective.expr) <= 2 and all(degree(row.body) <= 1 for row in rows)

    def set_constants(self, time: int, unit: float, limit: float) -> None:
        """Set the parameters and the time, the unit of cost, and the limit on open controls."""
        for symbol, value in self._problem.constants(time).items():
            if symbol in self._symbols:
                self._symbols[symbol].set_value(float(value))
        if self._limit is not None:
            self._unit.set_value(unit)
            self._limit.set_value(limit)

    def set_state(self, point: Floats, table: Floats | Envelope | None) -> None:
        """Set the state, and the cost to go in the unit of cost."""
        for symbol, value in zip(self._problem.coordinates, point.tolist(), strict=True):
            self._symbols[symbol].set_value(value)
        if self._table is not None:
            self._table.update(table)  # type: ignore[arg-type]

    def set_points(self, points: Floats, costs: Floats, first: int = 0) -> None:
        """Set the points from `first` on, and the transport costs in the order of `rows`."""
        for point, values in enumerate(points.tolist(), start=first):
            for entry, value in zip(self._point(point).values(), values, strict=True):
                entry.set_value(value)
        for entry, cost in zip(self._costs, costs.tolist(), strict=False):
            entry.set_value(cost)

    def set_owners(self, owners: Ints) -> None:
        """Say which sample each slot belongs to."""
        for slot, owner in enumerate(owners.tolist()):
            if self._owners[slot] != owner:
                self._owned[slot, self._owners[slot]], self._owned[slot, owner] = 0.0, 1.0
                self._owners[slot] = owner

    def _point_entries(self, block: Any, points: range) -> list[list[Any]]:
        values = self._builder.parameter(block.name, points, *map(range, block.shape))
        return [[values[(j, *index)] for index in np.ndindex(block.shape)] for j in points]

    def _point(self, point: int) -> dict[sympy.Symbol, Any]:
        entries = [entry for block in self._points for entry in block[point]]
        return dict(zip(self._problem.w, entries, strict=True))

    def _add_constraints(self) -> None:
        problem, translate = self._problem, Translator(self._context, self._symbols)
        rows = self._builder.add("constraints", pyo.ConstraintList())
        ranges = self._stage_program.control_ranges.T.tolist()
        for variable, ends, limits in zip(self.controls, problem.bounds, ranges, strict=True):
            for side, end, limit in zip((-1, 1), ends, limits, strict=True):
                bound = limit if np.isfinite(limit) else None
                if not end.free_symbols.isdisjoint(problem.u):
                    rows.add(at_most(*(variable, translate(end, -side))[::side]))
                elif not end.is_infinite:
                    bound = translate(end)
                elif bound is None and self._limit is not None:
                    bound = side * self._limit
                (variable.setub if side > 0 else variable.setlb)(bound)
        for constraint in problem.constraints:
            for case in support_cases(problem, constraint, self._stage_program.candidates.support):
                at_case = Translator(self._context, self._symbols | case)
                residual = at_case(constraint.residual, 0 if constraint.equality else 1)
                rows.add(equal(residual, 0) if constraint.equality else at_most(residual, 0))

    def _add_worst_case(self, losses: Sequence[Any], lists: Ints, slots: int) -> Any:
        """Add the epigraph of each sample's loss, and return their part of the objective."""
        builder, noise, samples = self._builder, self._problem.noise, range(len(lists))
        epigraph = builder.add("epigraph", pyo.Var(samples, doc="each sample's worst loss"))
        loss = builder.add("loss", pyo.Var(range(len(losses)), doc="at each disturbance point"))
        rows = builder.add("loss_rows", pyo.ConstraintList())
        for point, expression in enumerate(losses):
            builder.hold(rows, loss[point], expression)
        total = sum(float(weight) * epigraph[i] for i, weight in enumerate(noise.weights))
        self.multiplier, price, pairs = (
            None,
            0,
            [(i, j) for i in samples for j in lists[i].tolist()],
        )
        if noise.transports:
            size = self._problem.ambiguity._size()  # type: ignore[union-attr]
            size = Translator(self._context, self._symbols)(sympy.S(size))
            if noise.spends_budget:
                self.multiplier = price = builder.add("multiplier", pyo.Var(bounds=(0, None)))
                total += price * size**noise.p
            else:
                price = size / self._unit
        costs = builder.parameter("transport_cost", pairs, doc="by sample and point")
        self._costs = [costs[pair] for pair in pairs]
        rows = builder.add("worst_case", pyo.ConstraintList(doc="its duals are the transport plan"))
        self.rows = [
            builder.hold(rows, epigraph[i], loss[j] - price * costs[i, j]) for i, j in pairs
        ]
        self._owners = [0] * slots
        if slots:
            self._owned = builder.parameter("owned", range(slots), samples)
            costs = builder.parameter("slot_cost", range(slots))
            self._costs += costs.values()
            for slot in range(slots):
                self._owned[slot, 0] = 1.0
                owner = sum(self._owned[slot, i] * epigraph[i] for i in samples)
                gain = loss[len(losses) - slots + slot] - price * costs[slot]
                self.rows.append(rows.add(at_most(gain, owner)))
        return total
