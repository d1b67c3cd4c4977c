"""One stage evaluated with NumPy, with which the back end checks and repairs a solver's answers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.pyomo.containment import Containment
from wdrc_dsl.routes.grid.pyomo.expressions import EXACT, Sense
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram


class Projection(NamedTuple):
    """Controls at S states, moved into their intervals.

    `violations` says by how much they still break a constraint. Where they are `forced`, no other
    controls are feasible.
    """

    controls: Floats
    violations: Floats
    forced: Bools


class StageEvaluator:
    """A stage program at one time, against one cost to go."""

    def __init__(self, program: StageProgram, cost_to_go: CostToGo, time: int) -> None:
        self.program, self.cost_to_go, self.time = program, cost_to_go, time
        #: The cost to go, if it is a table.
        self.tabulated = cost_to_go if isinstance(cost_to_go, TabulatedCost) else None
        self._problem = problem = program.problem
        self._lower = lower = stage_lowering(problem, time)
        graph = lower.graph
        #: The node of the stage term, plus the discounted cost to go if that is an expression.
        self._cost = graph.scale(problem.sign, lower(problem.stage_term))
        if isinstance(cost_to_go, ExpressionCost):
            self._cost = graph.apply(op.ADD, self._cost, cost_to_go.discounted_node(lower))
        self._continues = Function(graph, [lower(condition) for condition in problem.continues])
        self._cost_and_next_states = Function(graph, [self._cost, *map(lower, problem.dynamics)])
        *levels, last = program.levels(lower)
        self._intervals = [Function(graph, [v.lower, v.upper, v.violation]) for v in levels]
        self._violation = Function(graph, [last.violation])
        self.containment = Containment(program, lower)

    def table_at(self, state: Floats) -> Floats | None:
        """Return the expected cost to go at the nodes in a state's regime, if it is a table."""
        if self.tabulated is None:
            return None
        mesh = self.tabulated.mesh
        regime = mesh.regime(state[None])[0]
        return self.tabulated.expected[regime :: mesh.regimes]

    def losses(self, state: Floats, controls: Floats, disturbances: Floats) -> Floats:
        """Return the stage term plus the discounted cost to go. The leading axes broadcast.

        If there is recourse, it follows the disturbances on their last axis.
        """
        outputs = self._cost_and_next_states(state, controls, disturbances)
        costs, next_states = outputs[..., 0], outputs[..., 1:]
        if self.tabulated is None:
            return costs
        regime = state[..., len(self._problem.x) :]
        regime = np.broadcast_to(regime, (*costs.shape, regime.shape[-1]))
        points = np.concatenate([next_states, regime], axis=-1).reshape(costs.size, -1)
        is_defined, later_costs = ~np.isnan(points).any(axis=1), np.full(len(points), np.nan)
        mesh, expected = self.tabulated.mesh, self.tabulated.expected
        if is_defined.any():
            later_costs[is_defined] = mesh.interpolate(expected, points[is_defined])
        later: Floats = later_costs.reshape(costs.shape)
        if self._problem.continues:
            continues = self._continues(state, controls, disturbances)[..., 0]
            later = np.where(continues != 0, later, 0.0)
        return costs + self._problem.discount * later

    def values(self, expressions: Sequence[sympy.Expr], *arguments: Floats) -> Floats:
        """Return some expressions at a state, controls and disturbances, on a last axis."""
        return Function(self._lower.graph, [*map(self._lower, expressions)])(*arguments)

    def intervals(self, state: Floats, controls: Floats) -> Floats:
        """Return the (2, m) ends of each control's interval, given the controls before it."""
        ends = np.zeros((2, len(controls)))
        for interval, column in zip(self._intervals, self.program.order, strict=True):
            ends[:, column] = interval(state, controls)[:2]
        return ends

    def project(self, states: Floats, controls: Floats | None) -> Projection:
        """Move controls into their nested intervals. Missing or NaN ones go to the middle."""
        if controls is None:
            controls = np.full((len(states), len(self._problem.u)), np.nan)
        controls = controls.copy()
        violations, forced = np.zeros(len(states)), np.ones(len(states), dtype=bool)
        for interval, column in zip(self._intervals, self.program.order, strict=True):
            low, high, violation = interval(states, np.nan_to_num(controls)).T
            given = controls[:, column]
            value = np.where(np.isnan(given), middle(low, high), given)
            value = np.minimum(np.maximum(value, low), high)
            if self._problem.u[column].is_integer:
                value = np.rint(value)
            controls[:, column] = value
            violations = np.maximum(violations, violation)
            forced &= low == high
        violations = np.maximum(violations, self._violation(states, controls)[:, 0])
        return Projection(controls, violations, forced & (violations == 0))

    def is_convex_in_disturbance(self, state_sense: Sense) -> bool:
        """Return whether the loss is provably convex in a scalar disturbance.

        A table is taken to be convex, and monotone as `state_sense` says.
        """
        graph, gate = self._lower.graph, self._problem.gate
        if gate is not None and gate.uses(self._problem.w):
            return False
        pieces = list(conjuncts(graph, self._cost))
        if self.tabulated is not None:
            for rule in map(self._lower, self._problem.dynamics):
                if state_sense == EXACT:
                    pieces.append(rule)
                else:
                    pieces.extend(conjuncts(graph, rule, state_sense))
        disturbance = self._lower(self._problem.w[0])
        return all(graph.affine(piece, disturbance) is not None for piece in pieces)


def finite_evaluator(program: StageProgram, cost_to_go: CostToGo, time: int) -> StageEvaluator:
    """Return the evaluator for a step, after checking that a table has no infinite value."""
    evaluator = StageEvaluator(program, cost_to_go, time)
    if evaluator.tabulated is not None and not np.isfinite(evaluator.tabulated.expected).all():
        raise SolveError(
            "the Pyomo back end cannot interpolate infinite values. Use backend='native'."
        )
    return evaluator


def middle(low: Floats, high: Floats) -> Floats:
    """Return each interval's midpoint, or if it is open, the point nearest 0 that is 1 inside."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(high - low), (low + high) / 2, np.clip(0, low + 1, high - 1))
