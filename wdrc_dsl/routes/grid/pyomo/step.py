"""The Pyomo implementation of the Bellman step, by the exchange method.

Every value returned is the worst case of a feasible control under linear interpolation, never a
solver's own estimate. So it is an upper bound on the optimum. A sweep has two passes:

1. If the model is linear or quadratic in the table's convex envelope, HiGHS solves it. That gives
   a lower bound as well, and a small gap between the two bounds proves the optimum.
2. At the states where the gap stays large, Ipopt improves on a scan of the controls.
"""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.named_points import names_points
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator, finite_evaluator
from wdrc_dsl.routes.grid.pyomo.exchange import ExchangeMethod, Incumbent, Outcome, WrongSign
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, smooth_formulation, unclipped_sides
from wdrc_dsl.routes.grid.pyomo.log import Log
from wdrc_dsl.routes.grid.pyomo.lookups import require_entries
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import (
    NOT_CONVEX,
    SolverFailure,
)
from wdrc_dsl.routes.grid.pyomo.tables import Envelope, convex_envelope
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

_MOST_SCANNED_CONTROLS = 8
#: The native search, which a cost with a jump needs, takes this many continuous controls.
_MOST_SEARCHED_CONTROLS = 6
#: A gap of at most this many tolerances counts as proof of the optimum.
_PROVING_GAP = 100


@dataclass(frozen=True)
class _WarmStart:
    """A sweep's hint: each state's pool, and the native sweep from which the next search starts."""

    pools: list[Pool] | None
    native: Sweep


class PyomoStep(BellmanStep):
    """Solves the stage program at each state with HiGHS, Ipopt or a named solver."""

    def __init__(self, program: StageProgram, solver: str | None, neighbours: bool = False) -> None:
        super().__init__(program, neighbours)
        self._native = NativeStep(program, neighbours)
        self.models = ModelCache(program, solver)
        self._log = Log(program.problem, solver)
        #: Where the next state stays in the domain, by the states, the time and the side.
        self._containment: dict[tuple[bytes, int, int], Bools] = {}

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        evaluator = finite_evaluator(self.program, cost_to_go, time)
        require_entries(self.program, cost_to_go, time, points, controls=None)
        controls, violations, forced = evaluator.project(points, _controls_of(start))
        controls[violations > 0] = np.nan
        first = self._native.policy_operator(
            points, cost_to_go, time, _native_start(start, controls), Effort(effort.accuracy)
        )
        pools = _pools_of(start)
        if pools is None:
            pools = [Pool.of_samples(self.program)] * len(points)
        incumbents = _incumbents(first, pools)
        if self.program.problem.horizon is None:  # Only the last sweep decides the answer.
            self._log.forget_sweep()

        gaps = np.zeros(len(points))
        for i in np.flatnonzero(~forced).tolist():
            with self._log.reporting_failures(points[i], time):
                incumbents[i], gaps[i] = self._solve_convex(
                    evaluator, points, i, incumbents[i], effort
                )
            self.tick(i / len(points))

        allowed_gap = 0.0
        if effort.provisional and isinstance(cost_to_go, TabulatedCost):
            values = np.array([incumbent.value for incumbent in incumbents])
            allowed_gap = largest(values - cost_to_go.at(points))
        unproved = np.flatnonzero(gaps > allowed_gap).tolist()
        if unproved:
            starts = [incumbents[i] for i in unproved]
            problem = self.program.problem
            jumps = problem.gate is not None and problem.gate.uses(problem.u)
            jumps = jumps or names_points(self.program, cost_to_go, time)
            searched = None
            if jumps:
                searched = self._search_across_jumps(evaluator, points[unproved], starts, effort)
            starts = searched or self._scan(evaluator, points[unproved], starts)
            for i, incumbent in zip(unproved, starts, strict=True):
                with self._log.reporting_failures(points[i], time):
                    try:
                        incumbents[i] = self._solve_locally(evaluator, points[i], incumbent, effort)
                    except SolverFailure:
                        # A jump can defeat a smooth solver. The search's result then stands.
                        if not (searched and np.isfinite(incumbent.value)):
                            raise
                        incumbents[i], self._log.has_solved = incumbent, True
                self.tick(i / len(points))

        self._log.violation = max([self._log.violation, *(best.violation for best in incumbents)])
        sweep = self._joined(points, time, incumbents)
        require_entries(self.program, cost_to_go, time, points, sweep.controls)
        return sweep

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        evaluator, controls = finite_evaluator(self.program, cost_to_go, time), _controls_of(start)
        assert controls is not None
        native = self._native.policy_operator(
            points, cost_to_go, time, _native_start(start, controls), effort
        )
        result = copy.deepcopy(native)
        if self.program.noise.transports:
            # The native kernels find the points, and a linear program moves the mass among them.
            for i in np.flatnonzero(np.isfinite(native.values)).tolist():
                pool = Pool.of_samples(self.program).including(native[i : i + 1])
                plan_model = self.models.transport_plan_model(pool.added_count)
                pool = pool.padded(plan_model.slots)
                losses = evaluator.losses(points[i], controls[i], pool.points)
                with self._log.reporting_failures(points[i], time):
                    worst = plan_model.solve(pool, losses)
                self._log.has_solved = True
                result.values[i] = worst.value
                result.worst.atoms[i] = worst.atoms
                result.worst.weights[i] = worst.weights
        return replace(result, hint=_WarmStart(_pools_of(start), native))

    def findings(self) -> Findings:
        return self._log.findings()

    def final_pool(self, state: Floats, cost_to_go: CostToGo, time: int) -> Pool:
        """Return the points that the exchange method ends with at one state."""
        sweep = self.bellman_operator(state[None], cost_to_go, time, None, Effort(0.0))
        return sweep.hint.pools[0]

    def _solve_convex(
        self,
        evaluator: StageEvaluator,
        states: Floats,
        index: int,
        incumbent: Incumbent,
        effort: Effort,
    ) -> tuple[Incumbent, float]:
        """Return what a convex model finds at one of the states, and its gap to the optimum.

        A gap that is small enough to prove the optimum is returned as zero.
        """
        state, envelope = states[index], None
        table = evaluator.table_at(state)
        if evaluator.tabulated is not None and table is not None:
            envelope = convex_envelope(evaluator.tabulated.mesh, table)
        formulation = self.models.convex_formulation(evaluator.cost_to_go, envelope)
        if formulation is None:
            return incumbent, np.inf
        try:
            outcome = self._exchange(evaluator, formulation, envelope, state, incumbent, effort)
        except WrongSign:
            return self._solve_convex(evaluator, states, index, incumbent, effort)
        except SolverFailure as failure:
            if failure.cause != NOT_CONVEX:
                raise
            return incumbent, np.inf
        for side in unclipped_sides(evaluator.cost_to_go, formulation, envelope):
            if not self._stays_inside(evaluator, states, side)[index]:
                return outcome.best, np.inf
        gap = outcome.best.value - outcome.best.violation - outcome.model_cost
        return outcome.best, gap if gap > _PROVING_GAP * outcome.tolerance else 0.0

    def _exchange(
        self,
        evaluator: StageEvaluator,
        formulation: Formulation,
        table: Floats | Envelope | None,
        state: Floats,
        incumbent: Incumbent,
        effort: Effort,
    ) -> Outcome:
        """Run the exchange method at one state, and warn if it does not converge."""
        outcome = ExchangeMethod(
            self._native, self.models, evaluator, effort.accuracy, formulation, table, state
        ).run(incumbent)
        self._log.has_solved = True
        if not outcome.converged:
            self._log.warn_of_rounds(state, evaluator.time, outcome.best.violation)
        return outcome

    def _stays_inside(self, evaluator: StageEvaluator, states: Floats, side: int) -> Bools:
        """Return where the next state cannot pass one side. Later sweeps reuse the answer."""
        time = evaluator.time if self.program.problem.varies_in_time else 0
        key = states.tobytes(), time, side
        if key not in self._containment:
            self._containment[key] = evaluator.containment.stays_inside(states, side)
        return self._containment[key]

    def _solve_locally(
        self, evaluator: StageEvaluator, state: Floats, incumbent: Incumbent, effort: Effort
    ) -> Incumbent:
        """Return the incumbent after a local search on the smooth model."""
        table = evaluator.table_at(state)
        self._log.note_local_optimum(on_spline=table is not None)
        formulation = smooth_formulation(evaluator.cost_to_go)
        while True:  # Each wrong sign is met only once.
            with contextlib.suppress(WrongSign):
                return self._exchange(evaluator, formulation, table, state, incumbent, effort).best

    def _scan(
        self, evaluator: StageEvaluator, states: Floats, incumbents: list[Incumbent]
    ) -> list[Incumbent]:
        """Return the better of each incumbent and a rough global scan, if there can be one."""
        if len(self.program.problem.u) > _MOST_SCANNED_CONTROLS:
            self._log.note("With so many controls there was no global scan for a start.")
            return incumbents
        try:
            return self._native_search(evaluator, states, incumbents, Effort(np.inf, rough=True))
        except ModelError:
            self._log.note("A control is unbounded, so there was no global scan for a start.")
            return incumbents

    def _search_across_jumps(
        self, evaluator: StageEvaluator, states: Floats, incumbents: list[Incumbent], effort: Effort
    ) -> list[Incumbent] | None:
        """Return the incumbents after a full native search.

        If there can be none, warn and return None, or raise if the jump is that of a stop.
        """
        problem = self.program.problem
        if sum(not u.is_integer for u in problem.u) <= _MOST_SEARCHED_CONTROLS:
            with contextlib.suppress(ModelError):  # A control is unbounded.
                return self._native_search(evaluator, states, incumbents, Effort(effort.accuracy))
        message = (
            "a condition on a control makes the cost jump, which a local solver cannot see. Bound "
            f"the controls and use at most {_MOST_SEARCHED_CONTROLS} continuous ones, so that "
            "they can be searched, or model the switch with an integer control."
        )
        if problem.gate is not None and problem.gate.uses(problem.u):
            raise ModelError(message)
        self._log.warn_once(f"The result may be far from the optimum: {message}")
        return None

    def _native_search(
        self, evaluator: StageEvaluator, states: Floats, incumbents: list[Incumbent], effort: Effort
    ) -> list[Incumbent]:
        start = Sweep.join([incumbent.sweep for incumbent in incumbents])
        cost_to_go, time = evaluator.cost_to_go, evaluator.time
        sweep = self._native.bellman_operator(states, cost_to_go, time, start, effort)
        return _incumbents(sweep, [incumbent.pool for incumbent in incumbents])

    def _joined(self, states: Floats, time: int, incumbents: list[Incumbent]) -> Sweep:
        """Return the incumbents of all the states as one sweep."""
        native = Sweep.join([incumbent.sweep for incumbent in incumbents])
        infinite = np.isinf(native.values)
        if infinite.any():
            raise self._log.error("its value is infinite", states[infinite.argmax()], time)
        worst = Distributions.join([incumbent.worst_case for incumbent in incumbents])
        pools = [incumbent.pool for incumbent in incumbents]
        return replace(native, worst=worst, hint=_WarmStart(pools, native))


def _controls_of(start: Start) -> Floats | None:
    return start.controls if isinstance(start, Sweep) else start


def _pools_of(start: Start) -> list[Pool] | None:
    if isinstance(start, Sweep) and isinstance(start.hint, _WarmStart):
        return start.hint.pools
    return None


def _native_start(start: Start, controls: Floats) -> Start:
    """Return the controls for the native step, within its own last sweep if there is one."""
    if isinstance(start, Sweep) and isinstance(start.hint, _WarmStart):
        return replace(start.hint.native, controls=controls)
    return controls


def _incumbents(sweep: Sweep, pools: list[Pool]) -> list[Incumbent]:
    """Split a native sweep into an incumbent for each state."""
    return [Incumbent.starting_from(sweep[i : i + 1], pool) for i, pool in enumerate(pools)]
