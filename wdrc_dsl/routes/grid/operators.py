"""The Bellman operator and a policy's operator, applied at all the nodes of a mesh.

A sweep is first tried at the nodes as they are. Only if some value is infinite is the feasible set
computed (see `margins`). From then on the nodes outside it get finite values (see `extension`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.feasibility import nested_intervals, residuals
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid import margins
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.extension import Sites, find_sites, linear_offsets
from wdrc_dsl.routes.grid.given import GivenPolicy
from wdrc_dsl.routes.grid.margins import FeasibleSet, StageAtTime
from wdrc_dsl.routes.grid.stages import Stages
from wdrc_dsl.routes.grid.table import MARGIN_TOLERANCE, RestrictedCost, StageTable, TabulatedCost
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.step import Effort, Findings, Start, Sweep

#: An integer this far outside its bounds still meets them.
_INTEGER_SLACK = 1e-9


class Operators:
    """The operators of one solve. With a `policy`, the controls are that policy's, not the best.

    A `stationary` solve keeps one feasible set for all its sweeps.
    """

    def __init__(self, grid: Discretisation, policy: Policy | None, stationary: bool) -> None:
        self.grid, self._problem, self._stationary = grid, grid.problem, stationary
        self.stages = Stages(grid, neighbours=True)
        self._policy = None
        if policy is not None:
            self._policy = GivenPolicy(grid, policy, self.stages.constraints.limits(0))
        self._given_controls: dict[int, Floats] = {}
        self._feasible: FeasibleSet | None = None
        self._sites: Sites | None = None
        self._offsets: Floats = np.zeros(grid.mesh.size)

    @property
    def points(self) -> Floats:
        """The points at which the last sweep computed the nodes' values."""
        return self.grid.mesh.points if self._sites is None else self._sites.points

    def apply(self, cost_to_go: CostToGo, time: int, start: Start, effort: Effort) -> Sweep:
        """Apply the operator whose fixed point is sought: Bellman's, or the given policy's."""
        if not self._stationary:
            self._feasible, self._sites = None, None
        stage = self._stage(cost_to_go, time)
        if self._sites is None:
            sweep = self._sweep_at_nodes(stage, start, effort)
            if not (self.stages.constraints.interpolates and np.isinf(sweep.values).any()):
                if not self._stationary:
                    self._set_offsets(stage, effort)
                return self._with_offsets(sweep)
            start = self._find_feasible_set(stage).controls
            stage = self._stage(cost_to_go, time)
        sweep = stage.sweep(self.points, start, effort)
        if not self._stationary:
            self._set_offsets(stage, effort)
        return self._with_offsets(sweep)

    def keep_controls(self, costs: Floats, start: Start, effort: Effort) -> Sweep:
        """Apply the stationary operator of the controls in `start` to costs at the nodes."""
        stage, cost_to_go = self.stages.before(TabulatedCost(self.grid.mesh, costs), 0)
        return self._with_offsets(
            stage.step.policy_operator(self.points, cost_to_go, 0, start, effort)
        )

    def extend_linearly(self, costs: Floats, effort: Effort) -> bool:
        """Set the offsets of a stationary solve from its costs. Return whether there are any."""
        if self._sites is not None or self.grid.stopping.exists:
            self._set_offsets(self._stage(TabulatedCost(self.grid.mesh, costs), 0), effort)
        return bool(self._offsets.any())

    def table(self, sweep: Sweep, time: int, cost_to_go: CostToGo | None) -> StageTable:
        """Return the last sweep as a solved stage. A stationary one is its own cost to go."""
        mesh, limits = self.grid.mesh, self.stages.constraints.limits(time)
        cost, controls = TabulatedCost(mesh, sweep.values), sweep.controls
        restated = any(stage.problem is not self._problem for stage in self.stages.used)
        restricted = self._feasible is not None or isinstance(cost_to_go, RestrictedCost)
        if restricted or restated or limits.residuals:
            node_margins = None if self._feasible is None else self._feasible.margins
            cost = RestrictedCost.of(mesh, sweep.values, node_margins, limits)
            outside = np.isinf(sweep.values)
            if node_margins is not None:
                outside |= node_margins > MARGIN_TOLERANCE
            controls = np.where(outside[:, None], np.nan, controls)
        return StageTable(time, cost, controls, cost if cost_to_go is None else cost_to_go)

    def findings(self) -> Findings:
        """Return what the back end has to add to the report."""
        return Findings.join([stage.step.findings() for stage in self.stages.used])

    def approximations(self) -> list[str]:
        """Return what the report must say of the stages' discretisation."""
        programs = [self.grid.program, *(stage.grid.program for stage in self.stages.used)]
        notes = (note for program in dict.fromkeys(programs) for note in program.approximations())
        return list(dict.fromkeys(notes))

    def warnings(self) -> list[str]:
        """Return what the user must know of how the feasible set was found."""
        if self._feasible is None or not self._feasible.unsettled:
            return []
        return [
            f"The feasible set was still shrinking after {self._feasible.unsettled} stages. The "
            "constraints may fail later than that, or a coarse grid may be blurring the set: "
            "compare it with a finer grid."
        ]

    def _stage(self, cost_to_go: CostToGo, time: int) -> StageAtTime:
        stage, cost = self.stages.before(cost_to_go, time)
        if self._stationary and self._feasible is not None and self._problem.discount > 0:
            assert isinstance(cost, TabulatedCost)
            cost = stage.guarded(cost.costs, self._feasible.margins)
        return StageAtTime(stage, time, cost, self._policy)

    def _find_feasible_set(self, stage: StageAtTime) -> Sites:
        if self._stationary and self._problem.discount > 0:
            self._feasible, stage = margins.for_ever(stage)
        else:
            self._feasible = margins.one_stage(stage)
        self._sites = find_sites(stage, self._feasible)
        return self._sites

    def _set_offsets(self, stage: StageAtTime, effort: Effort) -> None:
        """Continue the costs linearly beyond the feasible set, and into the stopping region."""

        def costs_at(points: Floats) -> Floats:
            policy, time, controls = self._policy, stage.time, None
            if policy is not None:
                given = policy.controls(points, time)
                controls = policy.without_violations(stage.stage.grid, points, given, time)
            return stage.sweep(points, controls, effort).values

        self._offsets = self.grid.stopping.offsets(stage.time, costs_at)
        if self._sites is not None:
            beyond_set = linear_offsets(stage, self._sites, effort)
            at_own_site = (self._sites.points == self.grid.mesh.points).all(axis=1)
            self._offsets = np.where(at_own_site, self._offsets, beyond_set)

    def _with_offsets(self, sweep: Sweep) -> Sweep:
        if self._sites is None and not self.grid.stopping.exists:
            return sweep
        return replace(sweep, values=sweep.values + self._offsets)

    def _sweep_at_nodes(self, stage: StageAtTime, start: Start, effort: Effort) -> Sweep:
        nodes, time = self.grid.mesh.points, stage.time
        if self._policy is not None:
            if time not in self._given_controls:
                given = self._policy.controls(nodes, time)
                kept = self._policy.without_violations(stage.stage.grid, nodes, given, time)
                self._given_controls = {time: kept}
            controls = self._given_controls[time]
            start = replace(start, controls=controls) if isinstance(start, Sweep) else controls
            return stage.sweep(nodes, start, effort)
        sweep = stage.sweep(nodes, start, effort)
        # An infinite value is final, so only a full search may declare one.
        if effort.rough and (np.isinf(sweep.values) & ~np.isinf(stage.cost_to_go.at(nodes))).any():
            sweep = self._search_in_full(stage, sweep, Effort(effort.accuracy))
        if sweep.infeasible.any():
            self._require_controls(stage, sweep.infeasible)
        return sweep

    def _search_in_full(self, stage: StageAtTime, rough: Sweep, effort: Effort) -> Sweep:
        """Repeat a rough sweep that found infinite values, as far as its results will be used."""
        nodes, rows = self.grid.mesh.points, np.isinf(rough.values)
        if self.stages.constraints.interpolates:
            checked = stage.sweep(nodes[rows], rough.controls[rows], effort)
            if np.isinf(checked.values).any():  # `apply` will sweep again, within the feasible set.
                infeasible = np.zeros(len(nodes), dtype=bool)
                infeasible[rows] = checked.infeasible
                return replace(rough, infeasible=infeasible)
        return stage.sweep(nodes, rough, effort)

    def _require_controls(self, stage: StageAtTime, infeasible: Bools) -> None:
        """Raise if the controls' own bounds are empty somewhere, or no node has a control."""
        problem, nodes, time = self._problem, self.grid.mesh.points, stage.time
        as_declared = stage.stage.problem is problem and stage.next_margins is None
        uses_disturbances = problem.has_robust_constraints or bool(problem.r)
        is_hopeless = infeasible.all() and as_declared and not uses_disturbances
        infeasible = infeasible & ~self.grid.stopping.holds(nodes, time)
        if not is_hopeless:
            allowed = self.stages.constraints.limits(time).hold(nodes)
            infeasible = infeasible & allowed & self._bounds_are_empty(time)
        if infeasible.any():
            where = problem.where(nodes[infeasible.argmax()], time)
            if infeasible.sum() > 1:
                where += f" and {infeasible.sum() - 1} other nodes"
            raise ModelError(
                f"no feasible control ({', '.join(c.name for c in problem.controls)}) exists at "
                f"{where}. Check the bounds and constraints there, or shrink the domain."
            )

    def _bounds_are_empty(self, time: int) -> Bools:
        """Return the nodes at which the bounds alone leave no control."""
        problem, program = replace(self._problem, constraints=()), self.grid.program
        lower = stage_lowering(problem, time)
        rows = [node for node, _ in residuals(problem, lower, program.support)]
        order = [problem.u[j] for j in program.order]
        first, *_ = nested_intervals(lower.graph, rows, [lower(symbol) for symbol in order])
        function = Function(lower.graph, [first.violation, first.lower, first.upper])
        violation, low, high = function(self.grid.mesh.points).T
        if order and order[0].is_integer:
            no_integer = np.ceil(low - _INTEGER_SLACK) > np.floor(high + _INTEGER_SLACK)
            return (violation > 0) | no_integer
        return violation > 0
