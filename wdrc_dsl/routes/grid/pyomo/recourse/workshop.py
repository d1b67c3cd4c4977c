"""What the steps with recourse keep for a whole solve."""

from __future__ import annotations

from functools import cached_property

import sympy

from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.log import Log
from wdrc_dsl.routes.grid.pyomo.recourse.blocks import RecourseModels
from wdrc_dsl.routes.grid.pyomo.recourse.reach import Reach
from wdrc_dsl.routes.grid.pyomo.switches import cases, recourse_switches
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.joint_convexity import is_jointly_convex
from wdrc_dsl.routes.stage.program import StageProgram


class Workshop:
    """The models of a program, its proofs and the log.

    If some of the recourse decides on stopping, there is one of the `branches` for each value.
    """

    def __init__(self, program: StageProgram, log: Log, solver: str | None) -> None:
        self.program, self.log, self.models = program, log, ModelCache(program, solver)
        self.recourse_models, self.reach = RecourseModels(self.models), Reach(program)
        switches = recourse_switches(program.problem)
        self.branches: list[Workshop] = []
        if switches:
            self.branches = [Workshop(case, log, solver) for case in cases(program, switches)]
        self._nothing = ExpressionCost(program.problem, sympy.S.Zero, 0, None)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the stage term and the constraints are provably convex in the recourse."""
        return is_jointly_convex(self.program.problem, self.program.box, self.program.support)

    def affected_by_recourse(self, cost_to_go: CostToGo) -> CostToGo:
        """Return the cost to go, or zero in its place if no recourse can change it."""
        problem = self.program.problem
        for rule in problem.dynamics + problem.continues:
            if problem.discount > 0 and not rule.free_symbols.isdisjoint(problem.r):
                return cost_to_go
        return self._nothing
