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
from wdrc_dsl.errors import ModelError, SolveError
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.exchange import ExchangeMethod, Incumbent
from wdrc_dsl.routes.grid.pyomo.formulation import smooth_formulation, unclipped_sides
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE, NOT_CONVEX, UNBOUNDED, SolverFailure
from wdrc_dsl.routes.grid.pyomo.tables import convex_envelope
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

_MOST_SCANNED_CONTROLS = 8
#: The exchange method's tolerance is the accuracy asked for, within these shares of the costs.
_TIGHTEST_TOLERANCE = 1e-9
_LOOSEST_TOLERANCE = 1e-3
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

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        evaluator = self._evaluator(cost_to_go, time)
        controls, violations, forced = evaluator.project(points, _controls_of(start))
        controls[violations > 0] = np.nan
        first = self._native.policy_operator(
            points, cost_to_go, time, _native_start(start, controls), Effort(effort.accuracy)
        )
        exchange = self._exchange_method(evaluator, first, effort.accuracy)
        pools = _pools_of(start)
        if pools is None:
            pools = [Pool.of_samples(self.program)] * len(points)
        incumbents = _incumbents(first, pools)
        if self.program.problem.horizon is None:  # Only the last sweep decides the answer.
            self._notes, self._violation = [], 0.0

        gaps = np.zeros(len(points))
        for i in np.flatnonzero(~forced).tolist():
            with self._reporting_failures(points[i], time):
                incumbents[i], gaps[i] = self._solve_convex(exchange, points, i, incumbents[i])
            self.tick(i / len(points))

        allowed_gap = _PROVING_GAP * exchange.tolerance
        if effort.provisional and isinstance(cost_to_go, TabulatedCost):
            values = np.array([incumbent.value for incumbent in incumbents])
            allowed_gap = max(allowed_gap, largest(values - cost_to_go.costs))
        unproved = np.flatnonzero(gaps > allowed_gap).tolist()
        if unproved:
            scanned = self._scan(evaluator, points[unproved], [incumbents[i] for i in unproved])
            for i, incumbent in zip(unproved, scanned, strict=True):
                with self._reporting_failures(points[i], time):
                    incumbents[i] = self._solve_locally(exchange, points[i], incumbent)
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
                result.values[i] = worst.value
                result.worst.atoms[i] = worst.atoms
                result.worst.weights[i] = worst.weights
        return replace(result, hint=_WarmStart(_pools_of(start), native))

    def findings(self) -> Findings:
        if self._notes:
            return Findings(tuple(self._notes), self._violation)
        solver = self._solver_name or "HiGHS"
        return Findings((f"The Pyomo programs were solved by {solver}.",), self._violation)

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

    def _exchange_method(
        self, evaluator: StageEvaluator, first: Sweep, accuracy: float
    ) -> ExchangeMethod:
        """Return the method for one sweep, with the largest cost so far as its unit."""
        unit = largest(first.values)
        if evaluator.tabulated is not None:
            unit = max(unit, largest(evaluator.tabulated.expected))
        if unit == 0:
            unit = 1.0
        tolerance = min(max(accuracy, _TIGHTEST_TOLERANCE * unit), _LOOSEST_TOLERANCE * unit)
        return ExchangeMethod(self._native, self.models, evaluator, unit, tolerance)

    def _solve_convex(
        self, exchange: ExchangeMethod, states: Floats, index: int, incumbent: Incumbent
    ) -> tuple[Incumbent, float]:
        """Return what a convex model finds at one of the states, and its gap to the optimum."""
        evaluator, state = exchange.evaluator, states[index]
        table, envelope = exchange.scaled_table(state), None
        if evaluator.tabulated is not None and table is not None:
            envelope = convex_envelope(evaluator.tabulated.mesh, table)
        formulation = self.models.convex_formulation(evaluator.cost_to_go, envelope)
        if formulation is None:
            return incumbent, np.inf
        try:
            incumbent, lower_bound = exchange.run(formulation, envelope, state, incumbent)
        except SolverFailure as failure:
            if failure.cause != NOT_CONVEX:
                raise
            return incumbent, np.inf
        for side in unclipped_sides(evaluator.cost_to_go, formulation, envelope):
            if not self._stays_inside(evaluator, states, side)[index]:
                lower_bound = -np.inf
        return incumbent, incumbent.value - incumbent.violation - lower_bound

    def _stays_inside(self, evaluator: StageEvaluator, states: Floats, side: int) -> Bools:
        """Return where the next state cannot pass one side. Later sweeps reuse the answer."""
        time = evaluator.time if self.program.problem.varies_in_time else 0
        key = states.tobytes(), time, side
        if key not in self._containment:
            self._containment[key] = evaluator.containment.stays_inside(states, side)
        return self._containment[key]

    def _solve_locally(
        self, exchange: ExchangeMethod, state: Floats, incumbent: Incumbent
    ) -> Incumbent:
        """Return the incumbent after a local search on the smooth model."""
        table, solver = exchange.scaled_table(state), self._solver_name or "Ipopt"
        note = f"{solver} solved the Pyomo programs"
        if table is not None:
            note += " on a smooth approximation of the value"
        self._note(f"{note}: the optimum is local.")
        formulation = smooth_formulation(exchange.evaluator.cost_to_go)
        incumbent, _ = exchange.run(formulation, table, state, incumbent)
        return incumbent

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
