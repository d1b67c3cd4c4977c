"""The native Bellman step of a stage with recourse: one search inside another.

The early step searches the controls and finds the worst case. For each disturbance point, its
kernels run the search of the late step on that step's workspace; see `kernels.recourse`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import WdrcError
from wdrc_dsl.language.problem import Problem, flatten
from wdrc_dsl.routes.grid.native.allocation import allocate_recourse
from wdrc_dsl.routes.grid.native.given_recourse import GivenRecourse
from wdrc_dsl.routes.grid.native.kernels import inputs
from wdrc_dsl.routes.grid.native.kernels.recourse import solve_with_recourse
from wdrc_dsl.routes.grid.native.kernels.workspace import FAULT_IN_RECOURSE, Fault, Job, Workspace
from wdrc_dsl.routes.grid.native.runtime import entry_point, link
from wdrc_dsl.routes.grid.native.step import NativeStep, Solver, StageInputs
from wdrc_dsl.routes.grid.table import GuardedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.recourse import split_stage
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Start, Sweep

#: The recourse is found to this share of the accuracy of the controls, whose search sees its error.
_LATE_ACCURACY = 0.05


def native_step(program: StageProgram, neighbours: bool = False) -> BellmanStep:
    """Return the native step of a program, with or without recourse."""
    if program.problem.r:
        return NativeRecourseStep(program, neighbours)
    return NativeStep(program, neighbours)


class NativeRecourseStep(BellmanStep):
    """Searches the controls, and the recourse too unless the program has a policy for it."""

    def __init__(self, program: StageProgram, neighbours: bool = False) -> None:
        super().__init__(program, neighbours)
        self._steps: dict[bool, _EarlyStep] = {}  # The key says whether it minimises a margin.

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._step(cost_to_go).bellman_operator(points, cost_to_go, time, start, effort)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._step(cost_to_go).policy_operator(points, cost_to_go, time, start, effort)

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        observed = np.hstack([points, controls, disturbances])
        recourse = np.full((len(points), len(self.program.problem.r)), np.nan)
        known = np.isfinite(observed).all(axis=1)
        if known.any():
            step = self._step(cost_to_go)
            recourse[known] = step.recourse_at(observed[known], cost_to_go, time, effort)
        return recourse

    def _step(self, cost_to_go: CostToGo) -> _EarlyStep:
        for_margin = _is_margin(cost_to_go)
        if for_margin not in self._steps:
            self._steps[for_margin] = step = _EarlyStep(self, for_margin)
            step.tick = lambda share: self.tick(share)
        return self._steps[for_margin]


class _EarlyStep(NativeStep):
    """The step of the early problem, whose losses are the values of the late one."""

    def __init__(self, whole: BellmanStep, for_margin: bool) -> None:
        program = whole.program
        # A margin is a maximum and not a sum, so the late problem takes all of it.
        early, late = split_stage(program.problem, all_late=for_margin)
        super().__init__(program.restated(early), whole.neighbours)
        self._whole = whole
        self._given: GivenRecourse | None = None
        if program.recourse_policy is not None:
            self._given = GivenRecourse(program.problem, program.recourse_policy)
            late = replace(late, constraints=())  # The policy's recourse has been held to them.
        self._late = NativeStep(program.with_late_problem(late), callbacks=self._callbacks)

        # These belong to the sweep that is under way.
        self._time, self._late_effort = 0, Effort(0.0)
        self._late_cost: CostToGo
        self._late_workspace: Callable[[int], Workspace]
        self._choices: Floats

    def recourse_at(
        self, observed: Floats, cost_to_go: CostToGo, time: int, effort: Effort
    ) -> Floats:
        """Return the recourse at points of the late problem."""
        if self._given is not None:
            return self._given.remembered(observed, time)
        cost = _for_late_step(cost_to_go)
        return self._late.bellman_operator(observed, cost, time, None, effort).controls

    def _sweep(
        self,
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        effort: Effort,
        optimise: bool,
    ) -> Sweep:
        noise = self.program.noise
        self._time, self._late_cost = time, _for_late_step(cost_to_go)
        self._late_effort = effort._replace(accuracy=_LATE_ACCURACY * effort.accuracy)
        self._late_workspace = self._late.workspaces(self._late_cost, time, self._late_effort)
        atoms = len(noise.weights) if noise.nominal else len(noise.weights) + 1
        records_choices = self._given is None and not _is_margin(cost_to_go)
        count = len(points) if records_choices else 0
        self._choices = np.full((count, atoms, len(self._late.program.order)), np.nan)

        candidates = self.program.candidates
        if self._given is not None and not (_is_margin(cost_to_go) or candidates.exchange):
            controls = start.controls if isinstance(start, Sweep) else start
            if controls is not None:
                self._given.prepare(np.hstack([points, controls]), candidates.points, time)

        own_cost = cost_to_go
        if isinstance(cost_to_go, ExpressionCost):  # It would put the recourse on the early tape.
            own_cost = ExpressionCost(self.program.problem, sympy.S.Zero, cost_to_go.time, None)
        sweep = super()._sweep(points, own_cost, time, start, effort, optimise)
        if _is_margin(cost_to_go):
            return sweep
        if records_choices:
            recourse = self._choices[..., np.argsort(self._late.program.order)]
            return replace(sweep, worst=replace(sweep.worst, recourse=recourse))
        # The atoms of a state with an infinite value mean nothing.
        finite = np.isfinite(sweep.values)[:, None, None]
        worst = replace(sweep.worst, atoms=np.where(finite, sweep.worst.atoms, noise.samples[0]))
        worst = self._whole.with_recourse(worst, points, sweep.controls, cost_to_go, time, effort)
        return replace(sweep, worst=worst)

    def _new_workspace(self, stage: StageInputs, table: inputs.ValueTable) -> Workspace:
        work = super()._new_workspace(stage, table)
        early, late = self.program.problem, self._late.program.problem
        locations = _locations(early, self.program.order, stage.tape.first_control)
        used = {*late.stage_symbols, *flatten(late.chains)}
        targets = [j for j, symbol in enumerate(late.coordinates) if symbol in used]
        sources = [locations[late.coordinates[j]] for j in targets]
        allocate_recourse(work, sources, targets, len(late.u), is_given=self._given is not None)
        if self._given is not None:
            write = partial(self._write_given, work, [locations[s] for s in late.coordinates])
            work.recourse.callback = self._callbacks.address(write, 2)
        return work

    def _write_given(self, work: Workspace, sources: list[int], start: float, stop: float) -> float:
        """Write the policy's recourse for a run of columns. The kernels call this."""
        assert self._given is not None
        columns = slice(int(start), int(stop))
        observed = np.empty((int(stop - start), len(sources)))
        for j, source in enumerate(sources):
            observed[:, j] = work.rows[source, columns] if source >= 0 else work.scalars[~source]
        recourse = self._given.remembered(observed, self._time)
        work.recourse.given[columns] = recourse[:, self._late.program.order]
        return 0.0

    def _solver(self, thread: int, work: Workspace, job: Job) -> Solver:
        late = self._late_workspace(thread)
        coordinates = len(self._late.program.problem.coordinates)
        if late.tape.first_control > coordinates:  # The tape reads the time after the state.
            late.scalars[coordinates] = self._time
        work.recourse.losses.fill(np.nan)
        link(work)
        link(late)
        return entry_point(solve_with_recourse, work, late, job, self._choices)

    def _fault_error(
        self, cost_to_go: CostToGo, time: int, point: Floats, fault: Fault
    ) -> WdrcError:
        if fault.kind != FAULT_IN_RECOURSE:
            return super()._fault_error(cost_to_go, time, point, fault)
        # The late step meets the same fault on its own, and explains it.
        controls = fault.controls[self._declared_order]
        observed = np.concatenate([point, controls, fault.disturbance])[None]
        cost, effort = self._late_cost, self._late_effort
        try:
            if self._given is None:
                self._late.bellman_operator(observed, cost, time, None, effort)
            else:
                recourse = self._given.feasible(observed, time)
                self._late.policy_operator(observed, cost, time, recourse, effort)
        except WdrcError as error:
            return error
        raise AssertionError("the search for the recourse did not repeat its fault")


def _is_margin(cost_to_go: CostToGo) -> bool:
    return isinstance(cost_to_go, GuardedCost) and cost_to_go.minimise


def _for_late_step(cost_to_go: CostToGo) -> CostToGo:
    """Return the cost to go of a step in which the disturbance is known."""
    if isinstance(cost_to_go, GuardedCost):
        return replace(cost_to_go, disturbances_by_set=(np.zeros((1, 0)),))
    return cost_to_go


def _locations(problem: Problem, order: list[int], first_control: int) -> dict[sympy.Symbol, int]:
    """Return where a workspace has each coordinate, control and disturbance."""
    locations = {symbol: ~j for j, symbol in enumerate(problem.coordinates)}
    locations |= {problem.u[j]: ~(first_control + level) for level, j in enumerate(order)}
    return locations | {symbol: row for row, symbol in enumerate(problem.w)}
