"""Solve one task on several grids, each time from an earlier answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from wdrc_dsl.arrays import largest, spread
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.answer import ValueAtStage
from wdrc_dsl.routes.grid.adversary import worst_case_verdict
from wdrc_dsl.routes.grid.convergence import Comparison, Target
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.solve import solve_on_grid
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.task import Task

if TYPE_CHECKING:
    from wdrc_dsl.routes.grid.answer import GridAnswer

#: Values carry a rounding error of about this share of the largest one.
_ROUNDING = 1e-13
#: A back end's own tolerances scatter the values by up to this share of their range.
_SCATTER = {"native": 1e-9, "pyomo": 1e-6}


class Trial(NamedTuple):
    """The result of one solve. With a `local` optimum, better controls may exist."""

    answer: GridAnswer
    report: Report
    warnings: list[str]
    local: bool = False

    @property
    def grid(self) -> Discretisation:
        return self.answer.grid

    @property
    def size(self) -> float:
        """The largest magnitude of a value in the first stage."""
        return largest(self.answer.tables[0].cost.costs)

    @property
    def scale(self) -> float:
        """The range of those values, or their size if they are all alike."""
        width = spread(self.answer.tables[0].cost.costs)
        return width if width > _ROUNDING * self.size else self.size

    @property
    def iteration_error(self) -> float:
        """The error of the solve on its own grid, with rounding and what a solver left over."""
        violation = self.report.violation or 0.0
        return self.report.error_bound + self.duration * violation + _ROUNDING * self.size

    @property
    def duration(self) -> float:
        """The number of stages, expected and discounted, over which errors add up."""
        return self.grid.problem.horizon or self.answer.tables[0].duration


@dataclass(frozen=True, eq=False)
class Trials:
    """Solves a task whose method is decided, to an iteration error of at most `tolerance`.

    The tolerance replaces the task's `tol`, unless that was made tighter than its default.
    """

    task: Task
    progress: Progress
    make_answer: Callable[[Discretisation, tuple[StageTable, ...], Policy | None], GridAnswer]
    tolerance: float | None = None

    def solve(self, grid: Discretisation, start: Trial | None = None) -> Trial:
        """Solve on a grid, beginning with the values and controls of `start`."""
        options = self.task.options
        if start is not None:
            options = replace(options, initial=ValueAtStage(start.answer, 0))
            if self.tolerance and start.scale > 0:
                # The option is relative on a scale below 1, and the tolerance never is.
                tol = self.tolerance / min(1.0, start.scale)
                if options.tol < Options.tol:
                    tol = min(tol, options.tol)
                options = replace(options, tol=tol)
        self.progress.restart()
        result = solve_on_grid(grid, replace(self.task, options=options), self.progress)
        answer = self.make_answer(grid, result.tables, self.task.policy)
        verdict = worst_case_verdict(grid, result.tables)
        report = replace(result.report, inner_maximum=verdict.kind)
        return Trial(answer, report, result.warnings, result.local)


def compare(trials: Sequence[Trial], mesh: Mesh, target: Target) -> Comparison:
    """Return the comparison of successive trials."""
    scatter = _SCATTER[trials[0].grid.backend] * trials[0].scale
    noise = 2 * max(trial.iteration_error for trial in trials) + scatter
    return Comparison([trial.answer for trial in trials], mesh, target, noise)
