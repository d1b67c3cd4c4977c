"""The exchange method, which solves the semi-infinite stage program at one state.

The program has a row for every sample s_i and every disturbance w. The method keeps a finite pool
P_i of points for each sample, and repeats three steps:

1. Solve the stage model on the pool, for the controls u and the price m of transport.
2. Find the worst case of u over all candidate points, with the native kernels. Its cost is J(u).
   The best controls so far, u*, are the incumbent.
3. Add the atoms of that worst case to the pool, and drop old points that carry no mass.

It stops when step 3 has no new point, or when the violation

    J(u*) - m * budget - sum_i q_i * max over w in P_i of [l(u, w) - m * d(w, s_i)**p]

is within the tolerance. That is a share of a unit of cost, which `gauge` measures. If the unit is
much smaller at the solution than it was at the start, the method runs again from there.

Here q_i are the weights, l the loss and d the ground metric. See Hettich
and Kortanek, "Semi-infinite programming: theory, methods, and applications", 1993.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation
from wdrc_dsl.routes.grid.pyomo.gauge import TIGHTEST_TOLERANCE, Gauge
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import UNBOUNDED, Optimum, SolverFailure
from wdrc_dsl.routes.grid.pyomo.stage_model import StageModel
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.stage.step import Effort, Sweep

_MOST_ROUNDS = 300
#: The tolerance is the accuracy asked for, but no more than this share of the unit of cost.
_LOOSEST_TOLERANCE = 1e-3
#: The method runs again if the unit of cost has fallen by this factor, at most so many times.
_FINER_UNIT = 100
_MOST_REFINEMENTS = 4
#: A spline misleads the solver by more than this many units of cost, so smaller gains are ignored.
_SPLINE_ERROR = 1e-6
#: The width of a rounded kink, as a share of how far nearby controls move its two sides apart.
_KINK_SHARE = 1e-4
#: Open controls may move this many scaled units while too few points leave the model unbounded.
#: If they gain by going that far in so many rounds without a new point, the program is unbounded.
_PROVISIONAL_REACH = 1e6
_ROUNDS_AT_THE_LIMIT = 3
#: A point is idle if it carries less than this share of its sample. An interior-point method
#: leaves no dual at zero, so the share is larger for the smooth formulation.
_IDLE_SHARE_CONVEX = 1e-7
_IDLE_SHARE_SMOOTH = 0.1
#: A worst case is found this many times more accurately than the exchange method's tolerance.
_WORST_CASE_REFINEMENT = 10


class WrongSign(Exception):
    """A model took a coefficient to have the sign that it lacks here. New models will not."""


def load_stage(
    stage: StageModel,
    distrust_sign: Callable[[sympy.Expr], None],
    time: int,
    state: Floats,
    table: Floats | Envelope | None,
    pool: Pool,
    centre: Floats,
) -> Pool:
    """Put a state and a pool into a stage model, and return the pool as padded to its slots.

    If a coefficient there lacks the sign that the model assumed, it is passed to `distrust_sign`,
    and `WrongSign` is raised.
    """
    padded = pool.padded(stage.slots)
    stage.set_time(time)
    stage.set_state(state, table)
    stage.set_points(padded.points, padded.transport_costs)
    stage.set_owners(padded.owners[pool.sample_count :])
    stage.set_centre(centre)
    coefficient = stage.wrong_sign()
    if coefficient is not None:
        distrust_sign(coefficient)
        raise WrongSign
    return padded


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


class Outcome(NamedTuple):
    """The incumbent after an exchange, the last model's optimal cost, and the tolerance used.

    It has not `converged` if the rounds ran out.
    """

    best: Incumbent
    model_cost: float
    tolerance: float
    converged: bool


@dataclass(frozen=True)
class ExchangeMethod:
    """The method at one state, in one formulation. `table` is the cost to go in that form."""

    native: NativeStep
    models: ModelCache
    evaluator: StageEvaluator
    accuracy: float
    formulation: Formulation
    table: Floats | Envelope | None
    state: Floats

    def run(self, best: Incumbent) -> Outcome:
        """Improve on an incumbent, in finer units of cost while the solution calls for them."""
        gauge = self._gauge(best)
        unit = gauge.first_unit()
        if not self.formulation.convex and self._has_open_control(best):
            # No scan has found a start for this local search, so it may be at the wrong scale.
            sweep = self._evaluate(gauge.better_start(), best, self._tolerance(unit))
            if _improves(sweep, best, 0.0):
                best = Incumbent.starting_from(sweep, best.pool)
                gauge = self._gauge(best)
                unit = gauge.first_unit()
        outcome = self._exchange(best, unit, gauge)
        for _ in range(_MOST_REFINEMENTS):
            gauge = self._gauge(outcome.best)
            # The last run left an error of its tolerance, so the next must cover that much.
            finer = max(gauge.final_unit(), outcome.tolerance)
            if finer * _FINER_UNIT > unit or self._tolerance(finer) >= outcome.tolerance:
                break
            try:
                refined = self._exchange(outcome.best, finer, gauge)
            except SolverFailure:
                # The solver cannot resolve more. The coarser tolerance is then the error.
                violation = max(outcome.best.violation, outcome.tolerance)
                return outcome._replace(best=replace(outcome.best, violation=violation))
            if refined.best.value >= outcome.best.value - refined.tolerance:
                return outcome._replace(best=refined.best)
            outcome, unit = refined, finer
        return outcome

    def _exchange(self, best: Incumbent, unit: float, gauge: Gauge) -> Outcome:
        """Run the method in one unit of cost."""
        program, is_convex = self.evaluator.program, self.formulation.convex
        pool, tolerance, reach = best.pool, self._tolerance(unit), np.inf
        control_count = len(program.problem.u)
        least_gain = 0.0
        if self.table is not None and not is_convex:
            least_gain = _SPLINE_ERROR * unit
        capacity = 2 * control_count + 4
        idle_share = _IDLE_SHARE_CONVEX if is_convex else _IDLE_SHARE_SMOOTH
        converged, rounds_at_limit = False, 0

        for _ in range(_MOST_ROUNDS):
            try:
                optimum = self._solve_model(pool, best, unit, gauge, reach)
            except SolverFailure as failure:
                more_points_may_help = failure.cause == UNBOUNDED and program.noise.transports
                if not more_points_may_help or reach == _PROVISIONAL_REACH:
                    raise
                reach = _PROVISIONAL_REACH
                optimum = self._solve_model(pool, best, unit, gauge, reach)
            solved_pool, price = pool, self._transport_price(optimum)
            controls = self._projected(optimum.values[None, :control_count])
            sweep = self._evaluate(controls, best, tolerance)
            is_held_back = optimum.at_limit and _improves(sweep, best, tolerance)
            if _improves(sweep, best, least_gain):
                best = Incumbent(sweep, pool)
            violation = self._violation(controls, price, pool, best)
            has_new_point = pool.including(sweep).added_count > pool.added_count
            converged = violation <= max(tolerance, 2 * least_gain) or not has_new_point
            if converged and not is_held_back:
                break
            rounds_at_limit = rounds_at_limit + 1 if converged else 0
            if rounds_at_limit == _ROUNDS_AT_THE_LIMIT:
                raise SolverFailure(UNBOUNDED)
            pool = pool.trimmed(optimum.duals, capacity, idle_share).including(sweep)
            # Each round drops points less readily, against cycling.
            capacity += 1
            idle_share /= 2

        # The duals belong to the pool that was solved, without the points added after it.
        agrees = abs(optimum.cost - best.value) <= tolerance
        if is_convex and agrees and optimum.duals is not None:
            best = replace(best, dual_worst_case=_distribution(solved_pool, optimum.duals, price))
        pool = solved_pool.trimmed(optimum.duals, control_count, idle_share)
        best = replace(best, pool=pool, violation=max(violation, 0.0))
        return Outcome(best, optimum.cost, tolerance, converged)

    def _tolerance(self, unit: float) -> float:
        return min(max(self.accuracy, TIGHTEST_TOLERANCE * unit), _LOOSEST_TOLERANCE * unit)

    def _gauge(self, best: Incumbent) -> Gauge:
        points = best.pool.including(best.sweep).points
        return Gauge(self.evaluator, self.state, self._projected(best.sweep.controls), points)

    def _has_open_control(self, best: Incumbent) -> bool:
        intervals = self.evaluator.intervals(self.state, self._projected(best.sweep.controls))
        return not np.isfinite(intervals).all()

    def _projected(self, controls: Floats) -> Floats:
        """Return a row of controls within their intervals, without a solver's small errors."""
        return self.evaluator.project(self.state[None], controls).controls[0]

    def _solve_model(
        self, pool: Pool, best: Incumbent, unit: float, gauge: Gauge, reach: float
    ) -> Optimum:
        """Solve the stage model on a pool, starting from the incumbent."""
        stage, solver = self.models.stage_model(self.formulation, pool.added_count)
        start = self._projected(best.sweep.controls)
        time, distrust_sign = self.evaluator.time, self.models.distrust_sign
        load_stage(stage, distrust_sign, time, self.state, self.table, pool, start)
        for difference, width in stage.kink_widths.items():
            width.set_value(_KINK_SHARE * gauge.nearby_change(difference, unit))
        if stage.multiplier is not None:
            start = np.append(start, pool.price(best.sweep.worst.multipliers[0]))
        return solver.solve(start, unit, reach)

    def _transport_price(self, optimum: Optimum) -> float:
        """Return the price of a pool's transport costs, which already include any penalty."""
        return optimum.values[-1] if self.evaluator.program.noise.spends_budget else 1.0

    def _evaluate(self, controls: Floats, best: Incumbent, tolerance: float) -> Sweep:
        """Return the worst case of some controls, searching on from that of the incumbent."""
        cost_to_go, time = self.evaluator.cost_to_go, self.evaluator.time
        start = replace(best.sweep, controls=controls[None])
        effort = Effort(tolerance / _WORST_CASE_REFINEMENT)
        return self.native.policy_operator(self.state[None], cost_to_go, time, start, effort)

    def _violation(self, controls: Floats, price: float, pool: Pool, best: Incumbent) -> float:
        """Return how far the incumbent's cost exceeds that of the model's solution on the pool."""
        losses = self.evaluator.losses(self.state, controls, pool.points)
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(best.value - pool.dual_value(losses, price), neginf=0))


def _improves(sweep: Sweep, best: Incumbent, least_gain: float) -> bool:
    """Return whether a sweep should replace the incumbent. NaN is worse than any value."""
    if np.isnan(best.value):
        return True
    return bool(sweep.values[0] < best.value - least_gain)


def _distribution(pool: Pool, duals: Floats, price: float) -> Distributions:
    """Return the worst case that the duals of a model's rows describe, spare slots included."""
    masses = np.maximum(duals, 0)
    atoms = pool.padded(len(masses) - pool.sample_count).points
    return Distributions(
        atoms[None], masses[None] / masses.sum(), np.array([pool.multiplier(price)])
    )
