"""Costs at the nodes of a mesh, and the ways in which a given value becomes a cost to go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats, edge_slack, largest
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.compiler.stops import has_stopped
from wdrc_dsl.errors import DataError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Value, ValueAtStage
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost

#: A given solution may fall short of the mesh by this share of its width, which is rounding.
_COVER_SLACK = 1e-9
#: A state is feasible if its margin is at most this. Margins are about in widths of the domain.
MARGIN_TOLERANCE = 1e-9
#: A step aims for at most this margin of the next state, which leaves the next step some room.
STEP_TOLERANCE = MARGIN_TOLERANCE / 4
#: Margins are cut off at this size on both sides of zero, since only those near zero matter.
LARGEST_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class TabulatedCost(CostToGo):
    """A cost at each node, interpolated between them."""

    mesh: Mesh
    costs: Floats

    def at(self, points: Floats) -> Floats:
        if points is self.mesh.points:
            return self.costs
        return self.mesh.interpolate(self.costs, points)

    @property
    def clips(self) -> bool:
        return not self.mesh.extrapolate

    @cached_property
    def expected(self) -> Floats:
        """The costs averaged over the next regime of the Markov states, by the current one."""
        return self.mesh.expected(self.costs)

    @cached_property
    def has_infinite(self) -> bool:
        """Whether some expected cost is infinite."""
        return bool(np.isinf(self.expected).any())

    @cached_property
    def magnitude(self) -> float:
        """The largest magnitude of a finite cost."""
        return largest(self.costs)


@dataclass(frozen=True, eq=False)
class StateLimits:
    """Constraints on the state alone at a time, as residuals without units."""

    problem: Problem
    residuals: tuple[sympy.Expr, ...]
    time: int

    def margins(self, points: Floats) -> Floats:
        """Return the largest residual at each point, within the range of margins."""
        if not self.residuals:
            return np.full(len(points), -LARGEST_MARGIN)
        lower = stage_lowering(self.problem, self.time)
        graph = lower.graph
        parts = [part for residual in self.residuals for part in conjuncts(graph, lower(residual))]
        worst = Function(graph, [graph.snapped(part) for part in parts])(points).max(axis=1)
        if self.problem.declared.stops:  # No constraint binds once the process has stopped.
            states = points[:, : len(self.problem.coordinates)]
            worst[has_stopped(self.problem, states, self.time)] = -np.inf
        return np.clip(np.nan_to_num(worst, nan=np.inf), -LARGEST_MARGIN, LARGEST_MARGIN)

    def hold(self, points: Floats) -> Bools:
        """Return whether each point keeps the constraints."""
        return self.margins(points) <= MARGIN_TOLERANCE


@dataclass(frozen=True, eq=False)
class RestrictedCost(TabulatedCost):
    """A cost that is infinite outside a feasible set, and interpolates `extension` inside it.

    A point is in the set if it keeps the `limits`, and the interpolated `margins` are not positive.
    The margins are None if they would exclude nothing.
    """

    extension: Floats
    margins: Floats | None
    limits: StateLimits

    @classmethod
    def of(
        cls, mesh: Mesh, extension: Floats, margins: Floats | None, limits: StateLimits
    ) -> RestrictedCost:
        """Return the cost, whose `costs` are infinite at the nodes outside the set."""
        inside = limits.hold(mesh.points)
        if margins is not None:
            inside &= margins <= MARGIN_TOLERANCE
        return cls(mesh, np.where(inside, extension, np.inf), extension, margins, limits)

    def at(self, points: Floats) -> Floats:
        if points is self.mesh.points:
            return self.costs
        inside = self.limits.hold(points) & (self.margins_at(points) <= MARGIN_TOLERANCE)
        return np.where(inside, self.unrestricted.at(points), np.inf)

    def margins_at(self, points: Floats) -> Floats:
        """Return the interpolated margins, which leave out the limits."""
        if self.margins is None:
            return np.full(len(points), -LARGEST_MARGIN)
        return replace(self.mesh, extrapolate=False).interpolate(self.margins, points)

    @property
    def unrestricted(self) -> TabulatedCost:
        """The extension, as a cost of its own."""
        return TabulatedCost(self.mesh, self.extension)


@dataclass(frozen=True, eq=False)
class GuardedCost(TabulatedCost):
    """A cost to go for a step in which each of the `disturbances` must lead to a margin <= 0.

    With `minimise`, the step's objective is the margin itself, and the costs play no part.
    """

    margins: Floats
    disturbances_by_set: tuple[Floats, ...]
    minimise: bool = False

    @property
    def disturbances(self) -> Floats:
        """The disturbances of a step, which has one ambiguity set."""
        [disturbances] = self.disturbances_by_set
        return disturbances

    def with_set(self, index: int) -> GuardedCost:
        return replace(self, disturbances_by_set=(self.disturbances_by_set[index],))

    @cached_property
    def worst_margins(self) -> Floats:
        """The largest margins over the next regimes that can occur, by the current one."""
        table = self.margins.reshape(-1, self.mesh.regimes)
        columns = [table[:, chances > 0].max(axis=1) for chances in self.mesh.transition]
        return np.column_stack(columns).ravel()


@dataclass(frozen=True, eq=False)
class StageTable:
    """One solved stage: costs and controls at the nodes, and the cost to go that they assume.

    A stationary stage may have an `average` cost. If it `is_total`, without a discount, its cost to
    go is discounted slightly, which makes the policy stop. Its `duration` is the number of stages,
    expected and discounted, over which the errors of one stage add up.
    """

    time: int
    cost: TabulatedCost
    controls: Floats
    cost_to_go: CostToGo
    average: float | None = None
    is_total: bool = False
    duration: float = 1.0


def cost_of_stage(problem: Problem, tables: Sequence[StageTable], stage: int) -> CostToGo:
    """Return the cost from a stage on. At the horizon that is the final value."""
    if problem.horizon is None:
        return tables[0].cost
    return tables[-1].cost_to_go if stage == len(tables) else tables[stage].cost


def as_cost_to_go(problem: Problem, mesh: Mesh, value: Value, time: int) -> CostToGo:
    """Return a given value at `time` as a cost: a solution on the mesh, an expression as it is."""
    if isinstance(value, ValueAtStage):
        require_cover(problem, mesh, value.answer.box, "value")
        extended = value.answer.extended_values(mesh.points, value.stage)
        if extended is None:
            return TabulatedCost(mesh, costs_at_nodes(problem, mesh, value, time))
        margins = np.maximum(extended.margins, extended.limits)
        margins[_stopped_only_there(problem, mesh, value, time)] = -LARGEST_MARGIN
        no_limits = StateLimits(problem, (), time)
        restricts = (margins > MARGIN_TOLERANCE).any()
        costs = costs_at_nodes(problem, mesh, value, time)
        return RestrictedCost.of(mesh, costs, margins if restricts else None, no_limits)
    return ExpressionCost.of_value(problem, value, time, None if mesh.extrapolate else mesh.box)


def costs_at_nodes(problem: Problem, mesh: Mesh, value: Value, time: int = 0) -> Floats:
    """Return a given value's costs at the nodes, also where a solution does not cover them.

    Where the problem has stopped, a table holds the cost of going on.
    """
    if not isinstance(value, ValueAtStage):
        return ExpressionCost.of_value(problem, value, 0, None).at(mesh.points)
    answer, stage = value.answer, value.stage
    extended = answer.extended_values(mesh.points, stage)
    values = answer.continuation_values(mesh.points, stage) if extended is None else extended.values
    costs = problem.sign * values
    stopped = _stopped_only_there(problem, mesh, value, time)
    if stopped.any():
        costs[stopped] = problem.sign * answer.values(mesh.points[stopped], stage)
    return costs


def _stopped_only_there(problem: Problem, mesh: Mesh, value: ValueAtStage, time: int) -> Bools:
    """Return the nodes at which a given solution has stopped, but the problem goes on."""
    stopped = value.answer.stopped(mesh.points, value.stage)
    return stopped & ~has_stopped(problem, mesh.points, time)


def require_cover(problem: Problem, mesh: Mesh, box: Floats, what: str) -> None:
    """Refuse a solution that is known on less than the mesh."""
    slack = edge_slack(mesh.box, _COVER_SLACK)
    uncovered = (mesh.box[0] < box[0] - slack) | (mesh.box[1] > box[1] + slack)
    if uncovered.any():
        axis = int(uncovered.argmax())
        raise DataError(
            f"the given {what} is known for '{problem.x[axis]}' in "
            f"({box[0, axis]:g}, {box[1, axis]:g}), which does not cover this domain "
            f"({mesh.box[0, axis]:g}, {mesh.box[1, axis]:g})."
        )
