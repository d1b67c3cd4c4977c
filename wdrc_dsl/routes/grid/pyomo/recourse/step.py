"""The Bellman step of a problem with recourse r, which is chosen after the disturbance w:

    min over u   max over distributions   E[ min over r  cost(x, u, w, r) + discount * v(next) ].

Every value returned is the worst case of feasible controls, with a feasible recourse at every
candidate point. As in `PyomoStep`, a convex program comes first, and where its bounds do not meet,
a local solver improves on it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.exchange import WrongSign
from wdrc_dsl.routes.grid.pyomo.log import InfeasibleStep, Log
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.recourse.adversary import worst_case
from wdrc_dsl.routes.grid.pyomo.recourse.branches import make_responder
from wdrc_dsl.routes.grid.pyomo.recourse.exchange import Conflict, Exchange, Outcome
from wdrc_dsl.routes.grid.pyomo.recourse.responses import NoRecourse, Responder
from wdrc_dsl.routes.grid.pyomo.recourse.workshop import Workshop
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    LOCALLY_INFEASIBLE,
    NOT_CONVEX,
    UNBOUNDED,
    SolverFailure,
)
from wdrc_dsl.routes.grid.pyomo.switches import is_fixed
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

#: To name a disturbance that no controls can meet, at most so many are tried alone.
_MOST_SUSPECTS = 50
_ADVICE = {
    INFEASIBLE: "Recourse must be feasible for every disturbance that can occur. Relax its bounds "
    "or constraints, add recourse at a high cost, or narrow the support or the domain",
    LOCALLY_INFEASIBLE: "A local solver found none, which does not prove that there is none. "
    "Narrow the bounds of the recourse, or use backend='native'",
    UNBOUNDED: "The objective improves without limit. Bound the recourse",
}


class RecourseStep(BellmanStep):
    """Solves the extensive form at each state with HiGHS, Ipopt or a named solver."""

    def __init__(self, program: StageProgram, solver: str | None, neighbours: bool = False) -> None:
        super().__init__(program, neighbours)
        self._log = Log(program.problem, solver)
        self._workshop = Workshop(program, self._log, solver)
        self.models = self._workshop.models
        self._has_optimised = False

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        responder = self._responder(cost_to_go, time)
        if self.program.problem.horizon is None:  # Only the last sweep decides the answer.
            self._log.forget_sweep()
            self._has_optimised = True
        starts = _first_controls(responder.evaluator, points, start)
        if effort.provisional and isinstance(cost_to_go, TabulatedCost):
            # The table of a poor policy need not be convex, and its envelope then serves as well.
            responder.allowed_gap = np.inf
            outcomes = self._solve_all(responder, points, starts)
            sweep = Sweep.join([outcome.sweep for outcome in outcomes])
            change = largest(sweep.values - cost_to_go.at(points))
            if all(outcome.is_close or outcome.gap < change for outcome in outcomes):
                return sweep
        responder.allowed_gap = effort.accuracy
        return Sweep.join([outcome.sweep for outcome in self._solve_all(responder, points, starts)])

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        responder, sweeps = self._responder(cost_to_go, time), []
        responder.allowed_gap = effort.accuracy
        if self._has_optimised and effort.accuracy > 0 and not self._log.findings().local:
            # This evaluates a policy between two sweeps, of which the last needed no local solver.
            responder.allowed_gap = np.inf
        controls = start.controls if isinstance(start, Sweep) else start
        assert controls is not None
        for index, (state, own) in enumerate(zip(points, controls, strict=True)):
            with self._reporting_failures(state, time):
                sweeps.append(self._evaluate(responder, state, own))
            self.tick(index / len(points))
        return Sweep.join(sweeps)

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        problem, responder = self.program.problem, self._responder(cost_to_go, time)
        responder.allowed_gap = effort.accuracy
        cases = np.hstack([points, controls, disturbances])
        recourse = np.full((len(cases), len(problem.r)), np.nan)
        regimes, is_known = points[:, len(problem.x) :], np.isfinite(cases).all(axis=1)
        for regime in np.unique(regimes[is_known], axis=0):
            rows = np.flatnonzero(is_known & (regimes == regime).all(axis=1))
            distinct, places = np.unique(cases[rows], axis=0, return_inverse=True)
            with self._reporting_failures(points[rows[0]], time):
                found = responder.respond(distinct, strict=False)
            recourse[rows] = found.recourse[places.ravel()]
        return recourse

    def findings(self) -> Findings:
        return self._log.findings()

    def final_pool(self, state: Floats, cost_to_go: CostToGo, time: int) -> Pool:
        """Return the points that the exchange method ends with at one state."""
        responder = self._responder(cost_to_go, time)
        starts = _first_controls(responder.evaluator, state[None], None)
        [outcome] = self._solve_all(responder, state[None], starts)
        return outcome.pool

    def _responder(self, cost_to_go: CostToGo, time: int) -> Responder:
        return make_responder(self._workshop, cost_to_go, time)

    def _evaluate(self, responder: Responder, state: Floats, controls: Floats) -> Sweep:
        """Return the worst case of controls. It is infinite if some point has no recourse."""
        if np.isfinite(controls).all():
            try:
                sweep, _ = worst_case(responder, state, controls)
                return sweep
            except NoRecourse as failure:
                if failure.cause != INFEASIBLE:
                    raise
        problem, noise = self.program.problem, self.program.noise
        unknown = np.full((1, len(noise.weights), len(problem.r)), np.nan)
        worst = replace(Distributions.nominal(noise, 1), recourse=unknown)
        hint = np.zeros(1, dtype=np.int64) if noise.transports else None
        return Sweep(np.full(1, np.inf), controls[None], worst, np.ones(1, dtype=bool), hint)

    def _solve_all(self, responder: Responder, points: Floats, starts: Floats) -> list[Outcome]:
        outcomes, time = [], responder.evaluator.time
        for index, (state, start) in enumerate(zip(points, starts, strict=True)):
            with self._reporting_failures(state, time):
                outcome = self._solve(responder, state, start)
            if not outcome.converged:
                self._log.warn_of_rounds(state, time, outcome.gap)
            if np.isfinite(responder.allowed_gap):
                self._log.violation = max(self._log.violation, outcome.gap)
            outcomes.append(outcome)
            self.tick(index / len(points))
        return outcomes

    def _solve(self, responder: Responder, state: Floats, start: Floats) -> Outcome:
        """Return the best controls at one state."""
        problem, pool = self.program.problem, Pool.of_samples(self.program)
        if all(is_fixed(problem, control) for control in problem.u):
            if responder.evaluator.project(state[None], start[None]).violations[0] > 0:
                raise SolverFailure(INFEASIBLE)
            sweep, gap = worst_case(responder, state, start)
            return Outcome(sweep, pool.including(sweep), gap, is_close=gap == 0)
        convex = self._solve_convex(responder, state, start, pool)
        if convex is not None:
            if convex.is_close or convex.gap <= responder.allowed_gap:
                return convex
            start, pool = convex.sweep.controls[0], convex.pool
        local = self._solve_locally(responder, state, start, pool)
        if convex is not None and convex.sweep.values[0] < local.sweep.values[0]:
            local = local._replace(sweep=convex.sweep)
        # The distance from a local optimum bounds nothing, and the log says that it is local.
        return local._replace(gap=0.0, is_close=True) if local.converged else local

    def _solve_locally(
        self, responder: Responder, state: Floats, start: Floats, pool: Pool
    ) -> Outcome:
        """Return what a local solver finds on the smooth model."""
        formulation = responder.prepare_local_search(with_controls=True)
        table, _ = responder.tables_at(state)
        while True:  # Each wrong sign is met only once.
            with contextlib.suppress(WrongSign):
                return self._exchange(Exchange(responder, formulation, table, state), start, pool)

    def _solve_convex(
        self, responder: Responder, state: Floats, start: Floats, pool: Pool
    ) -> Outcome | None:
        """Return what a linear or convex quadratic program finds, if the step has one."""
        _, envelope = responder.tables_at(state)
        formulation = self.models.convex_formulation(responder.evaluator.cost_to_go, envelope)
        if formulation is None:
            return None
        try:
            outcome = self._exchange(Exchange(responder, formulation, envelope, state), start, pool)
        except WrongSign:
            return self._solve_convex(responder, state, start, pool)
        except SolverFailure as failure:
            if failure.cause != NOT_CONVEX:
                raise
            return None
        case = np.concatenate([state, start, pool.points[0]])
        if responder.is_relaxation(formulation, envelope, case[None]).all():
            return outcome
        return outcome._replace(gap=np.inf, is_close=False)

    def _exchange(self, exchange: Exchange, start: Floats, pool: Pool) -> Outcome:
        try:
            return exchange.run(start, pool)
        except Conflict as conflict:
            raise self._conflict_error(exchange, start, conflict.points) from None

    def _conflict_error(self, exchange: Exchange, start: Floats, points: Floats) -> SolveError:
        """Return the error for points that no controls can meet, naming one of them if it can."""
        problem, time = self.program.problem, exchange.responder.evaluator.time
        suspects = np.unique(points, axis=0)
        # The newest point made the model infeasible, and the extreme ones are the next suspects.
        ends = suspects[np.concatenate([suspects.argmin(axis=0), suspects.argmax(axis=0)])]
        for point in np.vstack([points[-1:], ends, suspects])[:_MOST_SUSPECTS]:
            if not exchange.can_meet(point, start):
                which = describe(problem.w, point)
                break
        else:
            listed = "; ".join(describe(problem.w, point) for point in points[::-1][:3])
            which = f"all of {len(suspects)} disturbances at once, among them {listed}"
        where = self._where(exchange.state, time)
        if problem.w:
            where += f", for {which}"
        advice = _ADVICE[INFEASIBLE]
        return InfeasibleStep(f"no controls leave feasible recourse {where}. {advice}.")

    @contextlib.contextmanager
    def _reporting_failures(self, state: Floats, time: int) -> Iterator[None]:
        """Turn a failure into an error that names the state, the stage and the disturbance."""
        problem = self.program.problem
        with self._log.reporting_failures(state, time):
            try:
                yield
            except NoRecourse as failure:
                known, rest = np.split(failure.case, [len(state)])
                where = self._where(known, time)
                if len(rest) > 0:
                    where += f", for {describe(problem.u + problem.w, rest)}"
                cause = failure.cause
                if cause in _ADVICE:
                    message = f"the recourse is {cause} {where}. {_ADVICE[cause]}."
                else:
                    message = f"the recourse failed {where}: {cause}. Try backend='native'."
                raise (InfeasibleStep if cause == INFEASIBLE else SolveError)(message) from None

    def _where(self, state: Floats, time: int) -> str:
        problem = self.program.problem
        stage = "in any stage" if problem.horizon is None else f"in stage {time}"
        return f"at {describe(problem.coordinates, state)} {stage}" if len(state) else stage


def _first_controls(evaluator: StageEvaluator, points: Floats, start: Start) -> Floats:
    """Return controls within their intervals: those of the start, or else the middle ones."""
    controls = start.controls if isinstance(start, Sweep) else start
    return np.nan_to_num(evaluator.project(points, controls).controls)
