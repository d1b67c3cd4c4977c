"""The best recourse in many cases, and the loss that it leaves.

A case is a row (x, u, w) of a state, controls and a disturbance. Every loss returned is that of a
feasible recourse under linear interpolation, never a solver's own estimate.

A linear or quadratic program in the table's convex envelope comes first. Its recourse is optimal
if the table meets the envelope at the next state, and no clipping was left out. Otherwise Ipopt
improves on that recourse, and also starts near the bounds. The optimum is then local.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats, Ints
from wdrc_dsl.compiler.functions import checked_stage_function, stage_function
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.lookup import has_look_ups
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.language.shared import distinct_parts
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.formulation import (
    Formulation,
    convex_formulations,
    smooth_formulation,
    unclipped_sides,
)
from wdrc_dsl.routes.grid.pyomo.recourse.blocks import RecourseModel
from wdrc_dsl.routes.grid.pyomo.recourse.units import Units
from wdrc_dsl.routes.grid.pyomo.recourse.workshop import Workshop
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    LOCALLY_INFEASIBLE,
    NOT_CONVEX,
    SolverFailure,
)
from wdrc_dsl.routes.grid.pyomo.tables import Envelope, convex_envelope
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

#: A gap of at most this share of the unit of cost counts as proof of the optimum.
PROVING_GAP = 1e-7
_JUMPS = (sympy.Rel, sympy.floor, sympy.ceiling, sympy.sign, sympy.Mod, sympy.Heaviside)


class NoRecourse(SolverFailure):
    """The recourse has no optimum in a `case`."""

    def __init__(self, cause: str, case: Floats) -> None:
        super().__init__(cause)
        self.case = case

    @property
    def is_infeasible(self) -> bool:
        """Whether no feasible recourse was found."""
        return self.cause in (INFEASIBLE, LOCALLY_INFEASIBLE)


class Responses(NamedTuple):
    """The recourse and the loss in each case. A loss may exceed the least one by its gap."""

    recourse: Floats
    losses: Floats
    gaps: Floats


class Responder:
    """Finds the best recourse at one time, against one cost to go.

    The cases of one call must share their regime. Where the convex program proves nothing, a
    gap above `allowed_gap` calls for the local solver.
    """

    def __init__(self, workshop: Workshop, evaluator: StageEvaluator) -> None:
        self.workshop, self.evaluator, self.units = workshop, evaluator, Units(evaluator)
        self._problem = problem = workshop.program.problem
        self._dynamics = stage_function(problem, problem.dynamics, evaluator.time)
        self._cost_to_go = workshop.affected_by_recourse(evaluator.cost_to_go)
        self.allowed_gap = 0.0

    def respond(self, cases: Floats, strict: bool = True) -> Responses:
        """Return the responses. Infeasible recourse raises if `strict`, and otherwise is NaN."""
        state = cases[0, : len(self._problem.coordinates)]
        table, envelope = None, None
        if self._cost_to_go is self.evaluator.cost_to_go:
            table, envelope = self.tables_at(state)
        found, unit = self._convex_responses(cases, table, envelope, strict)
        rows = np.flatnonzero(found.gaps > max(self.allowed_gap, PROVING_GAP * unit))
        if self.allowed_gap == np.inf:  # Any recourse will do, but there must be one.
            rows = np.flatnonzero(np.isnan(found.losses) & (found.gaps > 0))
        if len(rows) > 0:
            self._improve_locally(cases, found, rows, table, strict)
        self.workshop.log.has_solved = True
        self._require_defined(cases, found)
        return found

    def tables_at(self, state: Floats) -> tuple[Floats | None, Envelope | None]:
        """Return the table of the cost to go in a state's regime, and its convex envelope."""
        table, tabulated = self.evaluator.table_at(state), self.evaluator.tabulated
        if tabulated is None or table is None:
            return None, None
        return table, convex_envelope(tabulated.mesh, table)

    def is_relaxation(
        self, formulation: Formulation, envelope: Envelope | None, cases: Floats
    ) -> Bools:
        """Return in which cases a convex formulation gives a lower bound, despite any clipping."""
        problem, evaluator = self._problem, self.evaluator
        holds = np.ones(len(cases), dtype=bool)
        if problem.discount == 0 or not problem.x:
            return holds
        states = cases[:, : len(problem.coordinates)]
        disturbances = cases[:, len(problem.coordinates) + len(problem.u) :]
        source = formulation.source
        cost_to_go = source if isinstance(source, ExpressionCost) else evaluator.cost_to_go
        for side in unclipped_sides(cost_to_go, formulation, envelope):
            holds &= self.workshop.reach.stays_inside(states, disturbances, evaluator.time, side)
        return holds

    def prepare_local_search(self, with_controls: bool) -> Formulation:
        """Return the formulation for a local solver, after checking that the cost has no jump."""
        chosen, cost_to_go = self._problem.r, self._cost_to_go
        if with_controls:
            chosen, cost_to_go = self._problem.u + chosen, self.evaluator.cost_to_go
        _require_no_jumps(self.workshop.program, cost_to_go, chosen)
        self.workshop.log.note_local_optimum(on_spline=not isinstance(cost_to_go, ExpressionCost))
        return smooth_formulation(cost_to_go)

    def _convex_responses(
        self, cases: Floats, table: Floats | None, envelope: Envelope | None, strict: bool
    ) -> tuple[Responses, float]:
        """Return what a convex program finds, and its unit of cost. Without one, all is NaN."""
        count, workshop = len(cases), self.workshop
        formulations = convex_formulations(self._cost_to_go, envelope)
        unknown = np.full((count, len(self._problem.r)), np.nan)
        nothing = Responses(unknown, np.full(count, np.nan), np.full(count, np.inf)), 0.0
        while True:  # Each wrong sign is met only once.
            formulation = workshop.recourse_models.first_quadratic(formulations)
            if formulation is None or not workshop.models.allows_convex:
                return nothing
            if self._signs_hold(formulation, cases):
                break
        try:
            start = self.units.start(cases, inside=False)
            recourse, unit = self._solve(formulation, envelope, cases, start, strict)
        except SolverFailure as failure:
            if failure.cause != NOT_CONVEX:
                raise
            return nothing
        gaps = np.where(self.is_relaxation(formulation, envelope, cases), 0.0, np.inf)
        feasible = ~np.isnan(recourse).any(axis=1)
        if envelope is not None and table is not None and self._problem.x:
            assert self.evaluator.tabulated is not None
            [nodes] = self.evaluator.tabulated.mesh.axes
            next_states = self._dynamics(cases, recourse)[:, 0]
            gaps += self._problem.discount * np.interp(next_states, nodes, table - envelope.values)
        losses = self.units.losses(np.hstack([cases, recourse]))
        return Responses(recourse, losses, np.where(feasible, gaps, 0.0)), unit

    def _improve_locally(
        self, cases: Floats, found: Responses, rows: Ints, table: Floats | None, strict: bool
    ) -> None:
        """Replace some rows of the responses where a local solver does better."""
        formulation, cases = self.prepare_local_search(with_controls=False), cases[rows]
        while not self._signs_hold(formulation, cases):
            pass  # Each wrong sign is met only once.
        start = found.recourse[rows]
        start = np.where(np.isnan(start), self.units.start(cases, inside=True), start)
        results = [self._solve(formulation, table, cases, start, strict)]
        if self._cost_to_go is self.evaluator.cost_to_go or not self.workshop.is_convex:
            for other in self.units.starts_near_bounds(cases, start):
                with contextlib.suppress(SolverFailure):
                    results.append(self._solve(formulation, table, cases, other, strict=True))
        for recourse, _ in results:
            losses = self.units.losses(np.hstack([cases, recourse]))
            is_better = (losses < found.losses[rows]) | np.isnan(found.recourse[rows, 0])
            found.recourse[rows[is_better]] = recourse[is_better]
            found.losses[rows[is_better]] = losses[is_better]
        found.gaps[rows] = 0.0

    def _signs_hold(self, formulation: Formulation, cases: Floats) -> bool:
        """Return whether a model's epigraphs are valid in the cases. If not, it is dropped."""
        models = self.workshop.recourse_models
        wrong = models[formulation].wrong_sign_in(lambda c: self.evaluator.values([c], cases))
        if wrong is not None:
            models.distrust_sign(wrong)
        return wrong is None

    def _solve(
        self,
        formulation: Formulation,
        table: Floats | Envelope | None,
        cases: Floats,
        start: Floats,
        strict: bool,
    ) -> tuple[Floats, float]:
        """Return the recourse that a formulation gives, and the last unit of cost."""
        model, units = self.workshop.recourse_models[formulation], self.units
        model.set_time(self.evaluator.time)
        model.set_state(cases[0, : len(self._problem.coordinates)], table)
        starts = np.hstack([cases, start])
        for difference, width in model.kink_widths.items():
            width.set_value(units.kink_width(difference, starts, units.recourse))
        unit = units.before(starts, units.recourse)
        recourse = self._in_blocks(model, cases, start, unit, strict)
        better_unit = units.after(starts, np.hstack([cases, recourse]), units.recourse, unit)
        if better_unit is not None:
            unit, start = better_unit, np.where(np.isnan(recourse), start, recourse)
            recourse = self._in_blocks(model, cases, start, unit, strict)
        # A solver's small errors must not take the recourse out of its bounds.
        recourse = np.clip(recourse, *units.bounds(cases, recourse))
        is_integer = integer_mask(self._problem.recourse)
        return np.where(is_integer, np.rint(recourse), recourse) + 0.0, unit

    def _in_blocks(
        self, model: RecourseModel, cases: Floats, start: Floats, unit: float, strict: bool
    ) -> Floats:
        solve = partial(self._by_halves, model, unit=unit, strict=strict)
        length = model.block_length
        firsts = range(0, len(cases), length)
        return np.vstack([solve(cases[i : i + length], start[i : i + length]) for i in firsts])

    def _by_halves(
        self, model: RecourseModel, cases: Floats, start: Floats, unit: float, strict: bool
    ) -> Floats:
        """Solve a block. If that fails, solve its halves, to find the cases to blame."""
        try:
            return model.solve(cases, start, unit)
        except SolverFailure as failure:
            if failure.cause == NOT_CONVEX:
                raise
            if len(cases) == 1:
                self._require_entries(cases, start)
                blamed = NoRecourse(failure.cause, cases[0])
                if strict or not blamed.is_infeasible:
                    raise blamed from None
                return np.full(start.shape, np.nan)
        halves = zip(np.array_split(cases, 2), np.array_split(start, 2), strict=True)
        return np.vstack([self._by_halves(model, *half, unit, strict) for half in halves])

    def _require_defined(self, cases: Floats, found: Responses) -> None:
        """Raise if a look-up has no entry at some feasible recourse, or its loss is undefined."""
        feasible = ~np.isnan(found.recourse).any(axis=1)
        self._require_entries(cases[feasible], found.recourse[feasible])
        undefined = feasible & ~np.isfinite(found.losses)
        if undefined.any():
            raise NoRecourse("its cost is NaN or infinite", cases[undefined.argmax()])

    def _require_entries(self, cases: Floats, recourse: Floats) -> None:
        parts = self._problem.stage_parts
        if has_look_ups(parts):
            checked_stage_function(self._problem, parts, self.evaluator.time)(cases, recourse)


def _require_no_jumps(
    program: StageProgram, cost_to_go: CostToGo, chosen: tuple[sympy.Symbol, ...]
) -> None:
    """Refuse a condition on the `chosen` variables, across which a local solver cannot see."""
    problem = program.problem
    parts = list(problem.stage_parts)
    if isinstance(cost_to_go, ExpressionCost):
        rules = dict(zip(problem.x, problem.dynamics, strict=True))
        parts.append(cost_to_go.expression.xreplace(rules))
    for part in distinct_parts(parts):
        if isinstance(part, _JUMPS) and not part.free_symbols.isdisjoint(chosen):
            raise ModelError(
                f"with recourse, the Pyomo back end cannot search across the jump that {part} may "
                "make. Write it with Max or Min, or as a linear switch with an integer variable, "
                "or use backend='native'."
            )
