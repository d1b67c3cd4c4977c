"""What the Pyomo back end tells the user: its notes, warnings and errors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import SolveError, warn
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    LOCALLY_INFEASIBLE,
    UNBOUNDED,
    SolverFailure,
)
from wdrc_dsl.routes.stage.step import Findings

NOTHING_SOLVED = "No Pyomo program had to be solved, since there was nothing to choose."
_ADVICE = {
    INFEASIBLE: "no control meets the bounds and constraints there. Relax them, shrink the domain, "
    "or use backend='native', which reports such states",
    UNBOUNDED: "the objective improves without limit. Bound the controls",
}


class InfeasibleStep(SolveError):
    """No control is feasible at some state."""


class Log:
    """Collects the findings of one solve, with the solver that the user named, if any."""

    def __init__(self, problem: Problem, solver: str | None) -> None:
        self._problem, self._solver = problem, solver
        self.has_solved = False
        self.violation = 0.0
        self._notes: list[str] = []
        self._local_notes: list[str] = []
        self._has_warned = False
        self._warnings: set[str] = set()

    def forget_sweep(self) -> None:
        """Drop what the last sweep found, since it does not decide the answer."""
        self._notes, self._local_notes, self.violation = [], [], 0.0

    def findings(self) -> Findings:
        """Return what the report should say, beginning with the solver that was used."""
        opening = self._local_notes
        if not self.has_solved:
            opening = [NOTHING_SOLVED]
        elif not opening:
            opening = [f"The Pyomo programs were solved by {self._solver or 'HiGHS'}."]
        return Findings((*opening, *self._notes), self.violation, local=bool(self._local_notes))

    def note(self, note: str) -> None:
        """Add a note, unless it is there already."""
        if note not in self._notes:
            self._notes.append(note)

    def note_local_optimum(self, on_spline: bool) -> None:
        """Record that a local solver was needed."""
        note = f"{self._solver or 'Ipopt'} solved the Pyomo programs"
        if on_spline:
            note += " on a smooth approximation of the value"
        note += ": the optimum is local."
        if note not in self._local_notes:
            self._local_notes.append(note)

    def warn_once(self, message: str) -> None:
        """Add a note, and give it as a warning the first time."""
        self.note(message)
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)

    def warn_of_rounds(self, state: Floats, time: int, violation: float) -> None:
        """Note that the exchange method did not converge, and warn the first time."""
        self.note("The exchange method ran out of rounds.")
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The exchange method ran out of rounds at {self._problem.where(state, time)}, "
                f"where the cost may be {violation:.2g} above the optimum. report.violation has "
                "the largest such gap. Give the disturbance fewer points in grid, or use "
                "backend='native'."
            )

    @contextlib.contextmanager
    def reporting_failures(self, state: Floats, time: int) -> Iterator[None]:
        """Turn a solver's failure into an error that names the state."""
        try:
            yield
        except SolverFailure as failure:
            raise self.error(failure.cause, state, time) from None

    def error(self, cause: str, state: Floats, time: int) -> SolveError:
        """Return the error for a step that failed."""
        where = self._problem.where(state, time)
        if cause == LOCALLY_INFEASIBLE:
            return SolveError(
                f"the local solver found no feasible control at {where}, which does not prove "
                "that there is none. Narrow the controls' bounds, or use backend='native'."
            )
        if cause in _ADVICE:
            kind = InfeasibleStep if cause == INFEASIBLE else SolveError
            return kind(f"the step at {where} is {cause}: {_ADVICE[cause]}.")
        return SolveError(f"the step at {where} failed: {cause}. Try backend='native'.")
