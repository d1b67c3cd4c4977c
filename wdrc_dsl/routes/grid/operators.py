"""The Bellman operator and a policy's operator, applied at all the nodes of a mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.feasibility import violations
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import describe, integer_mask
from wdrc_dsl.routes.answer import Policy, Strategy
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import TabulatedCost, require_cover
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.step import Effort, Start, Sweep

#: A given policy may break a constraint by this share of its largest control, or of 1.
_FEASIBILITY_SLACK = 1e-7
#: A given policy's integer control may be this far from an integer.
_INTEGER_SLACK = 1e-9


class Operators:
    """The operators of one solve. With a `policy`, the controls are that policy's, not the best."""

    def __init__(self, grid: Discretisation, policy: Policy | None) -> None:
        self.grid, self._problem, self._policy = grid, grid.problem, policy
        self._nodes = grid.mesh.points
        self.step = make_step(grid, neighbours=True)
        self._given_controls: dict[int, Floats] = {}

    def apply(self, cost_to_go: CostToGo, time: int, start: Start, effort: Effort) -> Sweep:
        """Apply the operator whose fixed point is sought: Bellman's, or the given policy's."""
        if self._policy is None:
            return self._minimise(cost_to_go, time, start, effort)
        if time not in self._given_controls:
            self._given_controls = {time: self._checked_controls(self._policy, time)}
        controls = self._given_controls[time]
        start = replace(start, controls=controls) if isinstance(start, Sweep) else controls
        return self.step.policy_operator(self._nodes, cost_to_go, time, start, effort)

    def keep_controls(self, costs: Floats, start: Start, effort: Effort) -> Sweep:
        """Apply the stationary operator of the controls in `start` to costs at the nodes."""
        cost_to_go = TabulatedCost(self.grid.mesh, costs)
        return self.step.policy_operator(self._nodes, cost_to_go, 0, start, effort)

    def _minimise(self, cost_to_go: CostToGo, time: int, start: Start, effort: Effort) -> Sweep:
        problem, nodes = self._problem, self._nodes
        sweep = self.step.bellman_operator(nodes, cost_to_go, time, start, effort)
        # An infinite value is final, so only a full search may declare one.
        if effort.rough and (np.isinf(sweep.values) & ~np.isinf(cost_to_go.at(nodes))).any():
            full = Effort(effort.accuracy)
            sweep = self.step.bellman_operator(nodes, cost_to_go, time, sweep, full)
        if sweep.infeasible.any() and not problem.has_robust_constraints:
            where = problem.where(nodes[sweep.infeasible.argmax()], time)
            if sweep.infeasible.sum() > 1:
                where += f" and {sweep.infeasible.sum() - 1} other nodes"
            raise ModelError(
                f"no feasible control ({', '.join(c.name for c in problem.controls)}) exists at "
                f"{where}. Check the bounds and constraints there, or shrink the domain."
            )
        return sweep

    def _checked_controls(self, policy: Policy, time: int) -> Floats:
        """Return the policy's controls at the nodes; NaN where it breaks a robust constraint."""
        problem, nodes = self._problem, self._nodes
        if isinstance(policy, Strategy):
            require_cover(problem, self.grid.mesh, policy.box, "policy")
        controls = policy.controls(nodes, time).copy()
        support = self.grid.program.candidates.support
        ordinary, robust = violations(problem, nodes, controls, support, time).T
        slack = _FEASIBILITY_SLACK * np.maximum(1, np.abs(controls).max(axis=1, initial=0))
        fractional = abs(controls - np.rint(controls)) > _INTEGER_SLACK
        wrong = ~(ordinary <= slack) | ~np.isfinite(controls).all(axis=1)
        wrong |= (fractional & integer_mask(problem.controls)).any(axis=1)
        if isinstance(policy, Strategy):  # a solution has no control where it is infeasible
            wrong &= ~np.isnan(controls).any(axis=1)
        if wrong.any():
            node = int(wrong.argmax())
            raise ModelError(
                f"the policy is not feasible at {problem.where(nodes[node], time)}: it gives "
                f"{describe(problem.u, controls[node])}. Keep it within the controls' bounds and "
                "constraints, for example with sympy.Min and sympy.Max."
            )
        controls[robust > slack] = np.nan
        return controls
