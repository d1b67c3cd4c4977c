"""The controls at one state, from the extensive form on a growing pool of disturbance points.

1. Solve the stage model on the pool, with a copy of the recourse for each point. If the model is
   convex, its optimum is a lower bound.
2. Find the worst case of its controls over all candidate points, which is an upper bound.
3. Add the atoms of that worst case to the pool. If instead some point has no feasible recourse, add
   that point: its copy of the constraints cuts those controls off.

This ends when the bounds meet, or when no point is new. It is the column-and-constraint generation
of Zeng and Zhao, "Solving two-stage robust optimization problems using a column-and-constraint
generation method", 2013.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.pyomo.exchange import load_stage
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.recourse.adversary import worst_case
from wdrc_dsl.routes.grid.pyomo.recourse.responses import PROVING_GAP, NoRecourse, Responder
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE, UNBOUNDED, Optimum, SolverFailure
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.stage.step import Sweep

_MOST_ROUNDS = 100
#: The bounds have met when they differ by this share of the unit of cost.
_TOLERANCE = 1e-9
#: The same for a local solver, or for a worst case that is found by climbing.
_LOOSE_TOLERANCE = 1e-6
#: While too few points leave the model unbounded, open decisions go so many scaled units at most.
_PROVISIONAL_REACH = 1e6


class Conflict(SolverFailure):
    """No controls leave feasible recourse at all of some disturbance `points`."""

    def __init__(self, points: Floats) -> None:
        super().__init__(INFEASIBLE)
        self.points = points


class Outcome(NamedTuple):
    """The best controls as a sweep of one state, and the last pool.

    Their cost is `gap` above the last model's optimum. It `is_close` if that is negligible.
    """

    sweep: Sweep
    pool: Pool
    gap: float
    is_close: bool
    converged: bool = True


@dataclass(frozen=True)
class Exchange:
    """The method at one state, in one formulation. `table` is the cost to go in that form."""

    responder: Responder
    formulation: Formulation
    table: Floats | Envelope | None
    state: Floats

    def run(self, controls: Floats, pool: Pool) -> Outcome:
        """Return the best controls, starting from some controls and a pool."""
        evaluator, best, gap = self.responder.evaluator, None, np.inf
        is_exact = self.formulation.convex and not evaluator.program.candidates.exchange
        share = _TOLERANCE if is_exact else _LOOSE_TOLERANCE
        for _ in range(_MOST_ROUNDS):
            optimum, unit = self._solve(pool, controls)
            proposed = optimum.values[None, : len(controls)]
            controls = evaluator.project(self.state[None], proposed).controls[0] + 0.0
            try:
                sweep, _ = worst_case(self.responder, self.state, controls)
            except NoRecourse as failure:
                pool = self._cut(pool, failure)
                continue
            if best is None or sweep.values[0] < best.values[0]:
                best = sweep
            gap, larger = max(float(best.values[0] - optimum.cost), 0.0), pool.including(sweep)
            if gap <= share * unit or larger.added_count == pool.added_count:
                if optimum.at_limit:
                    raise SolverFailure(UNBOUNDED)
                return Outcome(best, larger, gap, gap <= max(share, PROVING_GAP) * unit)
            pool = larger
        if best is None:
            raise SolverFailure(f"{_MOST_ROUNDS} rounds found no controls with feasible recourse")
        return Outcome(best, pool, gap, is_close=True, converged=False)

    def can_meet(self, point: Floats, controls: Floats) -> bool:
        """Return whether some controls leave feasible recourse at one disturbance point."""
        pool = Pool.of_samples(self.responder.workshop.program)
        try:
            self._solve(replace(pool, points=np.tile(point, (pool.sample_count, 1))), controls)
        except SolverFailure as failure:
            return failure.cause != INFEASIBLE
        return True

    def _cut(self, pool: Pool, failure: NoRecourse) -> Pool:
        """Return the pool with the point at which the recourse is infeasible."""
        if not failure.is_infeasible:
            raise failure
        point = failure.case[len(failure.case) - pool.points.shape[1] :]
        if (pool.points == point).all(axis=1).any():
            raise NoRecourse("the solver cannot tell whether it is feasible", failure.case)
        return pool.with_points(point[None], np.zeros(1, dtype=np.int64))

    def _solve(self, pool: Pool, controls: Floats) -> tuple[Optimum, float]:
        """Return the optimum of the stage model on a pool, and its unit of cost."""
        workshop, units = self.responder.workshop, self.responder.units
        stage, solver = workshop.models.stage_model(self.formulation, pool.added_count)
        time, distrust_sign = self.responder.evaluator.time, workshop.recourse_models.distrust_sign
        padded = load_stage(stage, distrust_sign, time, self.state, self.table, pool, controls)

        def rows_of(decisions: Floats) -> Floats:
            known = np.concatenate([self.state, decisions[: len(controls)]])
            recourse = decisions[len(controls) :][: len(stage.recourse)]
            count = len(padded.points)
            return np.hstack(
                [np.tile(known, (count, 1)), padded.points, recourse.reshape(count, -1)]
            )

        def solve(start: Floats, unit: float) -> Optimum:
            try:
                return solver.solve(start, unit)
            except SolverFailure as failure:
                if failure.cause == INFEASIBLE:
                    raise Conflict(pool.points) from None
                if failure.cause != UNBOUNDED or not workshop.program.noise.transports:
                    raise
            return solver.solve(start, unit, _PROVISIONAL_REACH)

        start = np.zeros(len(stage.roles.decisions))
        start[: len(controls)] = controls
        cases = rows_of(start)[:, : units.recourse[0]]
        recourse = units.start(cases, inside=not self.formulation.convex)
        start[len(controls) :][: recourse.size] = recourse.ravel()
        starts, columns = rows_of(start), np.concatenate([units.controls, units.recourse])
        for difference, width in stage.kink_widths.items():
            width.set_value(units.kink_width(difference, starts, columns))
        unit = units.before(starts, columns)
        optimum = solve(start, unit)
        better_unit = units.after(starts, rows_of(optimum.values), columns, unit)
        if better_unit is None or optimum.at_limit:
            return optimum, unit
        return solve(optimum.values, better_unit), better_unit
