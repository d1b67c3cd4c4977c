"""NumPy views of one stage, with which the back end checks and repairs a solver's answers."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.feasibility import conjuncts, residuals
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram


class StageEvaluator:
    """One stage of a discretised problem."""

    def __init__(self, stage_program: StageProgram, cost_to_go: CostToGo, time: int) -> None:
        self._stage_program, self._problem = stage_program, stage_program.problem
        self._lower = lower = stage_lowering(stage_program.problem, time)
        graph, problem = lower.graph, stage_program.problem
        cost = graph.scale(problem.sign, lower(problem.stage_term))
        #: The cost to go, if it is a table.
        self.table = cost_to_go if isinstance(cost_to_go, TabulatedCost) else None
        if isinstance(cost_to_go, ExpressionCost):
            cost = graph.apply(op.ADD, cost, cost_to_go.discounted_node(lower))
        self._cost = cost
        self._outcome = Function(graph, [cost, *map(lower, problem.dynamics)])
        self._levels = [
            Function(graph, [v.lower, v.upper, v.violation]) for v in stage_program.levels(lower)
        ]

    def table_at(self, point: Floats) -> Floats | None:
        """Return the expected cost to go at the nodes, in the point's regime."""
        if self.table is None:
            return None
        mesh = self.table.mesh
        return self.table.expected[mesh.regime(point[None])[0] :: mesh.regimes]

    def losses(self, point: Floats, controls: Floats, disturbances: Floats) -> Floats:
        """Return the stage cost plus the discounted cost to go, at each disturbance."""
        outcome = self._outcome(point, controls, disturbances)
        if self.table is None:
            return outcome[:, 0]
        regime = np.tile(point[len(self._problem.x) :], (len(outcome), 1))
        future = self.table.mesh.interpolate(
            self.table.expected, np.hstack([outcome[:, 1:], regime])
        )
        return outcome[:, 0] + self._problem.discount * future

    def project(self, points: Floats, controls: Floats) -> tuple[Floats, Floats, Bools]:
        """Move controls into their nested intervals; NaN goes to the middle.

        Also return what violation is left, and whether those controls are the only feasible ones.
        """
        controls, left = controls.copy(), np.zeros(len(points))
        single = np.ones(len(points), dtype=bool)
        for level, column in zip(self._levels, self._stage_program.order, strict=False):
            low, high, violation = level(points, np.nan_to_num(controls)).T
            with np.errstate(invalid="ignore"):
                middle = np.where(
                    np.isfinite(high - low), (low + high) / 2, np.clip(0, low + 1, high - 1)
                )
            value = np.where(np.isnan(controls[:, column]), middle, controls[:, column])
            value = np.minimum(np.maximum(value, low), high)
            controls[:, column] = np.rint(value) if self._problem.u[column].is_integer else value
            left, single = np.maximum(left, violation), single & (low == high)
        left = np.maximum(left, self._levels[-1](points, controls)[:, 2])
        return controls, left, single & (left == 0)

    def stays_inside(self, points: Floats, side: int) -> Bools:
        """Return where the next state provably cannot pass one side of the domain."""
        graph, inside = self._lower.graph, np.ones(len(points), dtype=bool)
        for rule, end in zip(self._problem.dynamics, self._stage_program.box[side], strict=True):
            excess = graph.subtract(self._lower(rule), graph.constant(end))
            for part in conjuncts(graph, excess, 2 * side - 1):
                slack = 1e-9 * np.ptp(self._stage_program.box, axis=0).min()
                inside &= self._largest(part, points) <= slack
        return inside

    def is_convex_in_w(self, trend: int) -> bool:
        """Return whether the loss is provably convex in one disturbance, given a convex table."""
        graph, parts = self._lower.graph, list(conjuncts(self._lower.graph, self._cost))
        for rule in map(self._lower, self._problem.dynamics if self.table is not None else ()):
            parts += conjuncts(graph, rule, trend) if trend else [rule]
        return all(graph.affine(part, self._lower(self._problem.w[0])) for part in parts)

    def _is_affine(self, node: int) -> bool:
        graph, controls = self._lower.graph, [self._lower(u) for u in self._problem.u]
        parts = [graph.affine(node, control) for control in controls]
        chosen = sum(1 << control for control in controls)
        return all(part and not graph.uses[part[0]] & chosen for part in parts)

    @cached_property
    def _affine_rows(self) -> Function:
        rows = [
            node
            for node, _ in residuals(
                self._problem, self._lower, self._stage_program.candidates.support
            )
        ]
        parts = [part for node in rows for part in conjuncts(self._lower.graph, node)]
        return Function(self._lower.graph, list(filter(self._is_affine, parts)))

    def _largest(self, node: int, points: Floats) -> Floats:
        """Bound a node over all candidate points and feasible controls, by one LP a state.

        Measured from its lower bound a control is not negative, so its largest slope over the
        disturbances gives a bound. Dropping the constraints that are not affine keeps it one.
        """
        if not self._is_affine(node):
            return np.full(len(points), np.inf)
        graph, count = self._lower.graph, len(self._problem.u)
        ends = [low for low, _ in self._problem.bounds]
        floors = [-np.inf if low.has(*self._problem.u) else low for low in ends]
        nodes = [graph.constant(f) if isinstance(f, float) else self._lower(f) for f in floors]
        found = np.full(len(points), np.inf)
        for index, (point, floor) in enumerate(
            zip(points, Function(graph, nodes)(points), strict=True)
        ):
            probes = np.where(np.isfinite(floor), floor, 0) + np.eye(count + 1, count, -1)
            values = Function(graph, [node])(
                point, probes[:, None], self._stage_program.candidates.points
            )[..., 0]
            slopes, rows = values[1:] - values[0], self._affine_rows(point, probes)
            if (
                not np.isfinite(values).all()
                or (np.ptp(slopes, axis=1) > 1e-12)[np.isinf(floor)].any()
            ):
                continue
            if not count:
                found[index] = values.max()
                continue
            result = scipy.optimize.linprog(
                -slopes.max(axis=1), (rows[1:] - rows[0]).T, -rows[0], bounds=(None, None)
            )
            found[index] = values[0].max() - result.fun if result.success else np.inf
        return found
