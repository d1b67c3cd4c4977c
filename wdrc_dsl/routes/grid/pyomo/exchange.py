"""The exchange method at one state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.form import Form
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.programs import Programs
from wdrc_dsl.routes.grid.pyomo.solvers import UNBOUNDED, Failure, Optimum
from wdrc_dsl.routes.grid.pyomo.stage import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.step import Effort, Sweep

_MOST_ROUNDS = 300
_SPLINE_ERROR = 1e-6
_FAR = 1e6  # a provisional bound on open controls, while too few points leave a program unbounded


@dataclass(frozen=True)
class Found:
    """The best controls so far at a state, as a native sweep of that state alone.

    `pool` holds the points that matter there, and `duals` a program's own worst case.
    """

    sweep: Sweep
    pool: Pool
    duals: Distributions | None = None
    violation: float = 0.0

    @classmethod
    def of(cls, sweep: Sweep, pool: Pool) -> Found:
        """Return a sweep with its atoms added to the pool."""
        return cls(sweep, pool.including(sweep))

    @property
    def value(self) -> float:
        return float(self.sweep.values[0])


@dataclass(frozen=True)
class Exchange:
    """One sweep's setting. Programs see costs in multiples of `unit`."""

    native: NativeStep
    programs: Programs
    view: StageEvaluator
    cost_to_go: CostToGo
    time: int
    unit: float
    tolerance: float

    def table(self, point: Floats) -> Floats | None:
        """Return the point's table in the unit of cost."""
        table = self.view.table_at(point)
        return None if table is None else table / self.unit

    def run(
        self, form: Form, table: Floats | Envelope | None, point: Floats, best: Found
    ) -> tuple[Found, float]:
        """Return the best controls after the exchange, and the last program's optimal cost."""
        problem, pool, limit = self.native.program.problem, best.pool, np.inf
        count, room = len(problem.u), 2 * len(problem.u) + 4
        # A spline misleads the solver by more than this, so smaller gains are not worth chasing.
        margin = _SPLINE_ERROR * self.unit * (table is not None and not form.convex)
        share = 1e-7 if form.convex else 0.1  # an interior-point method leaves no dual at zero
        for _ in range(_MOST_ROUNDS):
            try:
                optimum = self._solve(form, table, point, pool, best, limit)
            except Failure as failure:
                if failure.args[0] != UNBOUNDED or limit < np.inf or not problem.noise.transports:
                    raise
                limit = _FAR
                continue
            controls, left, _ = self.view.project(point[None], optimum.values[None, :count])
            if left[0] > 1e-7 * max(1, abs(controls).max(initial=0)):
                raise Failure(f"the solver's controls break a constraint by {left[0]:.2g}")
            sweep = self.native.policy_operator(
                point[None],
                self.cost_to_go,
                self.time,
                replace(best.sweep, controls=controls),
                self._effort,
            )
            price = (
                optimum.values[-1] * self.unit
                if len(optimum.values) > count
                else problem.noise.size
            )
            losses = self.view.losses(point, controls[0], pool.points)
            if not sweep.values[0] >= best.value - margin:
                best = Found(sweep, pool)
            # How far the best controls' worst case exceeds what the program saw.
            with np.errstate(invalid="ignore"):
                violation = float(
                    np.nan_to_num(best.value - pool.dual_value(losses, price), neginf=0)
                )
            if (
                violation <= max(self.tolerance, 2 * margin)
                or pool.including(sweep).added == pool.added
            ):
                break
            pool = pool.trimmed(optimum.duals, room, share).including(sweep)
            room, share = room + 1, share / 2
        if abs(best.sweep.controls).max(initial=0) >= 0.99 * limit:
            raise Failure(UNBOUNDED)
        cost, violation = optimum.cost * self.unit, max(violation, 0.0)
        if form.convex and optimum.duals is not None and abs(cost - best.value) <= self.tolerance:
            weights = np.maximum(optimum.duals, 0)
            atoms = pool.padded(len(weights) - len(problem.noise.weights)).points
            duals = Distributions(atoms[None], weights[None] / weights.sum(), np.array([price]))
            best = replace(best, duals=duals)
        return replace(
            best, pool=pool.trimmed(optimum.duals, count, share), violation=violation
        ), cost

    @property
    def _effort(self) -> Effort:
        return Effort(self.tolerance / 10)

    def _solve(
        self,
        form: Form,
        table: Floats | Envelope | None,
        point: Floats,
        pool: Pool,
        start: Found,
        limit: float,
    ) -> Optimum:
        program, solver, slots = self.programs.get(form, pool.added)
        padded = pool.padded(slots)
        program.set_constants(self.time, self.unit, limit)
        program.set_state(point, table)
        program.set_points(padded.points, padded.costs)
        program.set_owners(padded.owners[len(padded.owners) - slots :])
        controls = self.view.project(point[None], start.sweep.controls)[0][0]
        return solver.solve(
            np.append(
                controls,
                [start.sweep.worst.multipliers[0] / self.unit] * (program.multiplier is not None),
            )
        )
