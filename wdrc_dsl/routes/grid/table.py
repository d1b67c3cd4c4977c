"""Costs at the nodes of a mesh, and the ways in which a given value becomes a cost to go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Value, ValueAtStage
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost

#: A given solution may fall short of the mesh by this share of its width, which is rounding.
_COVER_SLACK = 1e-9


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


@dataclass(frozen=True, eq=False)
class StageTable:
    """One solved stage: costs and controls at the nodes, and the cost to go that they assume."""

    time: int
    cost: TabulatedCost
    controls: Floats
    cost_to_go: CostToGo


def cost_of_stage(problem: Problem, tables: Sequence[StageTable], stage: int) -> CostToGo:
    """Return the cost from a stage on. At the horizon that is the final value."""
    if problem.horizon is None:
        return tables[0].cost
    return tables[-1].cost_to_go if stage == len(tables) else tables[stage].cost


def as_cost_to_go(problem: Problem, mesh: Mesh, value: Value, time: int) -> CostToGo:
    """Return a given value at `time` as a cost: a solution on the mesh, an expression as it is."""
    if isinstance(value, ValueAtStage):
        require_cover(problem, mesh, value.answer.box, "value")
        return TabulatedCost(mesh, costs_at_nodes(problem, mesh, value))
    return ExpressionCost.of_value(problem, value, time, None if mesh.extrapolate else mesh.box)


def costs_at_nodes(problem: Problem, mesh: Mesh, value: Value) -> Floats:
    """Return a given value's costs at the nodes, also where a solution does not cover them."""
    if isinstance(value, ValueAtStage):
        return problem.sign * value.answer.values(mesh.points, value.stage)
    return ExpressionCost.of_value(problem, value, 0, None).at(mesh.points)


def require_cover(problem: Problem, mesh: Mesh, box: Floats, what: str) -> None:
    """Refuse a solution that is known on less than the mesh."""
    slack = _COVER_SLACK * np.ptp(mesh.box, axis=0)
    uncovered = (mesh.box[0] < box[0] - slack) | (mesh.box[1] > box[1] + slack)
    if uncovered.any():
        axis = int(uncovered.argmax())
        raise DataError(
            f"the given {what} is known for '{problem.x[axis]}' in "
            f"({box[0, axis]:g}, {box[1, axis]:g}), which does not cover this domain "
            f"({mesh.box[0, axis]:g}, {mesh.box[1, axis]:g})."
        )
