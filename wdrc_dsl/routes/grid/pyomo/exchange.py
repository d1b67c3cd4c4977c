"""The exchange method, which solves the semi-infinite stage program at one state.

The program has a row for every sample s_i and every disturbance w. The method keeps a finite pool
P_i of points for each sample, and repeats three steps:

1. Solve the stage model on the pool, for the controls u and the price m of transport.
2. Find the worst case of u over all candidate points, with the native kernels. Its cost is J(u).
   The best controls so far, u*, are the incumbent.
3. Add the atoms of that worst case to the pool, and drop old points that carry no mass.

It stops when step 3 has no new point, or when the violation

    J(u*) - m * budget - sum_i q_i * max over w in P_i of [l(u, w) - m * d(w, s_i)**p]

is within the tolerance. Here q_i are the weights, l the loss and d the ground metric. See Hettich
and Kortanek, "Semi-infinite programming: theory, methods, and applications", 1993.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import UNBOUNDED, Optimum, SolverFailure
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.stage.step import Effort, Sweep

_MOST_ROUNDS = 300
#: A spline misleads the solver by more than this many units of cost, so smaller gains are ignored.
_SPLINE_ERROR = 1e-6
#: A solver's controls may break a constraint by this much, relative to their size if it exceeds 1.
_FEASIBILITY_TOLERANCE = 1e-7
#: Open controls get this bound while too few points leave the model unbounded. If the best
#: controls still reach the given share of it in the end, the program itself is unbounded.
_PROVISIONAL_LIMIT = 1e6
_AT_THE_LIMIT = 0.99
#: A point is idle if it carries less than this share of its sample. An interior-point method
#: leaves no dual at zero, so the share is larger for the smooth formulation.
_IDLE_SHARE_CONVEX = 1e-7
_IDLE_SHARE_SMOOTH = 0.1
#: A worst case is found this many times more accurately than the exchange method's tolerance.
_WORST_CASE_REFINEMENT = 10


@dataclass(frozen=True)
class Incumbent:
    """The best controls so far at a state, as a native sweep of that state alone.

    `pool` holds the points that matter there. `dual_worst_case` is the distribution that a convex
    model's duals give, if its optimum agrees with the sweep.
    """

    sweep: Sweep
    pool: Pool
    dual_worst_case: Distributions | None = None
    violation: float = 0.0

    @classmethod
    def starting_from(cls, sweep: Sweep, pool: Pool) -> Incumbent:
        """Return a sweep as the incumbent, with its atoms added to the pool."""
        return cls(sweep, pool.including(sweep))

    @property
    def value(self) -> float:
        """The worst-case cost of the controls."""
        return float(self.sweep.values[0])

    @property
    def worst_case(self) -> Distributions:
        """The distribution to report: that of the duals if there is one, or else the sweep's."""
        if self.dual_worst_case is None:
            return self.sweep.worst
        return self.dual_worst_case


@dataclass(frozen=True)
class ExchangeMethod:
    """The method, set up for one sweep. Its models see costs in multiples of `unit`."""

    native: NativeStep
    models: ModelCache
    evaluator: StageEvaluator
    unit: float
    tolerance: float

    def scaled_table(self, state: Floats) -> Floats | None:
        """Return a state's table of the cost to go in the unit of cost, if there is one."""
        table = self.evaluator.table_at(state)
        return None if table is None else table / self.unit

    def run(
        self,
        formulation: Formulation,
        table: Floats | Envelope | None,
        state: Floats,
        best: Incumbent,
    ) -> tuple[Incumbent, float]:
        """Return the incumbent after the exchange, and the last model's optimal cost."""
        program, pool, limit = self.evaluator.program, best.pool, np.inf
        control_count = len(program.problem.u)
        least_gain = 0.0
        if table is not None and not formulation.convex:
            least_gain = _SPLINE_ERROR * self.unit
        capacity = 2 * control_count + 4
        idle_share = _IDLE_SHARE_CONVEX if formulation.convex else _IDLE_SHARE_SMOOTH

        for _ in range(_MOST_ROUNDS):
            try:
                optimum = self._solve_model(formulation, table, state, pool, best, limit)
            except SolverFailure as failure:
                more_points_may_help = failure.cause == UNBOUNDED and program.noise.transports
                if not more_points_may_help or limit == _PROVISIONAL_LIMIT:
                    raise
                limit = _PROVISIONAL_LIMIT
                continue
            controls = self._feasible_controls(state, optimum.values[:control_count])
            price = self._transport_price(optimum)
            sweep = self._evaluate(state, controls, best)
            # A NaN makes this false, so an incumbent without feasible controls is replaced.
            is_no_better = sweep.values[0] >= best.value - least_gain
            if not is_no_better:
                best = Incumbent(sweep, pool)
            violation = self._violation(state, controls, price, pool, best)
            if violation <= max(self.tolerance, 2 * least_gain):
                break
            if pool.including(sweep).added_count == pool.added_count:
                break
            pool = pool.trimmed(optimum.duals, capacity, idle_share).including(sweep)
            # Each round drops points less readily, against cycling.
            capacity += 1
            idle_share /= 2

        if abs(best.sweep.controls).max(initial=0) >= _AT_THE_LIMIT * limit:
            raise SolverFailure(UNBOUNDED)
        cost = optimum.cost * self.unit
        agrees = abs(cost - best.value) <= self.tolerance
        if formulation.convex and agrees and optimum.duals is not None:
            best = replace(best, dual_worst_case=_distribution(pool, optimum.duals, price))
        pool = pool.trimmed(optimum.duals, control_count, idle_share)
        return replace(best, pool=pool, violation=max(violation, 0.0)), cost

    def _solve_model(
        self,
        formulation: Formulation,
        table: Floats | Envelope | None,
        state: Floats,
        pool: Pool,
        best: Incumbent,
        limit: float,
    ) -> Optimum:
        """Solve the stage model on a pool, starting from the incumbent."""
        stage, solver = self.models.stage_model(formulation, pool.added_count)
        padded = pool.padded(stage.slots)
        stage.set_constants(self.evaluator.time, self.unit, limit)
        stage.set_state(state, table)
        stage.set_points(padded.points, padded.transport_costs)
        stage.set_owners(padded.owners[pool.sample_count :])
        start = self.evaluator.project(state[None], best.sweep.controls).controls[0]
        if stage.multiplier is not None:
            start = np.append(start, best.sweep.worst.multipliers[0] / self.unit)
        return solver.solve(start)

    def _feasible_controls(self, state: Floats, proposed: Floats) -> Floats:
        """Return a solver's controls without the small errors that make them infeasible."""
        projection = self.evaluator.project(state[None], proposed[None])
        controls, violation = projection.controls[0], projection.violations[0]
        if violation > _FEASIBILITY_TOLERANCE * max(1, abs(controls).max(initial=0)):
            raise SolverFailure(f"the solver's controls break a constraint by {violation:.2g}")
        return controls

    def _transport_price(self, optimum: Optimum) -> float:
        """Return the optimal multiplier of a ball, a fixed penalty, or zero without transport."""
        noise = self.evaluator.program.noise
        if noise.spends_budget:
            return optimum.values[-1] * self.unit
        return noise.size

    def _evaluate(self, state: Floats, controls: Floats, best: Incumbent) -> Sweep:
        """Return the worst case of some controls, searching on from that of the incumbent."""
        cost_to_go, time = self.evaluator.cost_to_go, self.evaluator.time
        start = replace(best.sweep, controls=controls[None])
        effort = Effort(self.tolerance / _WORST_CASE_REFINEMENT)
        return self.native.policy_operator(state[None], cost_to_go, time, start, effort)

    def _violation(
        self, state: Floats, controls: Floats, price: float, pool: Pool, best: Incumbent
    ) -> float:
        """Return how far the incumbent's cost exceeds that of the model's solution on the pool."""
        losses = self.evaluator.losses(state, controls, pool.points)
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(best.value - pool.dual_value(losses, price), neginf=0))


def _distribution(pool: Pool, duals: Floats, price: float) -> Distributions:
    """Return the worst case that the duals of a model's rows describe, spare slots included."""
    masses = np.maximum(duals, 0)
    atoms = pool.padded(len(masses) - pool.sample_count).points
    return Distributions(atoms[None], masses[None] / masses.sum(), np.array([price]))
