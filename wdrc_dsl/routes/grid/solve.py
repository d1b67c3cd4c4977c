"""The grid route: solve, evaluate a policy, or apply the operator once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.feasibility import violations
from wdrc_dsl.errors import ModelError, SolveError
from wdrc_dsl.language.problem import describe, integer_mask
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import Answer, Policy, Report, Value, ValueAtStage
from wdrc_dsl.routes.grid.answer import GridAnswer, StepFactory, Table
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.iteration import iterate
from wdrc_dsl.routes.grid.step import Effort, Future, Start, Sweep
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.grid.values import require_cover, tabulate
from wdrc_dsl.routes.options import Options

_LEAVING_WORTH_A_WARNING = 0.01


class GridRun:
    """One solve on a grid. With a `policy`, the controls are that policy's, not the best."""

    def __init__(
        self,
        grid: Discretisation,
        make_step: StepFactory,
        options: Options,
        policy: Policy | None = None,
    ) -> None:
        self._grid, self._options, self._policy = grid, options, policy
        self._problem, self._points = grid.problem, grid.mesh.points
        self._make_step, self._step = make_step, make_step(grid)
        self._robust = grid.problem.has_robust_constraints
        self._leaving = 0.0
        #: What the caller should warn about.
        self.warnings = list(grid.doubts())

    def fixed_point(self, progress: Progress) -> tuple[GridAnswer, Report]:
        """Solve an infinite horizon."""
        self._step.tick = progress.tick
        values, start = self._initial()
        fixed = None if self._policy is None else self._policy_controls(0)

        def operator(values: Floats, warm: Start, effort: Effort) -> Sweep:
            return self._apply(values, 0, warm, fixed, effort)

        outcome = iterate(operator, self._step, values, start, self._options, progress)
        sweep = outcome.sweep
        self._watch_leaving(sweep, 0)
        if not outcome.converged:
            self.warnings.append(
                f"The iteration stopped at its cap of {len(outcome.residuals)} without converging: "
                f"the error bound is {outcome.error_bound:.3g}. Raise max_iterations or tol."
            )
        answer, report = self._finish([Table(0, sweep.values, sweep.controls, sweep.values)])
        return answer, replace(
            report,
            converged=outcome.converged,
            iterations=len(outcome.residuals),
            residuals=outcome.residuals,
            error_bound=outcome.error_bound,
        )

    def backward(self, last: Value, times: range, progress: Progress) -> tuple[GridAnswer, Report]:
        """Apply the operator at each time, from the latest, starting with the value `last`."""
        self._step.tick = progress.tick
        future: Future = tabulate(self._grid, last) if isinstance(last, ValueAtStage) else last
        tables, residuals, sweep, error = [], [], None, 0.0
        for time in reversed(times):
            fixed = None if self._policy is None else self._policy_controls(time)
            scale = 0.0 if sweep is None else largest(sweep.values)
            accuracy = 1e-3 * self._options.tol * min(1.0, scale) / len(times)
            sweep = self._apply(future, time, sweep, fixed, Effort(accuracy))
            if isinstance(future, np.ndarray) or future.free_symbols & set(self._problem.x):
                self._watch_leaving(sweep, time)
            before = (
                future if isinstance(future, np.ndarray) else tabulate(self._grid, future, time + 1)
            )
            with np.errstate(invalid="ignore"):
                residuals.append(largest(sweep.values - before))
            tables.append(Table(time, sweep.values, sweep.controls, future))
            future, error = sweep.values, error + accuracy
            progress.advance(len(tables) / len(times))
        answer, report = self._finish(tables[::-1])
        return answer, replace(
            report, iterations=len(times), residuals=tuple(residuals), error_bound=error
        )

    def _apply(
        self,
        future: Future,
        time: int,
        warm: Start,
        fixed: Floats | None,
        effort: Effort,
    ) -> Sweep:
        if fixed is not None:
            start = replace(warm, controls=fixed) if isinstance(warm, Sweep) else fixed
            return self._step.policy_operator(self._points, future, time, start, effort)
        sweep = self._step.bellman_operator(self._points, future, time, warm, effort)
        # An infinite value is final, so only a full search may declare one.
        if effort.rough and (np.isinf(sweep.values) > np.isinf(future)).any():
            sweep = self._step.bellman_operator(
                self._points, future, time, sweep, Effort(effort.accuracy)
            )
        if sweep.infeasible.any() and not self._robust:
            count = int(sweep.infeasible.sum())
            raise ModelError(
                f"no feasible control ({', '.join(c.name for c in self._problem.controls)}) "
                f"exists at {self._where(int(sweep.infeasible.argmax()), time)}"
                f"{f' and {count - 1} other nodes' * (count > 1)}. Check the bounds and "
                "constraints there, or shrink the domain."
            )
        return sweep

    def _initial(self) -> tuple[Floats, Floats | None]:
        initial = self._options.initial
        if initial is None:
            return np.zeros(len(self._points)), None
        values = tabulate(self._grid, initial, covered=False)
        # An infinite value confirms itself, so the new problem must find its own.
        finite = np.isfinite(values)
        values = np.where(finite, values, values[finite].max() if finite.any() else 0.0)
        old = initial.answer if isinstance(initial, ValueAtStage) else None
        if isinstance(old, GridAnswer) and len(old.problem.u) == len(self._problem.u):
            controls = old.tables[0].controls[old.grid.mesh.nearest(self._points)]
            return values, np.where(
                integer_mask(self._problem.controls), np.rint(controls), controls
            )
        return values, None

    def _policy_controls(self, time: int) -> Floats:
        """Return the policy's controls at the nodes; NaN where it breaks a robust constraint."""
        problem, policy = self._problem, self._policy
        assert policy is not None
        if isinstance(policy, Answer):
            require_cover(self._grid, policy.box, "policy")
        controls = policy.controls(self._points, time).copy()
        absent = np.isnan(controls).any(axis=1) & isinstance(policy, Answer)
        broken = violations(problem, self._points, controls, self._grid.candidates.support, time)
        slack = 1e-7 * np.maximum(1, np.abs(controls).max(axis=1, initial=0))
        fractional = (abs(controls - np.rint(controls)) > 1e-9) & integer_mask(problem.controls)
        bad = ~(broken[:, 0] <= slack) | fractional.any(axis=1) | ~np.isfinite(controls).all(axis=1)
        for node in np.flatnonzero(bad & ~absent).tolist():
            raise ModelError(
                f"the policy is not feasible at {self._where(node, time)}: it gives "
                f"{describe(problem.u, controls[node])}. Keep it within the controls' bounds and "
                "constraints, for example with sympy.Min and sympy.Max."
            )
        controls[broken[:, 1] > slack] = np.nan
        return controls

    def _watch_leaving(self, sweep: Sweep, time: int) -> None:
        if self._problem.x and self._problem.discount:
            chance = Transitions(self._grid, time).outside_probability(sweep)
            self._leaving = max(self._leaving, chance)

    def _where(self, node: int, time: int) -> str:
        return self._problem.where(self._points[node], time)

    def _finish(self, tables: list[Table]) -> tuple[GridAnswer, Report]:
        first = next((table for table in tables if np.isinf(table.values).any()), tables[0])
        infinite = np.isinf(first.values)
        cause = "keeps the constraints" if self._robust else "avoids an infinitely bad stage term"
        who = "no policy" if self._policy is None else "the policy never"
        if np.isinf(tables[0].values).all():
            raise SolveError(
                f"from every node, {who} {cause} on the whole support. Relax the constraints, "
                "narrow the support, or move the domain away from a singular state."
            )
        if infinite.any():
            self.warnings.append(
                f"From {infinite.sum()} of {len(infinite)} nodes, such as "
                f"{self._where(int(infinite.argmax()), first.time)}, {who} {cause}. "
                "The value is infinite there and in the cells around them."
            )
        self.warnings += self._range_warnings(tables)
        findings = self._step.findings()
        notes = [*findings.pop("notes"), *self._grid.approximations()]
        if self._leaving > _LEAVING_WORTH_A_WARNING:
            names = ", ".join(f"'{state.name}'" for state in self._problem.states)
            verb = "clipped" if self._grid.outside == "clip" else "extrapolated"
            self.warnings.append(
                f"From some nodes the next state leaves the domain of {names} with probability "
                f"{self._leaving:.3g}. It is {verb}, which can bias values near the edge. Widen "
                "the domain, or keep the state inside with a constraint."
            )
        if self._leaving and self._grid.outside == "extrapolate":
            notes.append("Extrapolation is not a contraction, so the error bound is an estimate.")
        report = Report(
            self._options.method,
            self._grid.backend,
            outside_probability=self._leaving,
            infeasible_states=int(infinite.sum()),
            notes=(*notes, *self.warnings),
            **findings,
        )
        return GridAnswer(self._grid, tuple(tables), self._make_step, self._policy), report

    def _range_warnings(self, tables: list[Table]) -> Iterator[str]:
        """Yield the controls that press against a range which only the grid gave them."""
        problem, ranges = self._problem, self._grid.control_ranges
        for side, column in np.argwhere(np.isfinite(ranges) & (self._policy is None)):
            for table in tables:
                pressed = np.isclose(table.controls[:, column], ranges[side, column], 1e-9, 0)
                beyond = table.controls[pressed]
                beyond[:, column] += (2 * side - 1) * 1e-6 * max(1, abs(ranges[side, column]))
                support = self._grid.candidates.support
                broken = violations(problem, self._points[pressed], beyond, support, table.time)
                if (broken.max(axis=1) <= 0).any():
                    yield (
                        f"The control '{problem.u[column]}' reaches {ranges[side, column]:g}, the "
                        "end of its grid. A wider grid may give a better policy."
                    )
                    break
