"""The native implementation of the Bellman step."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import ModelError, SolveError, WdrcError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.native import layout
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.program import Fields, program_fields
from wdrc_dsl.routes.grid.native.runtime import entry_point
from wdrc_dsl.routes.grid.native.tape import Callbacks
from wdrc_dsl.routes.grid.specification import unbounded
from wdrc_dsl.routes.grid.step import BellmanStep, Effort, Future, Start, Sweep
from wdrc_dsl.routes.grid.threads import run_in_turns

_BLOCK = 8


class NativeStep(BellmanStep):
    """Scans and refines the controls, with an exact worst case on the candidate points."""

    def __init__(self, grid: Discretisation) -> None:
        super().__init__(grid)
        self._order = grid.order
        self._callbacks = Callbacks()
        self._fixed = layout.adversary_fields(grid, self._callbacks)
        self._scans = [layout.search_fields(grid, rough) for rough in (False, True)]
        self._program: tuple[Any, Fields] | None = None
        self._workspaces: dict[int, ws.Workspace] = {}

    def bellman_operator(
        self, points: Floats, future: Future, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, future, time, start, effort, optimise=True)

    def policy_operator(
        self, points: Floats, future: Future, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, future, time, start, effort, optimise=False)

    def _fields(self, future: Future, time: int) -> Fields:
        """Return the tape and the axes, written again only if they change."""
        tabulated = isinstance(future, np.ndarray)
        key = (time * self.grid.problem.varies_in_time, None) if tabulated else (time, future)
        if self._program is None or self._program[0] != key:
            fields = program_fields(self.grid, future, time, self._callbacks)
            self._program = key, fields | layout.mesh_fields(self.grid.mesh, tabulated)
            self._workspaces = {}
        return self._fixed | self._program[1]

    def _sweep(
        self,
        points: Floats,
        future: Future,
        time: int,
        start: Start,
        effort: Effort,
        optimise: bool,
    ) -> Sweep:
        grid, problem = self.grid, self.grid.problem
        fields = self._fields(future, time)
        changing = layout.table_fields(grid.mesh, problem.discount, future)
        changing |= self._scans[effort.rough] | {"accuracy": float(effort.accuracy)}
        changing["warm_step"] = _warm_step(future, effort.accuracy)
        job = self._job(points, start, optimise)
        ready: dict[int, ws.Workspace] = {}
        faults: list[tuple[int, Floats]] = []

        def workspace(thread: int) -> ws.Workspace:
            if thread not in ready:
                if thread not in self._workspaces:
                    new = layout.new_workspace(grid, fields | changing, self._callbacks)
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
            raise self._error(points[state], fault, future, time)
        return self._result(job)

    def _job(self, points: Floats, start: Start, optimise: bool) -> ws.Job:
        grid, noise = self.grid, self.grid.problem.noise
        count, atoms = len(points), 0 if noise.nominal else len(noise.weights) + 1
        controls = start.controls if isinstance(start, Sweep) else start
        if controls is None:
            controls = np.full((count, len(self._order)), np.nan)
        places, splits = np.empty((count, atoms, noise.samples.shape[1])), np.full(count, -1)
        if grid.candidates.exchange and isinstance(start, Sweep) and start.hint is not None:
            places[:], splits[:] = start.worst.atoms, start.hint
        # A query's answer must not depend on which other states are asked for with it.
        alone = grid.candidates.exchange or noise.kind == "custom" or points is not grid.mesh.points
        return ws.Job(
            points=np.require(points, float, ["C", "W"]),
            offsets=grid.mesh.regime(points),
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
        noise = self.grid.problem.noise
        controls = job.controls[:, np.argsort(self._order).astype(int)]
        infeasible = job.values > ws.NO_CONTROL
        controls[infeasible] = np.nan
        values = np.where(job.values > ws.FINITE, np.inf, job.values)
        if noise.nominal:
            return Sweep(values, controls, Distributions.nominal(noise, len(values)), infeasible)
        worst = Distributions(job.atoms, job.weights, job.multipliers)
        return Sweep(values, controls, worst, infeasible, job.splits)

    def _error(self, point: Floats, fault: Floats, future: Future, time: int) -> WdrcError:
        problem = self.grid.problem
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
        if np.isfinite(stage) and not isinstance(future, np.ndarray):
            broken.append(f"the terminal or given value {future}")
        if kind == ws.NAN_STATE:
            broken.append("the value of an infinite next state")
        what = broken[0] if broken and np.isfinite(stage) else f"the objective {problem.stage_term}"
        if kind == ws.UNBOUNDED_GAIN:
            return SolveError(f"{what} is infinitely good at {where}. Exclude that point.")
        return SolveError(
            f"{what} is NaN at {where}. Look for a log or root of a negative number, 0 / 0, "
            "0 * infinity, or a Piecewise without a default, and exclude or define that point."
        )


def _warm_step(future: Future, accuracy: float) -> float:
    """Return how far a warm start is likely to move: further while sweeps are still rough."""
    if not (accuracy and isinstance(future, np.ndarray)):
        return 1e-2
    return min(max(30 * (accuracy / max(largest(future), 1e-200)) ** 0.5, 1e-3), 0.05)
