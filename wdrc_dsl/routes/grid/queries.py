"""What a solution with a feasible set answers at points between the nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import warn
from wdrc_dsl.routes.answer import Distributions, ExtendedValues, Policy
from wdrc_dsl.routes.grid.constraints import unit_free
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.given import GivenPolicy
from wdrc_dsl.routes.grid.margins import StageAtTime, beside
from wdrc_dsl.routes.grid.stages import Stages
from wdrc_dsl.routes.grid.table import (
    LARGEST_MARGIN,
    GuardedCost,
    RestrictedCost,
    StageTable,
    StateLimits,
    TabulatedCost,
)
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.step import Effort


class RestrictedQueries:
    """Solves stages again as the solve did. One thread at a time may use it."""

    def __init__(self, grid: Discretisation, policy: Policy | None) -> None:
        self._grid, self._policy = grid, policy
        self._stages = Stages(grid, neighbours=False)

    def costs(self, cost: CostToGo, points: Floats) -> Floats:
        """Return a stage's costs. Rounding does not break a terminal constraint."""
        if not isinstance(cost, ExpressionCost):
            return cost.at(points)
        finite, limits = self._stages.constraints.final_value(cost)
        return np.where(limits.hold(points), finite.at(points), np.inf)

    def extended(self, cost: CostToGo, points: Floats) -> ExtendedValues | None:
        """Return a stage's finite values with their margins, if it has both."""
        sign = self._grid.problem.sign
        if isinstance(cost, RestrictedCost):
            values = sign * cost.unrestricted.at(points)
            return ExtendedValues(values, cost.margins_at(points), cost.limits.margins(points))
        if not isinstance(cost, ExpressionCost):
            return None
        finite, limits = self._stages.constraints.final_value(cost)
        costs = finite.at(points)
        if np.isnan(costs).any():
            return None
        no_margins = np.full(len(points), -LARGEST_MARGIN)
        return ExtendedValues(sign * costs, no_margins, limits.margins(points))

    def outcomes(self, time: int) -> Callable[[Floats, Floats, Floats], Floats]:
        """Return the next states and the stage term, which rounding does not make infinite."""
        problem = self._grid.problem
        term, _ = self._stages.constraints.finite_term
        function = stage_function(problem, [*problem.dynamics, term], time)
        limits = StateLimits(problem, self._finite_where, time)

        def outcomes(points: Floats, controls: Floats, disturbances: Floats) -> Floats:
            result = function(points, controls, disturbances)
            finite = limits.hold(np.column_stack([points, controls, disturbances]))
            result[~finite, -1] = problem.sign * np.inf
            return result

        return outcomes

    def controls(self, table: StageTable, points: Floats, start: Floats, effort: Effort) -> Floats:
        """Return the best controls inside the feasible set, and NaN outside.

        At the very edge of the set no control may lead back into it. The safest is then taken.
        """
        stage, controls = self._stage(table), np.full_like(start, np.nan)
        rows = np.flatnonzero(np.isfinite(table.cost.at(points)))
        sweep = stage.sweep(points[rows], start[rows], effort)
        failed = np.isinf(sweep.values)
        controls[rows[~failed]] = sweep.controls[~failed]
        rows = rows[failed]
        if len(rows) > 0 and stage.next_margins is not None:
            safest = stage.stage.safest_feasible(points[rows], stage.next_margins, stage.time)
            sweep = stage.sweep(points[rows], safest, effort)
            controls[rows] = np.where(np.isinf(sweep.values)[:, None], safest, sweep.controls)
        return controls

    def controls_at_edge(self, table: StageTable, points: Floats) -> Floats:
        """Return the safest controls for paths that have slipped just outside the set, or NaN."""
        stage, mesh = self._stage(table), self._grid.mesh
        controls = np.full((len(points), table.controls.shape[1]), np.nan)
        if mesh.integer.all() or self._grid.backend != "native":
            return controls
        rows = np.flatnonzero(beside(mesh, np.isfinite(table.cost.costs))[mesh.nearest(points)])
        if stage.next_margins is not None:
            controls[rows] = stage.stage.safest_feasible(points[rows], stage.next_margins, stage.time)
        rows = rows[np.isnan(controls[rows]).any(axis=1)]
        _, controls[rows] = stage.margins(points[rows], None, rough=False)
        broken = len(rows) > 0 or not self._stages.constraints.limits(table.time).hold(points).all()
        if broken and not np.isnan(controls).any():
            warn(
                "Some paths broke a constraint at the edge of the approximate feasible set, and "
                "took the safest control there. Refine the grid, or start further inside."
            )
        return controls

    def given_controls(self, table: StageTable, points: Floats) -> Floats:
        """Return the controls of the policy that was evaluated, or raise where it is infeasible."""
        return self._given.controls_for_use(points, table.cost, table.time)

    def worst_case(self, table: StageTable, points: Floats, controls: Floats) -> Distributions:
        """Return the adversary's best response, also to controls at the edge of the set."""
        stage, cost = self._stages.before(table.cost_to_go, table.time)
        if isinstance(cost, GuardedCost):
            cost = TabulatedCost(cost.mesh, cost.costs)
        return stage.step.policy_operator(points, cost, table.time, controls, Effort(0.0)).worst

    @cached_property
    def _given(self) -> GivenPolicy:
        assert self._policy is not None
        return GivenPolicy(self._grid, self._policy, self._stages.constraints.limits(0))

    @cached_property
    def _finite_where(self) -> tuple[sympy.Expr, ...]:
        """The residuals that are not positive where the stage term is finite."""
        _, constraints = self._stages.constraints.finite_term
        return unit_free(constraints, self._stages.constraints.scales)

    def _stage(self, table: StageTable) -> StageAtTime:
        stage, cost = self._stages.before(table.cost_to_go, table.time)
        return StageAtTime(stage, table.time, cost, None)
