"""The native implementation of the Bellman step. It shares a sweep out among the threads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import WdrcError
from wdrc_dsl.language.noise import CustomNoise
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native import layout
from wdrc_dsl.routes.grid.native.allocation import allocate
from wdrc_dsl.routes.grid.native.diagnosis import fault_error
from wdrc_dsl.routes.grid.native.exact import ExactWorstCases
from wdrc_dsl.routes.grid.native.kernels import inputs
from wdrc_dsl.routes.grid.native.kernels.exchange_data import BY_CLIMBS
from wdrc_dsl.routes.grid.native.kernels.sweep import solve_states
from wdrc_dsl.routes.grid.native.kernels.workspace import NO_FAULT, NONE, Fault, Job, Workspace
from wdrc_dsl.routes.grid.native.program import has_one_tape, stage_tape
from wdrc_dsl.routes.grid.native.runtime import entry_point, link
from wdrc_dsl.routes.grid.native.tape import Callbacks
from wdrc_dsl.routes.grid.native.watch import Watcher
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.grid.threads import run_in_turns
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Start, Sweep

_BLOCK = 8  # Warm starts pass between this many neighbouring states.

# The first move from a warm start, as a share of the control's interval. Near a minimum, an error e
# in the value goes with an error of order sqrt(e) in the control. So the move is a multiple of the
# root of the relative accuracy, within limits.
_WARM_STEP_FACTOR, _SHORTEST_WARM_STEP, _LONGEST_WARM_STEP = 30, 1e-3, 0.05
_DEFAULT_WARM_STEP = 1e-2
_SMALLEST_SCALE = 1e-200  # This stands for the size of a table of zeros.

#: Solves the states from a start to a stop, and returns the kind, index and state of any fault.
Solver: TypeAlias = Callable[[int, int], tuple[int, int, int]]


class StageInputs(NamedTuple):
    """The inputs that last from sweep to sweep, and the key that tells when they change."""

    key: tuple[int | None, object]
    tape: inputs.StageTape
    axes: inputs.Axes


class NativeStep(BellmanStep):
    """Scans and refines the controls, with an exact worst case on the candidate points."""

    def __init__(
        self, program: StageProgram, neighbours: bool = False, callbacks: Callbacks | None = None
    ) -> None:
        super().__init__(program, neighbours)
        self._order = np.array(program.order, dtype=np.int64)
        self._declared_order = np.argsort(self._order)
        self._callbacks = Callbacks() if callbacks is None else callbacks
        self._ambiguity = layout.ambiguity(program.noise)
        self._candidates = layout.candidates(program)
        self._support = layout.support(program)
        self._metric = layout.metric(program, self._callbacks)
        self._full_scan = layout.scan(program, rough=False)
        self._rough_scan = layout.scan(program, rough=True)
        self._has_one_tape = has_one_tape(program.problem)
        self._stage: StageInputs | None = None
        self._exact: ExactWorstCases | None = None
        self._workspaces: dict[int, Workspace] = {}  # Each thread has one.
        self._watchers = defaultdict[int, Watcher](
            partial(Watcher, program, self._callbacks.errors)
        )

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=True)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=False)

    def workspaces(
        self, cost_to_go: CostToGo, time: int, effort: Effort
    ) -> Callable[[int], Workspace]:
        """Return the function that makes a thread's workspace ready for a sweep."""
        stage = self._current_stage(cost_to_go, time)
        problem = self.program.problem
        table = layout.value_table(problem.discount, cost_to_go, len(problem.continues))
        warm_step = _warm_step(cost_to_go, effort.accuracy)

        def workspace(thread: int) -> Workspace:
            if thread not in self._workspaces:
                self._workspaces[thread] = self._new_workspace(stage, table)
            work = self._workspaces[thread]
            work.table = table
            work.scan = self._rough_scan if effort.rough else self._full_scan
            work.search.accuracy, work.search.warm_step = float(effort.accuracy), warm_step
            work.memo.offsets.fill(NONE)
            work.responses.method = BY_CLIMBS
            self._watchers[thread].watch(work)
            return work

        return workspace

    def _sweep(
        self,
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        effort: Effort,
        optimise: bool,
    ) -> Sweep:
        stage = self._current_stage(cost_to_go, time)
        exact = self._exact_worst_cases(cost_to_go, time)
        workspace = self.workspaces(cost_to_go, time, effort)
        job = self._job(points, cost_to_go, start, optimise)
        if stage.tape.first_control > points.shape[1]:  # The tape reads the time after the state.
            times = np.full((len(points), 1), time)
            job = replace(job, points=np.ascontiguousarray(np.hstack([job.points, times])))

        def prepare(thread: int) -> Solver:
            work = workspace(thread)
            if exact is not None:
                exact.prepare(work, time, optimise)
            return self._solver(thread, work, job)

        # The first is prepared here, so that compiling does not count as the time of a turn.
        solvers = {0: prepare(0)}
        faults: dict[int, Fault] = {}  # The key is the state.

        def take_turn(thread: int, first: int, last: int) -> bool:
            if thread not in solvers:
                solvers[thread] = prepare(thread)
            kind, index, state = solvers[thread](first, last)
            if kind != NO_FAULT:
                faults[state] = replace(self._workspaces[thread].fault, kind=kind, index=index)
            return not faults

        def raise_first_fault() -> None:
            if faults:
                state = min(faults)
                raise self._fault_error(cost_to_go, time, points[state], faults[state])

        def run_state(own_job: Job, state: int) -> None:
            solvers[0] = self._solver(0, self._workspaces[0], own_job)
            with self._callbacks.raising_errors():
                take_turn(0, state, state + 1)
            raise_first_fault()

        with self._callbacks.raising_errors():
            run_in_turns(take_turn, len(points), job.block, self.tick, self._callbacks.errors)
        raise_first_fault()
        if exact is not None and exact.needs_oracle:
            for state in range(len(points)):
                exact.complete(self._workspaces[0], job, state, run_state)
                self.tick(state / len(points))
        return self._result(job)

    def _solver(self, thread: int, work: Workspace, job: Job) -> Solver:
        """Return the kernels' entry point for a thread's workspace."""
        link(work)
        return entry_point(solve_states, work, job)

    def _fault_error(
        self, cost_to_go: CostToGo, time: int, point: Floats, fault: Fault
    ) -> WdrcError:
        return fault_error(self.program, cost_to_go, time, point, fault)

    def _exact_worst_cases(self, cost_to_go: CostToGo, time: int) -> ExactWorstCases | None:
        """Return the exact method for a step's loss, if there is one."""
        structure = self.program.inner.structure(cost_to_go, time)
        if structure is None:
            return None
        if self._exact is None or self._exact.structure is not structure:
            self._exact = ExactWorstCases(self.program, structure, self._callbacks)
        return self._exact

    def _current_stage(self, cost_to_go: CostToGo, time: int) -> StageInputs:
        """Return the tape and the axes, which are written again only if they change."""
        key: tuple[int | None, object] = time, cost_to_go
        if isinstance(cost_to_go, TabulatedCost):
            key = None if self._has_one_tape else time, cost_to_go.mesh
        if self._stage is None or self._stage.key != key:
            fixed_time, _ = key
            tape = stage_tape(self.program, cost_to_go, fixed_time, self._callbacks)
            self._stage = StageInputs(key, tape, layout.axes(cost_to_go))
            self._workspaces = {}
        return self._stage

    def _new_workspace(self, stage: StageInputs, table: inputs.ValueTable) -> Workspace:
        work = allocate(
            stage.tape,
            stage.axes,
            table,
            self._ambiguity,
            self._candidates,
            self._support,
            self._metric,
            self._full_scan,
        )
        noise = self.program.noise
        if isinstance(noise, CustomNoise):
            count = len(noise.weights)
            losses, weights = work.loss[:count], work.worst.weights[:count]
            reweight = layout.custom_reweighting(noise, losses, weights)
            work.reweighting.callback = self._callbacks.address(reweight, 0)
        return work

    def _job(self, points: Floats, cost_to_go: CostToGo, start: Start, optimise: bool) -> Job:
        noise, exchange, count = self.program.noise, self._candidates.exchange, len(points)
        atom_count = 0 if noise.nominal else len(noise.weights) + 1
        controls = start.controls if isinstance(start, Sweep) else start
        if controls is None:
            controls = np.full((count, len(self._order)), np.nan)
        atoms, splits = np.empty((count, atom_count, noise.samples.shape[1])), np.full(count, NONE)
        if exchange and isinstance(start, Sweep) and start.hint is not None:
            atoms[:], splits[:] = start.worst.atoms, start.hint
        if isinstance(cost_to_go, TabulatedCost):
            offsets = cost_to_go.mesh.regime(points)
        else:
            offsets = np.zeros(count, dtype=np.int64)
        shares_warm_starts = self.neighbours and not exchange and not isinstance(noise, CustomNoise)
        return Job(
            points=np.require(points, float, ["C", "W"]),
            offsets=offsets,
            controls=np.ascontiguousarray(controls.take(self._order, axis=1), dtype=float),
            values=np.empty(count),
            atoms=atoms,
            weights=np.empty((count, atom_count)),
            splits=splits,
            multipliers=np.empty(count),
            optimise=optimise,
            block=_BLOCK if shares_warm_starts else 1,
        )

    def _result(self, job: Job) -> Sweep:
        noise = self.program.noise
        values, controls = job.values, job.controls.take(self._declared_order, axis=1)
        infeasible, infinite = values > inputs.NO_CONTROL, values > inputs.FINITE
        if np.count_nonzero(infinite):
            values = np.where(infinite, np.inf, values)
            controls[infeasible] = np.nan
        if noise.nominal:
            return Sweep(values, controls, Distributions.nominal(noise, len(values)), infeasible)
        worst = Distributions(job.atoms, job.weights, job.multipliers)
        return Sweep(values, controls, worst, infeasible, job.splits)


def _warm_step(cost_to_go: CostToGo, accuracy: float) -> float:
    """Return how far a warm start is likely to move, which is further while sweeps are rough."""
    if accuracy == 0 or not isinstance(cost_to_go, TabulatedCost):
        return _DEFAULT_WARM_STEP
    relative = accuracy / max(cost_to_go.magnitude, _SMALLEST_SCALE)
    return min(max(_WARM_STEP_FACTOR * relative**0.5, _SHORTEST_WARM_STEP), _LONGEST_WARM_STEP)
