"""The grid route, as the list of routes sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Answer, Record
from wdrc_dsl.routes.grid.answer import GridAnswer
from wdrc_dsl.routes.grid.backends import against_pyomo, choose_backend
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.solve import solve_on_grid
from wdrc_dsl.routes.route import Description, Result, Route
from wdrc_dsl.routes.stage.requests import read_grid

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

_ITERATIONS = ("value_iteration", "policy_iteration", "modified_policy_iteration")
_WORST_CASES = {
    "exact": "exact over the whole ambiguity set",
    "grid": "exact over those points, which approximate the support",
    "local": "refined by the exchange method, to a local maximum",
}


class GridRoute(Route):
    """Solves any problem of a few states by dynamic programming on a mesh."""

    name = "grid"
    methods = (*_ITERATIONS, "backward_induction")
    requirement = "suited to a grid"

    def obstacle(self) -> str | None:
        return None

    def solve(self) -> Result:
        task, (method, _), (backend, _) = self.task, self._method(), self._backend()
        grid = self._discretisation(backend)
        task = replace(task, options=replace(task.options, method=method))
        tables, report, warnings = solve_on_grid(grid, task)
        return Result(GridAnswer(grid, tables, task.policy), report, warnings)

    def describe(self) -> Description:
        (method, why_method), (backend, why_backend) = self._method(), self._backend()
        return Description(method, backend, [why_method, why_backend], self._sizes(backend))

    @classmethod
    def restore(
        cls, problem: Problem, record: Record, read_answer: Callable[[Any], Answer]
    ) -> Answer:
        return GridAnswer.restore(problem, record, read_answer)

    def to_pyomo(self, point: Floats) -> ConcreteModel:
        from wdrc_dsl.routes.grid.pyomo.export import export_task

        refusal = against_pyomo(self.task.problem)
        if refusal:
            raise ModelError(f"{refusal}. Solve it with backend='native'.")
        return export_task(self.task, self._discretisation("pyomo"), point)

    def _discretisation(self, backend: str) -> Discretisation:
        problem, options = self.task.problem, self.task.options
        requests = read_grid(problem, options.grid)
        return Discretisation(problem, requests, backend, options.solver, options.outside)

    def _backend(self) -> tuple[str, str]:
        task = self.task
        return choose_backend(task.problem, task.options, searching=task.policy is None)

    def _method(self) -> tuple[str, str]:
        """Return the method and the reason for it."""
        problem, options = self.task.problem, self.task.options
        method = options.method if options.sweeps is None else "modified_policy_iteration"
        if problem.horizon is not None:
            if method in _ITERATIONS:
                raise ModelError(
                    f"{method} needs an infinite horizon, but '{problem.name}' has "
                    f"horizon={problem.horizon}. Use method='backward_induction'."
                )
            return "backward_induction", "The horizon is finite, so each stage is solved once."
        if method == "backward_induction":
            raise ModelError(
                f"backward_induction needs a horizon, but '{problem.name}' has none. "
                "Use method='policy_iteration', or declare Model(..., horizon=T)."
            )
        if method == "auto":
            reason = "Policy iteration needs the fewest searches over the controls."
            return "policy_iteration", reason
        return method, f"The method {method} was asked for."

    def _sizes(self, backend: str) -> Iterator[str]:
        grid = self._discretisation(backend)
        mesh, problem, program = grid.mesh, grid.problem, grid.program
        if len(mesh.shape) > 1:
            yield f"{mesh.size:,} state nodes ({' x '.join(map(str, mesh.shape))})"
        else:
            yield f"{mesh.size:,} state nodes"
        if backend != "native":
            return
        if not all(symbol.is_integer for symbol in problem.u):
            yield f"{math.prod(map(len, program.scans)):,} controls scanned at each, then refined"
        if any(symbol.is_integer for symbol in problem.u):
            yield "every feasible value of the integer controls tried"
        if problem.w:
            yield f"{len(program.candidates.points):,} disturbance points"
            yield f"worst case {_WORST_CASES[program.inner_maximum]}"
