"""The native implementation of the Bellman step."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import ModelError, SolveError, WdrcError
from wdrc_dsl.language.noise import CustomNoise
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native import layout
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.program import Fields, program_fields
from wdrc_dsl.routes.grid.native.runtime import entry_point
from wdrc_dsl.routes.grid.native.tape import Callbacks
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.grid.threads import run_in_turns
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.requests import unbounded
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Start, Sweep

_BLOCK = 8


class NativeStep(BellmanStep):
    """Scans and refines the controls, with an exact worst case on the candidate points."""

    def __init__(self, program: StageProgram, neighbours: bool = False) -> None:
        super().__init__(program, neighbours)
        self._order = program.order
        self._callbacks = Callbacks()
        self._fixed = layout.adversary_fields(program, self._callbacks)
        self._scans = [layout.search_fields(program, rough) for rough in (False, True)]
        self._tape: tuple[Any, Fields] | None = None
        self._workspaces: dict[int, ws.Workspace] = {}

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=True)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=False)

    def _fields(self, cost_to_go: CostToGo, time: int) -> Fields:
        """Return the tape and the axes, written again only if they change."""
        key: tuple[int, object] = time, cost_to_go
        if isinstance(cost_to_go, TabulatedCost):
            key = time if self.program.problem.varies_in_time else 0, cost_to_go.mesh
        if self._tape is None or self._tape[0] != key:
            fields = program_fields(self.program, cost_to_go, time, self._callbacks)
            self._tape = key, fields | layout.mesh_fields(cost_to_go)
            self._workspaces = {}
        return self._fixed | self._tape[1]

    def _sweep(
        self,
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        effort: Effort,
        optimise: bool,
    ) -> Sweep:
        program, problem = self.program, self.program.problem
        fields = self._fields(cost_to_go, time)
        changing = layout.table_fields(problem.discount, cost_to_go)
        changing |= self._scans[effort.rough] | {"accuracy": float(effort.accuracy)}
        changing["warm_step"] = _warm_step(cost_to_go, effort.accuracy)
        job = self._job(points, cost_to_go, start, optimise)
        ready: dict[int, ws.Workspace] = {}
        faults: list[tuple[int, Floats]] = []

        def workspace(thread: int) -> ws.Workspace:
            if thread not in ready:
                if thread not in self._workspaces:
                    new = layout.new_workspace(program, fields | changing, self._callbacks)
                    self._workspaces[thread] = new
                ready[thread] = self._workspaces[thread]._replace(**changing)
                ready[thread].fault_point[0] = 0
                ready[thread].memo[:] = np.nan
            return ready[thread]

        solve_states = entry_point(workspace(0), job)

        def work(thread: int, first: int, last: int) -> bool:
            state = solve_states(workspace(thread), job, first, last)
            if state >= 0:
                faults.append((state, ready[thread].fault_point))
            return not (faults or self._callbacks.errors)

        run_in_turns(work, len(points), job.block, self.tick)
        if self._callbacks.errors:
            error = self._callbacks.errors[0]
            self._callbacks.errors.clear()
            raise error
        if faults:
            state, fault = min(faults, key=lambda found: found[0])
            raise self._error(points[state], fault, cost_to_go, time)
        return self._result(job)

    def _job(self, points: Floats, cost_to_go: CostToGo, start: Start, optimise: bool) -> ws.Job:
        program, noise = self.program, self.program.noise
        count, atoms = len(points), 0 if noise.nominal else len(noise.weights) + 1
        controls = start.controls if isinstance(start, Sweep) else start
        if controls is None:
            controls = np.full((count, len(self._order)), np.nan)
        places, splits = np.empty((count, atoms, noise.samples.shape[1])), np.full(count, -1)
        if program.candidates.exchange and isinstance(start, Sweep) and start.hint is not None:
            places[:], splits[:] = start.worst.atoms, start.hint
        alone = program.candidates.exchange or isinstance(noise, CustomNoise) or not self.neighbours
        offsets = np.zeros(count, dtype=np.int64)
        if isinstance(cost_to_go, TabulatedCost):
            offsets = cost_to_go.mesh.regime(points)
        return ws.Job(
            points=np.require(points, float, ["C", "W"]),
            offsets=offsets,
            controls=np.ascontiguousarray(controls[:, self._order], dtype=float),
            values=np.empty(count),
            atoms=places,
            weights=np.empty((count, atoms)),
            splits=splits,
            multipliers=np.empty(count),
            optimise=int(optimise),
            block=1 if alone else _BLOCK,
        )

    def _result(self, job: ws.Job) -> Sweep:
        noise = self.program.noise
        controls = job.controls[:, np.argsort(self._order).astype(int)]
        infeasible = job.values > ws.NO_CONTROL
        controls[infeasible] = np.nan
        values = np.where(job.values > ws.FINITE, np.inf, job.values)
        if noise.nominal:
            return Sweep(values, controls, Distributions.nominal(noise, len(values)), infeasible)
        worst = Distributions(job.atoms, job.weights, job.multipliers)
        return Sweep(values, controls, worst, infeasible, job.splits)

    def _error(self, point: Floats, fault: Floats, cost_to_go: CostToGo, time: int) -> WdrcError:
        problem = self.program.problem
        kind, index, count = int(fault[0]), int(fault[1]), len(self._order)
        where = describe(problem.coordinates, point) if len(point) else ""
        where += f", t = {time}" * problem.varies_in_time
        if kind == ws.UNBOUNDED:
            symbol = problem.u[self._order[index]]
            return unbounded(next(c for c in problem.controls if symbol in c.symbols), "bounds")
        if kind == ws.NAN_CONSTRAINT:
            chosen = [problem.u[j] for j in self._order[:index]]
            where += f", {describe(chosen, fault[2 : 2 + index])}" if chosen else ""
            return SolveError(f"a bound or constraint is NaN at {where.lstrip(', ')}.")
        controls, w = fault[2 : 2 + count][np.argsort(self._order).astype(int)], fault[2 + count :]
        where = f"{where}, {describe(problem.u + problem.w, [*controls, *w])}".lstrip(", ")
        *following, stage = stage_function(problem, [*problem.dynamics, problem.stage_term], time)(
            point, controls, w
        )
        if kind == ws.FRACTIONAL_STATE:
            return ModelError(
                f"the integer state '{problem.x[index]}' moves to {following[index]:.10g} at "
                f"{where}. Round its rule with sympy.floor, or declare what enters it as integer."
            )
        broken = [f"the next '{x}'" for x, y in zip(problem.x, following, strict=True) if y != y]
        if np.isfinite(stage) and isinstance(cost_to_go, ExpressionCost):
            broken.append(f"the terminal or given value {cost_to_go.value}")
        if kind == ws.NAN_STATE:
            broken.append("the value of an infinite next state")
        what = broken[0] if broken and np.isfinite(stage) else f"the objective {problem.stage_term}"
        if kind == ws.UNBOUNDED_GAIN:
            return SolveError(f"{what} is infinitely good at {where}. Exclude that point.")
        return SolveError(
            f"{what} is NaN at {where}. Look for a log or root of a negative number, 0 / 0, "
            "0 * infinity, or a Piecewise without a default, and exclude or define that point."
        )


def _warm_step(cost_to_go: CostToGo, accuracy: float) -> float:
    """Return how far a warm start is likely to move: further while sweeps are still rough."""
    if not (accuracy and isinstance(cost_to_go, TabulatedCost)):
        return 1e-2
    return min(max(30 * (accuracy / max(largest(cost_to_go.costs), 1e-200)) ** 0.5, 1e-3), 0.05)
