"""The Riccati route, as the list of routes sees it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Answer, Record
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.routes.riccati.centre import read_centred
from wdrc_dsl.routes.riccati.seasons import solve_by_stage
from wdrc_dsl.routes.riccati.solve import BALL_NOTE, solve_riccati
from wdrc_dsl.routes.riccati.structure import LinearQuadratic, Obstacle, all_obstacles
from wdrc_dsl.routes.route import Description, Result, Route


class RiccatiRoute(Route):
    """The route that solves linear-quadratic problems in closed form."""

    name = "riccati"
    methods = ("riccati",)
    requirement = "linear-quadratic"

    def suits_options(self) -> bool:
        options = self.task.options
        needs_pyomo = options.backend == "pyomo" or bool(options.solver)
        needs_grid = needs_pyomo or options.sweeps is not None
        if needs_grid and options.method == "riccati":
            raise ModelError("the Riccati route needs no back end. Use method='auto' with Pyomo.")
        return super().suits_options() and not needs_grid

    def obstacle(self) -> str | None:
        if isinstance(self._structure, LinearQuadratic):
            return None
        return self._structure

    def all_obstacles(self) -> list[str]:
        found = all_obstacles(self.task.problem) + super().all_obstacles()
        return list(dict.fromkeys(found))  # in order, without repeats

    def solve(self) -> Result:
        assert isinstance(self._structure, LinearQuadratic)
        if len(self._structure.distinct_sets) > 1:
            return solve_by_stage(self._structure, self.task.options.at)
        answer, report, warnings = solve_riccati(self._structure, self.task.options.at)
        return Result(answer, report, warnings)

    def describe(self) -> Description:
        problem = self.task.problem
        reasons = ["The model is linear-quadratic, so it is solved in closed form, without a grid."]
        if any(noise.spends_budget for noise in problem.noises):
            reasons.append(BALL_NOTE)
        n, m, d = len(problem.x), len(problem.u), len(problem.w)
        sizes = [f"states: {n}, controls: {m}, disturbances: {d}"]
        return Description("riccati", "native", reasons, sizes)

    @classmethod
    def restore(
        cls, problem: Problem, record: Record, read_answer: Callable[[Any], Answer]
    ) -> Answer:
        return RiccatiAnswer.restore(problem, record)

    @cached_property
    def _structure(self) -> LinearQuadratic | str:
        """The problem's matrices, or the first reason why it has none."""
        task = self.task
        try:
            return read_centred(task.problem, task.times, task.policy, task.final_value)
        except Obstacle as obstacle:
            return str(obstacle)
