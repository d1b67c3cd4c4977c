"""What a solution with a feasible set answers at points between the nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import warn
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.routes.answer import Distributions, ExtendedValues
from wdrc_dsl.routes.grid.boundary import beside
from wdrc_dsl.routes.grid.constraints import unit_free
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.given import GivenPolicy
from wdrc_dsl.routes.grid.margins import StageAtTime
from wdrc_dsl.routes.grid.stages import Stages
from wdrc_dsl.routes.grid.table import (
    LARGEST_MARGIN,
    MARGIN_TOLERANCE,
    GuardedCost,
    RestrictedCost,
    StageTable,
    StateLimits,
    TabulatedCost,
)
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.step import Effort, Sweep

#: Safest controls with an infinite cost are moved this share of the way to the cheapest ones.
_NUDGE = 1e-3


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

        def outcomes(points: Floats, controls: Floats, realised: Floats) -> Floats:
            result = function(points, controls, realised)
            finite = limits.hold(np.column_stack([points, controls, realised]))
            result[~finite, -1] = problem.sign * np.inf
            return result

        return outcomes

    def controls(self, table: StageTable, points: Floats, start: Floats, effort: Effort) -> Floats:
        """Return the best controls where the margins allow any, and else NaN. Limits are ignored.

        At the very edge of the set no control may lead back into it. The safest is then taken.
        """
        stage, controls = self._stage(table), np.full_like(start, np.nan)
        rows = np.arange(len(points))
        if isinstance(table.cost, RestrictedCost):
            rows = rows[table.cost.margins_at(points) <= MARGIN_TOLERANCE]
        sweep = stage.sweep(points[rows], start[rows], effort)
        failed = np.isinf(sweep.values)
        controls[rows[~failed]] = sweep.controls[~failed]
        rows = rows[failed]
        if len(rows) > 0 and self._has_edge:
            safest, broken = _safest(stage, points[rows])
            safest[broken] = np.nan
            sweep = stage.sweep(points[rows], safest, effort)
            controls[rows] = np.where(np.isinf(sweep.values)[:, None], safest, sweep.controls)
        return controls

    def controls_at_edge(self, table: StageTable, points: Floats) -> Floats:
        """Return the safest controls for paths that have slipped out of the set, or NaN."""
        mesh = self._grid.mesh
        if not self._has_edge:
            return np.full((len(points), table.controls.shape[1]), np.nan)
        controls, broken = _safest(self._stage(table), points)
        broken |= ~self._stages.constraints.limits(table.time).hold(points)
        broken |= ~beside(mesh, np.isfinite(table.cost.costs))[mesh.nearest(points)]
        if broken.any() and not np.isnan(controls).any():
            warn(
                "Some paths left the feasible set and may break constraints; they take the safest "
                "control. Refine the grid, start further inside, or allow for larger disturbances."
            )
        return controls

    @property
    def _has_edge(self) -> bool:
        """Whether the feasible set is approximate, and there is a search for safest controls."""
        return self._stages.constraints.interpolates and self._grid.backend == "native"

    def given_controls(self, table: StageTable, points: Floats) -> Floats:
        """Return the controls of the policy that was evaluated, or raise where it is infeasible."""
        return self._given.controls_for_use(points, table.cost, table.time)

    def worst_case(self, table: StageTable, points: Floats, controls: Floats) -> Distributions:
        """Return the adversary's best response, also to controls at the edge of the set."""
        stage = self._stage(table)
        if not self._grid.problem.r:
            return _follow(_unguarded(stage), points, controls).worst
        # The recourse keeps the next state in the feasible set, wherever it can.
        sweep = _follow(stage, points, controls)
        lost = np.isinf(sweep.values) & ~np.isnan(controls).any(axis=1)
        if not lost.any():
            return sweep.worst
        free = _follow(_unguarded(stage), points[lost], controls[lost]).worst
        rows = np.arange(len(points))
        rows[lost] = len(points) + np.arange(lost.sum())
        return Distributions.join([sweep.worst, free])[rows]

    def recourse(
        self,
        table: StageTable,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        effort: Effort,
    ) -> Floats:
        """Return the best recourse; or the safest, where none quite leads into the feasible set."""
        stage = self._stage(table)
        recourse = stage.stage.step.best_recourse(
            points, controls, disturbances, stage.cost_to_go, stage.time, effort
        )
        lost = np.isnan(recourse).any(axis=1)
        has_set = isinstance(table.cost, RestrictedCost) and table.cost.margins is not None
        if lost.any() and self._has_edge and (has_set or stage.next_margins is not None):
            recourse[lost] = _recourse_at_edge(
                stage, points[lost], controls[lost], disturbances[lost]
            )
        return recourse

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


def _safest(stage: StageAtTime, points: Floats) -> tuple[Floats, Bools]:
    """Return the safest controls, and where they break a constraint by more than rounding."""
    controls = stage.stage.safest_feasible(points, stage.next_margins, stage.time)
    absent = np.isnan(controls).any(axis=1)

    # The safest control may cost infinitely much, as consuming nothing does under log utility.
    free, rows = _unguarded(stage), np.flatnonzero(~absent)
    rows = rows[np.isinf(_follow(free, points[rows], controls[rows]).values)]
    cheapest = free.sweep(points[rows], None, Effort(0.0))
    continuous = ~integer_mask(stage.stage.problem.controls)
    controls[rows] += _NUDGE * continuous * (cheapest.controls - controls[rows])
    controls[rows[np.isinf(cheapest.values)]] = np.nan

    broken = np.zeros(len(points), dtype=bool)
    margins, controls[absent] = stage.margins(points[absent], None, rough=False)
    broken[absent] = margins > MARGIN_TOLERANCE
    return controls, broken


def _recourse_at_edge(
    stage: StageAtTime, points: Floats, controls: Floats, disturbances: Floats
) -> Floats:
    """Return the safest recourse if it leads to within a cell of the feasible set, and else NaN."""
    mesh, problem, margins = stage.stage.mesh, stage.stage.problem, stage.next_margins
    recourse = stage.stage.safest_recourse(points, controls, disturbances, margins, stage.time)
    if margins is None:
        return recourse
    dynamics = stage_function(problem, problem.dynamics, stage.time)
    following = points.copy()
    following[:, : len(problem.x)] = np.nan_to_num(
        dynamics(points, controls, disturbances, recourse)
    )
    is_near = beside(mesh, margins <= MARGIN_TOLERANCE)[mesh.nearest(following)]
    return np.where(is_near[:, None], recourse, np.nan)


def _unguarded(stage: StageAtTime) -> StageAtTime:
    """Return the stage with any next state allowed."""
    cost = stage.cost_to_go
    if isinstance(cost, GuardedCost):
        return replace(stage, cost_to_go=TabulatedCost(cost.mesh, cost.costs))
    return stage


def _follow(stage: StageAtTime, points: Floats, controls: Floats) -> Sweep:
    step = stage.stage.step
    return step.policy_operator(points, stage.cost_to_go, stage.time, controls, Effort(0.0))
