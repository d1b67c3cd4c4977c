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
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.errors import ModelError, SolveError, warn
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.exchange import ExchangeMethod, Incumbent, Outcome, WrongSign
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, smooth_formulation, unclipped_sides
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE, LOCALLY_INFEASIBLE, NOT_CONVEX, UNBOUNDED, SolverFailure
from wdrc_dsl.routes.grid.pyomo.tables import Envelope, convex_envelope
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

_MOST_SCANNED_CONTROLS = 8
#: A gap of at most this many tolerances counts as proof of the optimum.
_PROVING_GAP = 100
_ADVICE = {
    INFEASIBLE: "no control meets the bounds and constraints there. Relax them, shrink the domain, "
    "or use backend='native', which reports such states",
    UNBOUNDED: "the objective improves without limit. Bound the controls",
}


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
        self._solver_name = solver
        #: Where the next state stays in the domain, by the states, the time and the side.
        self._containment: dict[tuple[bytes, int, int], Bools] = {}
        self._notes: list[str] = []
        self._violation = 0.0
        self._has_solved = self._is_local = self._has_warned = False

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        evaluator = self._evaluator(cost_to_go, time)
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
            self._notes, self._violation, self._is_local = [], 0.0, False

        gaps = np.zeros(len(points))
        for i in np.flatnonzero(~forced).tolist():
            with self._reporting_failures(points[i], time):
                incumbents[i], gaps[i] = self._solve_convex(evaluator, points, i, incumbents[i], effort)
            self.tick(i / len(points))

        allowed_gap = 0.0
        if effort.provisional and isinstance(cost_to_go, TabulatedCost):
            values = np.array([incumbent.value for incumbent in incumbents])
            allowed_gap = largest(values - cost_to_go.costs)
        unproved = np.flatnonzero(gaps > allowed_gap).tolist()
        if unproved:
            scanned = self._scan(evaluator, points[unproved], [incumbents[i] for i in unproved])
            for i, incumbent in zip(unproved, scanned, strict=True):
                with self._reporting_failures(points[i], time):
                    incumbents[i] = self._solve_locally(evaluator, points[i], incumbent, effort)
                self.tick(i / len(points))

        self._violation = max([self._violation, *(best.violation for best in incumbents)])
        return self._joined(points, time, incumbents)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        evaluator, controls = self._evaluator(cost_to_go, time), _controls_of(start)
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
                with self._reporting_failures(points[i], time):
                    worst = plan_model.solve(pool, losses)
                self._has_solved = True
                result.values[i] = worst.value
                result.worst.atoms[i] = worst.atoms
                result.worst.weights[i] = worst.weights
        return replace(result, hint=_WarmStart(_pools_of(start), native))

    def findings(self) -> Findings:
        notes = list(self._notes)
        if not self._has_solved:
            notes.insert(0, "No Pyomo program had to be solved, since there was nothing to choose.")
        elif not self._is_local:
            notes.insert(0, f"The Pyomo programs were solved by {self._solver_name or 'HiGHS'}.")
        return Findings(tuple(notes), self._violation, local=self._is_local)

    def final_pool(self, state: Floats, cost_to_go: CostToGo, time: int) -> Pool:
        """Return the points that the exchange method ends with at one state."""
        sweep = self.bellman_operator(state[None], cost_to_go, time, None, Effort(0.0))
        return sweep.hint.pools[0]

    def _evaluator(self, cost_to_go: CostToGo, time: int) -> StageEvaluator:
        evaluator = StageEvaluator(self.program, cost_to_go, time)
        if evaluator.tabulated is not None and not np.isfinite(evaluator.tabulated.expected).all():
            raise SolveError(
                "the Pyomo back end cannot interpolate infinite values. Use backend='native'."
            )
        return evaluator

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
        self._has_solved = True
        if not outcome.converged and not self._has_warned:
            self._has_warned = True
            warn(
                f"The exchange method ran out of rounds at "
                f"{self.program.problem.where(state, evaluator.time)}, where the cost may be "
                f"{outcome.best.violation:.2g} above the optimum. report.violation has the largest "
                "such gap. Give the disturbance fewer points in grid, or use backend='native'."
            )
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
        table, solver = evaluator.table_at(state), self._solver_name or "Ipopt"
        note = f"{solver} solved the Pyomo programs"
        if table is not None:
            note += " on a smooth approximation of the value"
        self._note(f"{note}: the optimum is local.")
        self._is_local = True
        formulation = smooth_formulation(evaluator.cost_to_go)
        while True:  # Each wrong sign is met only once.
            with contextlib.suppress(WrongSign):
                return self._exchange(evaluator, formulation, table, state, incumbent, effort).best

    def _scan(
        self, evaluator: StageEvaluator, states: Floats, incumbents: list[Incumbent]
    ) -> list[Incumbent]:
        """Return the better of each incumbent and a global scan, if the controls allow one."""
        if len(self.program.problem.u) > _MOST_SCANNED_CONTROLS:
            self._note("With so many controls there was no global scan for a start.")
            return incumbents
        start = Sweep.join([incumbent.sweep for incumbent in incumbents])
        try:
            sweep = self._native.bellman_operator(
                states, evaluator.cost_to_go, evaluator.time, start, Effort(np.inf, rough=True)
            )
        except ModelError:
            self._note("A control is unbounded, so there was no global scan for a start.")
            return incumbents
        return _incumbents(sweep, [incumbent.pool for incumbent in incumbents])

    def _joined(self, states: Floats, time: int, incumbents: list[Incumbent]) -> Sweep:
        """Return the incumbents of all the states as one sweep."""
        native = Sweep.join([incumbent.sweep for incumbent in incumbents])
        infinite = np.isinf(native.values)
        if infinite.any():
            raise self._error("its value is infinite", states[infinite.argmax()], time)
        worst = Distributions.join([incumbent.worst_case for incumbent in incumbents])
        pools = [incumbent.pool for incumbent in incumbents]
        return replace(native, worst=worst, hint=_WarmStart(pools, native))

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)

    @contextlib.contextmanager
    def _reporting_failures(self, state: Floats, time: int) -> Iterator[None]:
        """Turn a solver's failure into an error that names the state."""
        try:
            yield
        except SolverFailure as failure:
            raise self._error(failure.cause, state, time) from None

    def _error(self, cause: str, state: Floats, time: int) -> SolveError:
        where = self.program.problem.where(state, time)
        if cause == LOCALLY_INFEASIBLE:
            return SolveError(
                f"the local solver found no feasible control at {where}, which does not prove "
                "that there is none. Narrow the controls' bounds, or use backend='native'."
            )
        if cause in _ADVICE:
            return SolveError(f"the step at {where} is {cause}: {_ADVICE[cause]}.")
        return SolveError(f"the step at {where} failed: {cause}. Try backend='native'.")


def _controls_of(start: Start) -> Floats | None:
    return start.controls if isinstance(start, Sweep) else start


def _pools_of(start: Start) -> list[Pool] | None:
    return start.hint.pools if isinstance(start, Sweep) else None


def _native_start(start: Start, controls: Floats) -> Start:
    """Return the controls for the native step, within its own last sweep if there is one."""
    if isinstance(start, Sweep):
        return replace(start.hint.native, controls=controls)
    return controls


def _incumbents(sweep: Sweep, pools: list[Pool]) -> list[Incumbent]:
    """Split a native sweep into an incumbent for each state."""
    return [Incumbent.starting_from(sweep[i : i + 1], pool) for i, pool in enumerate(pools)]
