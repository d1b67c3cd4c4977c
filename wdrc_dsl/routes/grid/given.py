"""A policy that the user gave, held to the model's bounds and constraints.

To break a control's bounds, or a constraint that uses no state, is a mistake in the policy. To
break another constraint makes the state infeasible under that policy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.feasibility import residuals
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Constraint, Problem, describe, integer_mask
from wdrc_dsl.routes.answer import Strategy
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StateLimits, require_cover
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.cost_to_go import CostToGo

#: A control counts as feasible if it is this share of its spread over the nodes from being so.
_SPREAD_SLACK = 1e-7
#: It may also be off by this share of its size, which is rounding.
_ROUNDING_SLACK = 1e-12
#: An integer control may be this far from an integer.
_INTEGER_SLACK = 1e-9


class GivenPolicy:
    """Gives a policy's controls at any points. `limits` are the constraints on the state alone."""

    def __init__(self, grid: Discretisation, policy: Policy, limits: StateLimits) -> None:
        self._grid, self._policy, self._limits = grid, policy, limits
        self._at_nodes: dict[int, Floats] = {}
        if isinstance(policy, Strategy):
            require_cover(grid.problem, grid.mesh, policy.box, "policy")

    @property
    def is_solution(self) -> bool:
        """Whether the policy is that of a solve."""
        return isinstance(self._policy, Strategy)

    def own_margins(self, points: Floats, time: int) -> Floats | None:
        """Return the margins of the solve that the policy came from, if it had any."""
        if not isinstance(self._policy, Strategy):
            return None
        extended = self._policy.extended_values(points, time)
        return None if extended is None else extended.margins

    def controls(self, points: Floats, time: int) -> Floats:
        """Return the controls, or raise at a mistake. They are NaN where a solution has none."""
        region = self._grid.stopping
        if region.covers_mesh(time):
            return np.zeros((len(points), len(self._grid.problem.u)))
        at_nodes, points = points is self._grid.mesh.points, region.stand_ins(points, time)
        if at_nodes:
            controls = self._node_controls(time).copy()
        else:
            controls = self._extended_controls(points, time).copy()
        problem = self._grid.problem
        stateless = [
            c for c in problem.constraints if not (c.robust or c.residual.has(*problem.coordinates))
        ]
        excluded = ~replace(self._limits, time=time).hold(points)
        wrong = self._breaks(stateless, points, controls, time)
        self._refuse(wrong & ~excluded, points, controls, time)
        controls[wrong] = np.nan
        return controls

    def without_violations(
        self, grid: Discretisation, points: Floats, controls: Floats, time: int
    ) -> Floats:
        """Return the controls, with NaN where they break a constraint of the grid's problem."""
        broken = breaks(grid, grid.problem, points, controls, self._spread(time), time)
        return np.where(broken[:, None], np.nan, controls)

    def controls_for_use(self, points: Floats, cost: CostToGo, time: int) -> Floats:
        """Return the controls. Where the cost is finite, they must keep the constraints."""
        problem = self._grid.problem
        controls = self._policy.controls(points, time)
        certain = [c for c in problem.constraints if not c.robust and c.residual.has(*problem.u)]
        wrong = self._breaks([], points, controls, time)
        wrong &= replace(self._limits, time=time).hold(points)
        if certain:
            wrong |= np.isfinite(cost.at(points)) & self._breaks(certain, points, controls, time)
        self._refuse(wrong, points, controls, time)
        return controls

    def _extended_controls(self, points: Floats, time: int) -> Floats:
        if isinstance(self._policy, Strategy):
            return self._policy.extended_controls(points, time)
        return self._policy.controls(points, time)

    def _node_controls(self, time: int) -> Floats:
        if time not in self._at_nodes:
            nodes = self._grid.stopping.stand_ins(self._grid.mesh.points, time)
            self._at_nodes = {time: self._extended_controls(nodes, time)}
        return self._at_nodes[time]

    def _spread(self, time: int) -> Floats:
        controls = self._node_controls(time)
        known = controls[np.isfinite(controls).all(axis=1)]
        return np.ptp(known, axis=0) if len(known) else np.zeros(controls.shape[1])

    def _breaks(
        self, constraints: Sequence[Constraint], points: Floats, controls: Floats, time: int
    ) -> Bools:
        """Return where controls break their bounds, their integrality or some constraints."""
        problem = replace(self._grid.problem, constraints=tuple(constraints))
        wrong = breaks(self._grid, problem, points, controls, self._spread(time), time)
        with np.errstate(invalid="ignore"):
            fractional = abs(controls - np.rint(controls)) > _INTEGER_SLACK
        wrong |= (fractional & integer_mask(problem.controls)).any(axis=1)
        if self.is_solution:  # A solution has no control where it is infeasible.
            wrong &= ~np.isnan(controls).any(axis=1)
        return wrong

    def _refuse(self, wrong: Bools, points: Floats, controls: Floats, time: int) -> None:
        if wrong.any():
            problem, row = self._grid.problem, int(wrong.argmax())
            raise ModelError(
                f"the policy is not feasible at {problem.where(points[row], time)}: it gives "
                f"{describe(problem.u, controls[row])}. Keep it within the controls' bounds and "
                "constraints, for example with sympy.Min and sympy.Max."
            )


def breaks(
    grid: Discretisation,
    problem: Problem,
    points: Floats,
    controls: Floats,
    spread: Floats,
    time: int,
) -> Bools:
    """Return where controls break a bound or constraint by more than a tiny move could mend."""
    points, lower = grid.stopping.stand_ins(points, time), stage_lowering(problem, time)
    found = residuals(problem, lower, grid.program.support)
    function = Function(lower.graph, [lower.graph.snapped(node) for node, _ in found])
    values = function(points, controls)
    broken = np.asarray(~(values <= 0).all(axis=1))
    points, suspect, values = points[broken], controls[broken], values[broken]
    slack = np.zeros_like(values)
    with np.errstate(invalid="ignore"):
        for column in range(len(problem.u)):
            moved = suspect.copy()
            moved[:, column] += _SPREAD_SLACK * spread[column]
            moved[:, column] += _ROUNDING_SLACK * np.abs(suspect[:, column])
            slack += np.nan_to_num(np.abs(function(points, moved) - values), posinf=0)
    broken[broken] = ~(values <= slack).all(axis=1)
    return broken | ~np.isfinite(controls).all(axis=1)
