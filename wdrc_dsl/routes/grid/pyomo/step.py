"""The Pyomo implementation of the Bellman step, by the exchange method.

At each state: solve the program on a few points, find each sample's most violated point at those
controls, add it, and repeat. The native kernels do that finding. Every value returned is the
worst case of a feasible control under linear interpolation, never a solver's own estimate.

If the program is linear or quadratic in the table's convex envelope, HiGHS gives a lower bound as
well, and the two together prove the optimum. Otherwise Ipopt improves on a scan.
"""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.errors import ModelError, SolveError
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.native.step import NativeStep
from wdrc_dsl.routes.grid.pyomo.exchange import Exchange, Found
from wdrc_dsl.routes.grid.pyomo.form import Form
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.programs import Programs
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE, NOT_CONVEX, UNBOUNDED, Failure
from wdrc_dsl.routes.grid.pyomo.stage import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.tables import convex_envelope
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

_MOST_SCANNED = 8  # controls
_ADVICE = {
    INFEASIBLE: "no control meets the bounds and constraints there. Relax them, shrink the domain, "
    "or use backend='native', which reports such states",
    UNBOUNDED: "the objective improves without limit. Bound the controls",
}


@dataclass(frozen=True)
class _Hint:
    """Each state's points, and the native sweep from which the search for more goes on."""

    pools: list[Pool] | None
    native: Sweep


class PyomoStep(BellmanStep):
    """Solves the step's program at each state with HiGHS, Ipopt or a named solver."""

    def __init__(self, program: StageProgram, solver: str | None, neighbours: bool = False) -> None:
        super().__init__(program, neighbours)
        self._native, self.programs = NativeStep(program, neighbours), Programs(program, solver)
        self._solver_name = solver
        self._inside: dict[tuple[bytes, int, int], Bools] = {}
        self._used: dict[str, None] = {}
        self._violation = 0.0

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        problem, view = self.program.problem, self._view(cost_to_go, time)
        given = start.controls if isinstance(start, Sweep) else start
        given = np.full((len(points), len(problem.u)), np.nan) if given is None else given
        controls, left, single = view.project(points, given)
        controls[left > 0] = np.nan
        first, pools = self._price(
            points, cost_to_go, time, start, controls, Effort(effort.accuracy)
        )
        unit = (
            max(largest(first.values), 0 if view.table is None else largest(view.table.expected))
            or 1.0
        )
        tolerance = min(max(effort.accuracy, 1e-9 * unit), 1e-3 * unit)
        exchange = Exchange(self._native, self.programs, view, cost_to_go, time, unit, tolerance)
        pools = pools or [Pool.of_samples(problem)] * len(points)
        found = [Found.of(first[s : s + 1], pool) for s, pool in enumerate(pools)]
        if problem.horizon is None:  # only the last sweep decides the answer
            self._used, self._violation = {}, 0.0

        doubts = np.where(single, 0.0, np.inf)
        for state in np.flatnonzero(~single).tolist():
            with self._naming(points[state], time):
                found[state], doubts[state] = self._convex(exchange, points, state, found[state])
            self.tick(state / len(points))
        change = 0.0
        if effort.provisional and isinstance(cost_to_go, TabulatedCost):
            change = largest(np.array([one.value for one in found]) - cost_to_go.costs)
        unproved = np.flatnonzero(doubts > max(100 * tolerance, change))
        if len(unproved):
            scanned = self._scan(points[unproved], cost_to_go, time, [found[s] for s in unproved])
            for state, begun in zip(unproved.tolist(), scanned, strict=True):
                with self._naming(points[state], time):
                    found[state] = self._local(exchange, points[state], begun)
                self.tick(state / len(points))
        self._violation = max([self._violation, *(one.violation for one in found)])
        return self._sweep(points, time, found)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        problem, view = self.program.problem, self._view(cost_to_go, time)
        controls = start.controls if isinstance(start, Sweep) else start
        assert controls is not None
        priced, pools = self._price(points, cost_to_go, time, start, controls, effort)
        result = copy.deepcopy(priced)
        values, worst = result.values, result.worst
        for state in np.flatnonzero(np.isfinite(values) & problem.noise.transports).tolist():
            pool = Pool.of_samples(problem).including(priced[state : state + 1])
            plans = self.programs.plans(pool.added)
            pool = pool.padded(plans.slots)
            losses = view.losses(points[state], controls[state], pool.points)
            with self._naming(points[state], time):
                values[state], worst.atoms[state], worst.weights[state] = plans.solve(pool, losses)
        return replace(result, hint=_Hint(pools, priced))

    def findings(self) -> Findings:
        notes = list(self._used)
        if not self._used:
            notes = [f"The Pyomo programs were solved by {self._solver_name or 'HiGHS'}."]
        return Findings(tuple(notes), self._violation)

    def _price(
        self,
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        controls: Floats,
        effort: Effort,
    ) -> tuple[Sweep, list[Pool] | None]:
        """Return the most violated points at some controls, and the pools of the last sweep."""
        if not isinstance(start, Sweep):
            return self._native.policy_operator(points, cost_to_go, time, controls, effort), None
        begun = replace(start.hint.native, controls=controls)
        return self._native.policy_operator(
            points, cost_to_go, time, begun, effort
        ), start.hint.pools

    def _view(self, cost_to_go: CostToGo, time: int) -> StageEvaluator:
        view = StageEvaluator(self.program, cost_to_go, time)
        if view.table is not None and not np.isfinite(view.table.expected).all():
            raise SolveError(
                "the Pyomo back end cannot interpolate infinite values. Use backend='native'."
            )
        return view

    def _convex(
        self, exchange: Exchange, points: Floats, state: int, found: Found
    ) -> tuple[Found, float]:
        """Return what HiGHS finds, and how far that may be from the optimum."""
        tabulated, table = exchange.view.table, exchange.table(points[state])
        envelope = None
        if tabulated is not None and table is not None:
            envelope = convex_envelope(tabulated.mesh, table)
        form = self.programs.convex_form(exchange.cost_to_go, envelope)
        if form is None:
            return found, np.inf
        try:
            found, bound = exchange.run(form, envelope, points[state], found)
        except Failure as failure:
            if failure.args[0] != NOT_CONVEX:
                raise
            return found, np.inf
        for side, exact in enumerate(envelope.exact if envelope else form.clipped):
            key = points.tobytes(), exchange.time * self.program.problem.varies_in_time, side
            if not exact and exchange.cost_to_go.clips:
                if key not in self._inside:
                    self._inside[key] = exchange.view.stays_inside(points, side)
                bound = bound if self._inside[key][state] else -np.inf
        return found, found.value - found.violation - bound

    def _local(self, exchange: Exchange, point: Floats, found: Found) -> Found:
        table = exchange.table(point)
        form = Form.of(exchange.cost_to_go, convex=False)
        smooth = " on a smooth approximation of the value" * (table is not None)
        solver = self._solver_name or "Ipopt"
        self._used[f"{solver} solved the Pyomo programs{smooth}: the optimum is local."] = None
        return exchange.run(form, table, point, found)[0]

    def _scan(
        self, points: Floats, cost_to_go: CostToGo, time: int, found: list[Found]
    ) -> list[Found]:
        """Return the better of what was found and a global scan, where the controls allow one."""
        if len(self.program.problem.u) > _MOST_SCANNED:
            self._used["With so many controls there was no global scan for a start."] = None
            return found
        start = Sweep.join([one.sweep for one in found])
        try:
            sweep = self._native.bellman_operator(
                points, cost_to_go, time, start, Effort(np.inf, rough=True)
            )
        except ModelError:
            self._used["A control is unbounded, so there was no global scan for a start."] = None
            return found
        return [Found.of(sweep[s : s + 1], one.pool) for s, one in enumerate(found)]

    def _sweep(self, points: Floats, time: int, found: list[Found]) -> Sweep:
        native = Sweep.join([one.sweep for one in found])
        for point in points[np.isinf(native.values)]:
            with self._naming(point, time):
                raise Failure("its value is infinite")
        worst = Distributions.join([one.duals or one.sweep.worst for one in found])
        return replace(native, worst=worst, hint=_Hint([one.pool for one in found], native))

    @contextlib.contextmanager
    def _naming(self, point: Floats, time: int) -> Any:
        try:
            yield
        except Failure as failure:
            cause, where = failure.args[0], self.program.problem.where(point, time)
            what = (
                f"is {cause}: {_ADVICE[cause]}"
                if cause in _ADVICE
                else f"failed: {cause}. Try backend='native'"
            )
            raise SolveError(f"the step at {where} {what}.") from None
